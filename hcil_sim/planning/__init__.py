"""The error that a plan will give a planet's flux, and the dither that makes it least."""
