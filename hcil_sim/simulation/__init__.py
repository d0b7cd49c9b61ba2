"""A simulated bench: an optical model with its drift, its light, its hardware and its schedule."""
