"""Sample a PyMC model with nutpie."""

from collections.abc import Callable
from threading import Lock

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_block._batches import batches
from pymc_block._compat import get_group
from pymc_block.engines.base import Sampling
from pymc_block.engines.nuts.compiled import compile_logp, split_point
from pymc_block.tables.coordinates import DIMS

#: PyTensor's compilation changes process-wide flags, so threads take turns at it.
_compiling = Lock()


def sample(
    build: Callable[[], tuple[pm.Model, float]],
    sampling: Sampling,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], float]:
    """Draws (chain, draw, ...) by name, the sampler's statistics, and the prior's strength."""
    # Only logp is worth Numba's compilation. The start and the recorded variables are computed
    # a few times, and NumPy does that in less time than compiling them would take.
    with _compiling, pytensor.config.change_flags(mode="FAST_COMPILE"):
        model, strength = build()
        point = model.initial_point()
        start = np.concatenate([point[value.name].ravel() for value in model.value_vars])
        sizes = [point[value.name].size for value in model.value_vars]
        logp, record = compile_logp(model, sizes), _recorder(model, sizes)
    compiled = from_pyfunc(
        len(start),
        make_logp_fn=lambda: logp,
        make_expand_fn=lambda *seeds: lambda x: {"point": x},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[start.shape],
        expanded_names=["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(
            start - 1, start + 1
        ),
    )
    trace = nutpie.sample(
        compiled,
        draws=sampling.draws,
        tune=sampling.tune,
        chains=sampling.chains,
        cores=sampling.cores,
        target_accept=sampling.target_accept,
        seed=int(rng.integers(2**31)),
        save_warmup=False,
        progress_bar=progressbar,
    )
    stats = get_group(trace, "sample_stats")
    assert stats is not None
    plain = {str(k): x.values for k, x in stats.items() if x.ndim == 2 and x.dtype.kind in "biuf"}
    return record(trace.posterior["point"].values), plain, strength


def _recorder(model: pm.Model, sizes: list[int]) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """A function from nutpie's joined coordinates to the variables that a fit records."""
    names = [name for name in DIMS if name in model.named_vars]
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    joined = pt.dmatrix()
    outputs = rewrite_graph(outputs, include=["inline_ofg_expansion"])
    function = pytensor.function(
        [joined], vectorize_graph(outputs, split_point(model, sizes, joined))
    )

    def record(draws: np.ndarray) -> dict[str, np.ndarray]:
        flat = draws.reshape(-1, draws.shape[-1])
        results = [np.empty((len(flat), *x.shape[1:])) for x in function(flat[:1])]
        for batch in batches(*flat.shape):
            for result, x in zip(results, function(flat[batch]), strict=True):
                result[batch] = x
        shaped = (x.reshape(*draws.shape[:2], *x.shape[1:]) for x in results)
        return dict(zip(names, shaped, strict=True))

    return record
