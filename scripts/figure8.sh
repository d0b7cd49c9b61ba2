#!/usr/bin/env bash
# Figure 8: PSF subtraction in open loop, and the paper's estimator in the guarded closed loop.
source "$(dirname "$0")/runs.sh" "$@"

for seed in $SEEDS; do
    closed_loop "$seed"
    open_loop "$seed"
done
finish
for seed in $SEEDS; do
    estimate open "$seed" psf-subtraction "$USUAL"
    estimate closed "$seed" adam "$USUAL"
done
figure figure8
