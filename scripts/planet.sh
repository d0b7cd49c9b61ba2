#!/usr/bin/env bash
# The first tables of docs/validation.md: the error of a planet's flux on the HCIL, and the forecast of it.
source "$(dirname "$0")/runs.sh" "$@"

PLAIN="$(seq 1 10)" JOINT="$(seq 1 5)" EMPTY="$(seq 101 105)" FORECAST=4 BAND=(--frames "$USUAL" --bandwidth 0.1)
[ "$SIZE" = quick ] && PLAIN=1 JOINT=1 EMPTY=101 FORECAST=1

for seed in $PLAIN; do simulate plain "$seed" --frames "$USUAL"; done
for seed in $JOINT; do simulate plain_joint "$seed" --frames "$USUAL" --controller joint; done
for seed in $SEEDS; do
    simulate dig "$seed" "${BAND[@]}" --dig-frames 100
    simulate dig_joint "$seed" "${BAND[@]}" --dig-frames 100 --controller joint
done
for seed in $EMPTY; do simulate dig_empty "$seed" "${BAND[@]}" --dig-frames 100 --set scene.planet_peak=0; done
finish

for seed in $PLAIN; do estimate plain "$seed" low-rank "$USUAL"; done
for seed in $JOINT; do estimate plain_joint "$seed" low-rank "$USUAL"; done
for seed in $SEEDS; do
    for name in dig dig_joint; do estimate "$name" "$seed" low-rank $((USUAL + 100)); done
done
for seed in $EMPTY; do estimate dig_empty "$seed" low-rank $((USUAL + 100)); done
finish
{
    tool planet "$RUNS"/{plain,plain_joint,dig,dig_joint,dig_empty}-*.low-rank.*.h5
    echo
    tool forecasts "$FORECAST"
} | tee "$OUTPUT/$SIZE/planet.md"
