"""What is made from a `Record`: searches, reports and exports. No TensorFlow."""
