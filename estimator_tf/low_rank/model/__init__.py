"""The expected counts and their cost, in numpy or TensorFlow from one source."""
