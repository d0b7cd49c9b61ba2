#!/usr/bin/env bash
# Figure 6: intensity and estimation error with and without recalibration; guarded filter.
source "$(dirname "$0")/runs.sh" "$@"

for seed in $SEEDS; do
    closed_loop "$seed"
    open_loop "$seed"
    simulate fixed "$seed" --recalibrate-every 0
done
figure figure6
