#!/usr/bin/env bash
# Figure 9 on exactly linear optics with an exact Jacobian; guarded filter.
source "$(dirname "$0")/runs.sh" "$@"

for seed in $SEEDS; do
    simulate linear "$seed" --optics linear
done
finish
for seed in $SEEDS; do
    for frames in $LENGTHS; do
        estimate linear "$seed" newton "$frames"
    done
done
figure figure9_linear
