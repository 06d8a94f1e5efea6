"""The row models, and their priors."""
