"""Filters and control laws. They know a Jacobian, never the optics."""
