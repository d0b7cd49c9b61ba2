"""The static field and the drift: their priors, and their steps."""
