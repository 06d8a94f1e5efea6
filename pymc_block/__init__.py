"""Block covariance and correlation matrices for PyMC."""

from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.partition import Partition
from pymc_block.algebra.rectangular import RectangularBlockMatrix
from pymc_block.distributions.correlation_prior import BlockCorrelationPrior
from pymc_block.distributions.multivariate import BlockMvNormal, BlockMvStudentT
from pymc_block.distributions.priors import BlockCovariancePrior, BlockScalePrior
from pymc_block.distributions.transform import BlockCorrelation
from pymc_block.estimation.likelihood_ratio import lr_test
from pymc_block.estimation.mle import mle
from pymc_block.estimation.regression import cross_moment, regress
from pymc_block.estimation.score import score
from pymc_block.estimation.standard_errors import standard_errors
from pymc_block.estimation.summary import summarize_partitions
from pymc_block.plots.check import plot_check
from pymc_block.plots.comparison import plot_comparison
from pymc_block.plots.correlation import plot_correlation
from pymc_block.plots.within import plot_within
from pymc_block.workflow.compare import compare_partitions
from pymc_block.workflow.derived import partial_correlation, posterior_matrix
from pymc_block.workflow.fit import fit
from pymc_block.workflow.learn import learn_partition
from pymc_block.workflow.model import block_model, initial_values
from pymc_block.workflow.predict import log_predictive, predict

__all__ = [
    "BlockCorrelation",
    "BlockCorrelationPrior",
    "BlockCovariancePrior",
    "BlockMatrix",
    "BlockMvNormal",
    "BlockMvStudentT",
    "BlockScalePrior",
    "Partition",
    "RectangularBlockMatrix",
    "block_model",
    "compare_partitions",
    "cross_moment",
    "fit",
    "initial_values",
    "learn_partition",
    "log_predictive",
    "lr_test",
    "mle",
    "partial_correlation",
    "plot_check",
    "plot_comparison",
    "plot_correlation",
    "plot_within",
    "posterior_matrix",
    "predict",
    "regress",
    "score",
    "standard_errors",
    "summarize_partitions",
]
