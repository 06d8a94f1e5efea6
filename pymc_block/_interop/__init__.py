"""All that reaches into another library by a way that the library does not promise to keep.

Each module says why no supported way will do, and what happens if the library has changed.
"""
