from estimator_tf.cli import main

main(prog_name="hcil-estimate")
