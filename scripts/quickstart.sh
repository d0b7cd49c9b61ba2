#!/usr/bin/env bash
# Install, observe the same drift for 1000 frames by our method and by the paper's, and draw the planet from both.
source "$(dirname "$0")/environment.sh"

mkdir -p "$OUTPUT/quickstart"
cd "$OUTPUT/quickstart"
# The paper's estimator clips at the dark current. The zodi lifts the sky above that, so that both show their noise.
SCENE=(--frames 1000 --set scene.zodi=0.15)
hcil-sim run -o history.h5 "${SCENE[@]}" --controller joint --force
hcil-estimate run history.h5 -o low-rank.h5 --method low-rank --force
hcil-sim run -o paper.h5 "${SCENE[@]}" --force
hcil-estimate run paper.h5 -o newton.h5 --method newton --force
hcil-estimate report low-rank.h5 --compare newton.h5 --history history.h5 -o "$PWD/planet.png" --force
