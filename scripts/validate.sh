#!/usr/bin/env bash
# The tables of docs/validation.md. It shares the figures' runs.
# HCIL_LYOT may name a folder with an outside simulator's history.h5, model.npz and broadband.npz.
source "$(dirname "$0")/runs.sh" "$@"

EMPTY=20 LONG=20000 RUNAWAY_SEEDS=50 FAINT="-8,0 9,3 -7.5,-4 8.3,-2.1 -9.2,2.6 7.6,4.4"
VARIED="control.jacobian_gain=0.8 control.jacobian_gain=0.9 control.jacobian_gain=1.2
    control.jacobian_scatter=0.1 control.jacobian_scatter=0.2 drift.zernike_step_nm=0.03
    drift.zernike_step_nm=0.2 control.dither=0.1 control.dither=2"
[ "$SIZE" = quick ] && EMPTY=2 LONG=2000 RUNAWAY_SEEDS=2 FAINT="-8,0" VARIED="control.dither=2"
ZODI=(--frames "$USUAL" --set scene.zodi=0.15)
DARK=(--frames "$USUAL" --controller joint --set control.aim=darkness)
varied_name() { echo "vary_${1#*.}" | tr = @; }

# runaways NAME MODEL DITHER FILTER SEEDS
runaways() { [ -e "$RUNS/runaways-$1-$4.json" ] || queue tool runaways "${@:2}" "$RUNS/runaways-$1-$4.json"; }
runaways hcil hcil 0.1 guarded "$RUNAWAY_SEEDS"
for table in declared faults hardware clean; do
    [ -e "$RUNS/table-$table.json" ] || queue tool conditions "$table" "$RUNS/table-$table.json" $SEEDS
done
[ -e "$RUNS/table-bound.json" ] || queue tool bound 1000 "$RUNS/table-bound.json" "$FIGURES/bound.png"
ROMAN=(--frames "$USUAL" --scenario "$ROOT/data/roman_like.toml")
simulate joint_long 0 --frames "$LONG" --controller joint

for seed in $SEEDS; do
    closed_loop "$seed"
    simulate thermal "$seed" --scenario "$ROOT/data/thermal.toml"
    simulate actuators "$seed" --frames "$USUAL" --scenario "$ROOT/data/actuators.toml"
    simulate gain "$seed" --frames "$USUAL" --set control.jacobian_gain=1.1
    simulate band "$seed" --frames "$USUAL" --bandwidth 0.1
    simulate roman "$seed" "${ROMAN[@]}"
    simulate joint "$seed" "${DARK[@]}"
    simulate joint_modes "$seed" "${DARK[@]}" --set control.known_modes=true
    simulate zodi "$seed" "${ZODI[@]}"
    simulate faulty "$seed" --frames "$USUAL" --scenario "$ROOT/data/real_detector.toml"
    for change in $VARIED; do simulate "$(varied_name "$change")" "$seed" "${ZODI[@]}" --set "$change"; done
done
for seed in $(seq 101 $((100 + EMPTY))); do simulate empty "$seed" --frames 1000 --set scene.planet_peak=0; done
for seed in $(seq 301 $((300 + EMPTY / 2))); do simulate roman_empty "$seed" "${ROMAN[@]}" --set scene.planet_peak=0; done
seed=200
for place in $FAINT; do
    simulate faint $((++seed)) --frames "$USUAL" --set scene.planet_peak=0.05 \
        --set "scene.planet_x=${place%,*}" --set "scene.planet_y=${place#*,}"
done
finish

for seed in $SEEDS; do
    for name in closed thermal actuators gain zodi faulty band roman joint joint_modes; do
        estimate "$name" "$seed" low-rank "$USUAL"
    done
    for name in zodi faulty; do estimate "$name" "$seed" newton "$USUAL"; done
    if [ "$FRAMES" != "$USUAL" ]; then
        for name in closed thermal; do estimate "$name" "$seed" low-rank "$FRAMES"; done
    fi
    for change in $VARIED; do
        for method in newton low-rank; do estimate "$(varied_name "$change")" "$seed" "$method" "$USUAL"; done
    done
done
for seed in $(seq 101 $((100 + EMPTY))); do estimate empty "$seed" low-rank 1000; done
for seed in $(seq 301 $((300 + EMPTY / 2))); do estimate roman_empty "$seed" low-rank "$USUAL"; done
for seed in $(seq 201 $((200 + $(wc -w <<<"$FAINT")))); do estimate faint "$seed" low-rank "$USUAL"; done

runaways hcil hcil 0.1 unguarded $((RUNAWAY_SEEDS / 5 + 1))
if [ -n "${HCIL_LYOT:-}" ]; then
    for filter in guarded unguarded; do runaways lyot "$HCIL_LYOT/model.npz" 0.5 "$filter" "$RUNAWAY_SEEDS"; done
    runaways lyot "$HCIL_LYOT/broadband.npz" chosen joint $((2 * RUNAWAY_SEEDS))
    cp -f "$HCIL_LYOT/history.h5" "$RUNS/lyot-0.h5"
    for method in adam newton low-rank; do estimate lyot 0 "$method" 1500; done
fi
finish
tool validation "$RUNS" $SEEDS | tee "$OUTPUT/$SIZE/validation.md"
