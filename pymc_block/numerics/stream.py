"""A NumPy generator that a kernel takes without delay.

Numba looks up a generator's functions at each call, which takes longer than a small move does. A
`RandomStream` holds the result. It draws from the same state as its generator.
"""

import numpy as np
from numba import types
from numba.experimental import structref

from pymc_block._util.jit import compiled


@structref.register
class _StreamType(types.StructRef):
    pass


class RandomStream(structref.StructRefProxy):
    """Within a kernel, it has the ``generator``."""

    generator: np.random.Generator


structref.define_proxy(RandomStream, _StreamType, ["generator"])


@compiled
def stream_of(generator: np.random.Generator) -> RandomStream:
    return RandomStream(generator)
