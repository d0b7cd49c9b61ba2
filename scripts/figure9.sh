#!/usr/bin/env bash
# Figure 9: error against integration time, with low-rank added; guarded filter.
source "$(dirname "$0")/runs.sh" "$@"

for seed in $SEEDS; do
    closed_loop "$seed"
    open_loop "$seed"
done
finish
for seed in $SEEDS; do
    for frames in $LENGTHS; do
        estimate closed "$seed" newton "$frames"
        estimate closed "$seed" low-rank "$frames"
    done
done
figure figure9
