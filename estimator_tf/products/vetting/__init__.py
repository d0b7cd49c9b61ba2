"""Testing each candidate against what else could look like a planet."""
