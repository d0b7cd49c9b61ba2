"""A joint fit of all pixels, with the drift's structure learned from the observation."""
