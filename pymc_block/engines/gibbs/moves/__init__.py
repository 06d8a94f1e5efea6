"""The moves of the Gibbs sampler, by the part of the model whose variables they draw."""
