"""The paper's estimator: one cost J per pixel, and two ways to minimise it."""
