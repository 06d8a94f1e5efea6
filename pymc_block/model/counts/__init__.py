"""Poisson counts with latent normal log rates (Aitchison and Ho, 1989)."""
