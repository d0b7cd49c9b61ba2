"""From a history file to clean blocks of pixels with a prior and a first guess. No TensorFlow."""
