"""``import pymc_block`` registers nothing with PyMC, so a pickled model must bring that along."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_block as pb
from tests.oracles import dense_correlation, dense_logpdf, with_gaps

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([1, 0, 2, 0, 2])
WORKER = """
import pickle, sys
import pymc_block
assert "pymc" not in sys.modules
model, logp = pickle.load(sys.stdin.buffer)
import pytensor
from pytensor.link.numba.dispatch import numba_funcify
from pymc_block.distributions.kernel_op import KernelOp
assert KernelOp in numba_funcify.registry
with pytensor.config.change_flags(mode="FAST_COMPILE"):
    rows = model.compile_logp(model.observed_RVs, sum=False)(model.initial_point())
sys.stdout.buffer.write(pickle.dumps(rows))
"""


def test_a_new_process_finds_densities_support_points_and_kernels(rng):
    rows = with_gaps(rng.normal(size=(4, 5)), CODES, rng)
    with pm.Model() as model:
        rho = pb.BlockCorrelationPrior("rho", CODES, center=0.2)
        mu = pb.BlockFactorMvNormal("mu", 1.0, partition=CODES, weights=1, noise=1, cov=np.eye(3))
        x = pb.BlockMvNormal("x", mu, rho=rho, partition=CODES, observed=rows)
    # As for the workers of pm.sample, a graph with kernels in it travels too.
    message = cloudpickle.dumps((model, model.logp(x)))
    done = subprocess.run([sys.executable, "-c", WORKER], input=message, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    expected = dense_logpdf(rows, 1, dense_correlation(np.full((3, 3), 0.2), CODES))
    np.testing.assert_allclose(cloudpickle.loads(done.stdout)[0], expected)
