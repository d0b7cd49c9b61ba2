"""The posterior of the sky."""
