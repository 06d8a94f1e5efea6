"""A fit at a glance."""
