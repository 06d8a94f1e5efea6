"""The filter behind `track`: plain arrays in, one row at a time."""
