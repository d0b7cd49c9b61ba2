"""Finding planets in an estimate. No TensorFlow."""
