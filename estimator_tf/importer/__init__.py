"""From other people's arrays to a history. No TensorFlow."""
