#!/usr/bin/env bash
# Figure 7: dither against the 1-probe EKF on the same drift. Both filters have the guard.
source "$(dirname "$0")/runs.sh" "$@"

for controller in ekf probe-ekf; do
    [ -e "$RUNS/tuned-$controller.toml" ] || queue tool tune "$RUNS" "$controller"
done
finish
for seed in $SEEDS; do
    closed_loop "$seed"
    simulate probe "$seed" --frames "$USUAL" --controller probe-ekf
    simulate dither-tuned "$seed" --frames "$USUAL" --scenario "$RUNS/tuned-ekf.toml"
    simulate probe-tuned "$seed" --frames "$USUAL" --scenario "$RUNS/tuned-probe-ekf.toml"
done
figure figure7
