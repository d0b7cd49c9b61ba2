#!/usr/bin/env bash
# The first table of docs/validation.md: the error of a planet's flux on the HCIL, in one wavelength and in a band.
source "$(dirname "$0")/runs.sh" "$@"

PLAIN="$(seq 1 10)" EMPTY="$(seq 101 105)" BAND=(--frames "$USUAL" --bandwidth 0.1 --dig-frames 100)
[ "$SIZE" = quick ] && PLAIN=1 EMPTY=101

for seed in $PLAIN; do simulate plain "$seed" --frames "$USUAL"; done
for seed in $SEEDS; do
    simulate dig "$seed" "${BAND[@]}"
    simulate dig_joint "$seed" "${BAND[@]}" --controller joint
done
for seed in $EMPTY; do simulate dig_empty "$seed" "${BAND[@]}" --set scene.planet_peak=0; done
finish

for seed in $PLAIN; do estimate plain "$seed" low-rank "$USUAL"; done
for seed in $SEEDS; do
    for name in dig dig_joint; do estimate "$name" "$seed" low-rank $((USUAL + 100)); done
done
for seed in $EMPTY; do estimate dig_empty "$seed" low-rank $((USUAL + 100)); done
finish
tool planet "$RUNS"/{plain,dig,dig_joint,dig_empty}-*.low-rank.*.h5 | tee "$OUTPUT/$SIZE/planet.md"
