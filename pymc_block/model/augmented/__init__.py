"""What all observations share whose latent values must be drawn or integrated out."""
