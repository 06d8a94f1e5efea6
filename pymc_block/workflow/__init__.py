"""From data to posteriors, predictions and comparisons."""
