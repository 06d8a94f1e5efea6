"""A pure block matrix, with each variable's mean and scale."""
