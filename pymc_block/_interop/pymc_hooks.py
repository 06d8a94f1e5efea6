"""The registries that PyMC's guide to writing a distribution names, though they begin with ``_``.

A distribution has no other way to a default transform. If PyMC drops one, this import raises.
"""

from pymc.distributions.transforms import _default_transform

#: ``register_default_transform(Distribution, lambda op, rv: transform)``
register_default_transform = _default_transform.register
