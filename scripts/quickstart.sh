#!/usr/bin/env bash
# Install, observe for 1000 frames, estimate in two ways, and draw the planet.
source "$(dirname "$0")/environment.sh"

mkdir -p "$OUTPUT/quickstart"
cd "$OUTPUT/quickstart"
hcil-sim run -o history.h5 --frames 1000 --force
hcil-estimate run history.h5 -o newton.h5 --method newton --force
hcil-estimate run history.h5 -o low-rank.h5 --method low-rank --force
hcil-estimate report newton.h5 --compare low-rank.h5 --history history.h5 -o "$PWD/planet.png" --force
