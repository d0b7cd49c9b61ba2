#!/usr/bin/env bash
# Install the lowest version of each dependency that setup.cfg allows, and run the main job on them.
# PYTHON must be one for which those versions have wheels: 3.11 or 3.12.
set -euo pipefail

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
WORK="$(mktemp -d)"
trap 'rm -rf "$WORK"' EXIT
cd "$WORK"

"${PYTHON:-python3}" -m venv venv
export PATH="$WORK/venv/bin:$PATH"
sed -n '/^install_requires/,/^$/s/^ *\([a-z0-9]*\)>=/\1==/p' "$ROOT/setup.cfg" | tee lowest.txt
pip install --quiet --no-compile --only-binary :all: --requirement lowest.txt
pip install --quiet --no-deps --editable "$ROOT"

SMALL=(--frames 300 --optics linear --set instrument.pixels_per_lambda_over_d=2.3 --set scene.planet_peak=0.5)
hcil-sim run -o plain.h5 "${SMALL[@]}"
hcil-sim run -o rolls.h5 "${SMALL[@]}" --seed 1 --dig-frames 20 --set schedule.roll_deg=10 --set schedule.roll_frames=100
hcil-estimate run plain.h5 -o newton.h5 --method newton
hcil-estimate inject plain.h5 -o faked.h5 --planet -8 1 0.5 --seed 0
for name in faked rolls; do hcil-estimate run "$name.h5" -o "$name.result.h5" --method low-rank; done
hcil-estimate combine faked.result.h5 rolls.result.h5 -o both.h5
hcil-estimate report faked.result.h5 -o report.png --history plain.h5 --compare newton.h5 --table table.csv
hcil-estimate report both.h5 -o both.pdf
hcil-estimate export rolls.result.h5 -o result.fits
echo "The lowest versions work."
