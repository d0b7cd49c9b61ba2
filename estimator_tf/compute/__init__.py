"""How work is computed: TensorFlow's set-up, tensors, checkpoints, threads and the cluster."""
