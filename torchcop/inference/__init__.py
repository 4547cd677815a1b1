"""From data to estimates, intervals, posteriors and a verdict on the likelihood."""
