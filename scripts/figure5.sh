#!/usr/bin/env bash
# Figure 5: the speckles in open and closed loop, with the guard and with the paper's unguarded filter.
source "$(dirname "$0")/runs.sh" "$@"

for seed in $SEEDS; do
    closed_loop "$seed"
    open_loop "$seed"
    simulate unguarded "$seed" --set control.guard=false
done
figure figure5
