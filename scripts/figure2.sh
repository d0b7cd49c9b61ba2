#!/usr/bin/env bash
# Figure 2: the shaped pupil and the focal-plane mask.
source "$(dirname "$0")/runs.sh" "$@"

closed_loop 0
figure figure2
