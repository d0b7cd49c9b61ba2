from hcil_sim.cli import main

main(prog_name="hcil-sim")
