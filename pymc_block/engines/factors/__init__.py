"""The Gibbs sampler for blocks with factors."""
