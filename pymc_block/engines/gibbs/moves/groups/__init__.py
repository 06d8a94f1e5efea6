"""Groups of rows, each with a block matrix about its centre's."""
