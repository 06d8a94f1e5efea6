"""How the correlations differ between groups of rows."""
