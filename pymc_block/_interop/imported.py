"""Ask whether the user's program has imported a library, without importing it.

Importing PyMC takes seconds, and pymc-extras may be absent. If a library is renamed, it counts as
not imported.
"""

import sys


def is_imported(library: str) -> bool:
    """Whether anything in this process has imported the library."""
    return library in sys.modules
