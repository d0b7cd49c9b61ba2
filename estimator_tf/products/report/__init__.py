"""The picture and table that `hcil-estimate report` makes. No TensorFlow."""
