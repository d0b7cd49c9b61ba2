#!/usr/bin/env bash
# Figure 3: one pixel's Brownian bridge, its counts, and the estimates of both.
source "$(dirname "$0")/runs.sh" "$@"

tool single_pixel "$RUNS/pixel-0.h5"
estimate pixel 0 newton 1000 --save-field
figure figure3
