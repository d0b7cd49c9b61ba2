#!/usr/bin/env bash
# Figure 4: error against dither. Each trial is a pixel of one history.
source "$(dirname "$0")/runs.sh" "$@"

tool single_pixel "$RUNS/pixel-0.h5"
estimate pixel 0 newton 1000 --save-field
estimate pixel 0 psf-subtraction 1000
figure figure4
