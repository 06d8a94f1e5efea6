"""Check a fit against its rows."""
