"""Normal values that are known only to lie beyond a limit (Tobin, 1958)."""
