"""The distributions and priors for `pymc.dims`, whose variables have named dimensions."""

try:
    # The second derives the density of a plain random variable that was given dimensions.
    from pymc.dims.distributions.core import DimDistribution, MeasurableXTensorFromTensor  # noqa: F401
    from pymc.dims.distributions.transforms import DimTransform  # noqa: F401
except ImportError as error:
    raise ImportError(
        "pymc_block.dims needs pymc.dims with densities for named variables, which this PyMC lacks "
        f"({error}). Run `pip install --upgrade pymc pymc-block`, or use pymc_block.BlockMvNormal "
        "with dims=, which works on every PyMC"
    ) from error

from pymc_block.dims.data import prepare_data
from pymc_block.dims.multivariate import BlockMvNormal, BlockMvStudentT
from pymc_block.dims.priors import BlockCorrelationPrior, BlockCovariancePrior, BlockScalePrior

prepare_data()

__all__ = [
    "BlockCorrelationPrior",
    "BlockCovariancePrior",
    "BlockMvNormal",
    "BlockMvStudentT",
    "BlockScalePrior",
]
