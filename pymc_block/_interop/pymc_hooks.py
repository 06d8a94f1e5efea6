"""The registries that PyMC's guide to writing a distribution names, though they begin with ``_``.

A distribution has no other way to a default transform. If PyMC drops one, this import raises.
"""

from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import _default_transform

#: ``register_default_transform(Distribution, lambda op, rv: transform)``
register_default_transform = _default_transform.register
#: ``register_resize(RandomVariable)`` decorates a function of (op, rv, new_size, expand).
register_resize = _change_dist_size.register
