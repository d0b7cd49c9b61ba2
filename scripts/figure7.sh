#!/usr/bin/env bash
# Figure 7: dither against the 1-probe EKF on the same drift; both filters unguarded.
source "$(dirname "$0")/runs.sh" "$@"

for seed in $SEEDS; do
    closed_loop "$seed"
    simulate probe "$seed" "${PAPER_FILTER[@]}" --frames "$USUAL" --controller probe-ekf
    simulate probe-equal "$seed" "${PAPER_FILTER[@]}" --frames "$USUAL" --controller probe-ekf --dither 0.75
done
figure figure7
