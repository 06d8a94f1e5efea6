"""The search for a partition: its score, compiled moves, proposals and the strategy."""
