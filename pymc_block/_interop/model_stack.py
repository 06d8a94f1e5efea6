"""Read PyMC's stack of models, which is no part of its documented interface.

``pm.modelcontext`` raises within ``pm.CustomDist``. If PyMC renames the stack, this import raises.
"""

import pymc as pm
from pymc.model.core import MODEL_MANAGER, BlockModelAccess


def current_model() -> pm.Model | None:
    """The model in context, if any, also in the ``dist`` function of a ``pm.CustomDist``.

    There PyMC puts a `BlockModelAccess` before it, but names must still follow its coords.
    """
    models = [x for x in MODEL_MANAGER.active_contexts if not isinstance(x, BlockModelAccess)]
    return models[-1] if models else None
