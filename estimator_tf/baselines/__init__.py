"""The estimates that the paper compares its own with. No TensorFlow."""
