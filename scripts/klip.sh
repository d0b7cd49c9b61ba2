#!/usr/bin/env bash
# low-rank against pyKLIP, which is installed for this script alone.
# HCIL_ROMAN may name an outside linear model of Roman's coronagraph, as tools/outside_visit.py describes it.
source "$(dirname "$0")/runs.sh" "$@"

[ -d "$OUTPUT/pyklip" ] || python -m pip install --quiet --no-deps --target "$OUTPUT/pyklip" pyklip==2.10.1
SCENARIO="$ROOT/data/two_rolls.toml" NAMES=()

outside_now() { tool outside_visit "$HCIL_ROMAN" "$SCENARIO" "$2" "$1.new" && mv "$1.new" "$1"; }
for light in one_wavelength:0 band:0.1; do
    NAMES+=("HCIL_${light%:*}")
    simulate "${NAMES[-1]}" 0 --scenario "$SCENARIO" --frames "$USUAL" --bandwidth "${light#*:}"
    [ -n "${HCIL_ROMAN:-}" ] || continue
    NAMES+=("Roman_${light%:*}")
    [ -e "$RUNS/${NAMES[-1]}-0.h5" ] || queue outside_now "$RUNS/${NAMES[-1]}-0.h5" "${light#*:}"
done
finish
for name in "${NAMES[@]}"; do estimate "$name" 0 low-rank $((USUAL + 100)); done
finish
cd "$RUNS"
OPENBLAS_NUM_THREADS="$CORES" PYTHONPATH="$OUTPUT/pyklip" tool klip "$FIGURES/klip.png" "${NAMES[@]/%/-0.h5}" |
    tee "$OUTPUT/$SIZE/klip.md"
