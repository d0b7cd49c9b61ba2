# Sourced by the figure and validation scripts: simulations and estimates that are made once and shared.
# Those that other code made are deleted first. Takes the calling script's only option, --quick.
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

case "${1:-}" in
"") SIZE=full FRAMES=8000 USUAL=2000 SEEDS="0 1 2" LENGTHS="100 300 1000 2000 8000" ;;
--quick) SIZE=quick FRAMES=1200 USUAL=1200 SEEDS="0" LENGTHS="300 1200" ;;
*) echo "Usage: $0 [--quick]" >&2 && exit 2 ;;
esac
RUNS="$OUTPUT/$SIZE/runs"
FIGURES="$OUTPUT/$SIZE/figures"
mkdir -p "$RUNS" "$FIGURES"

source "$ROOT/scripts/stale.sh"
discard_stale "$RUNS" simulator '*' "$ROOT/hcil_sim" "$ROOT/scripts" "$ROOT"/data/*.toml
discard_stale "$RUNS" estimator '*.*.*.h5 table-*.json' "$ROOT/estimator_tf"

source "$ROOT/scripts/queue.sh"

# simulate NAME SEED OPTIONS...: $RUNS/NAME-SEED.h5. An interrupted run never gets that name.
simulate() { [ -e "$RUNS/$1-$2.h5" ] || queue simulate_now "$RUNS/$1-$2.h5" --seed "${@:2}"; }
simulate_now() { hcil-sim run -o "$1.new" --force --frames "$FRAMES" "${@:2}" && mv "$1.new" "$1"; }

# estimate NAME SEED METHOD FRAMES OPTIONS...: $RUNS/NAME-SEED.METHOD.FRAMES.h5
estimate() {
    local result="$RUNS/$1-$2.$3.$4.h5"
    [ -e "$result" ] || queue hcil-estimate run "$RUNS/$1-$2.h5" -o "$result" --method "$3" --frames "${@:4}"
}

# The runs that several figures share. The closed loop has the guard, as by default.
closed_loop() { simulate closed "$1"; }
open_loop() { simulate open "$1" --controller open-loop; }

# roman_runs SEED: Roman's scenario under each plan, from the folder $HCIL_HLC. ROMAN_RUNS gets their names.
ROMAN_RUNS=()
roman_runs() {
    local files="$RUNS/roman-model" run plan model
    [ -e "$files/Roman_tenfold_dithered.toml" ] || tool roman_model "$HCIL_HLC" "$files"
    ROMAN_RUNS=()
    for run in Roman Roman_unrolled Roman_tenfold; do
        for plan in undithered:hidden probed:declared dithered:hidden; do
            model="$files/${plan#*:}.npz"
            ROMAN_RUNS+=("${run}_${plan%:*}")
            [ -e "$RUNS/${ROMAN_RUNS[-1]}-$1.h5" ] ||
                queue roman_now "$RUNS/${ROMAN_RUNS[-1]}-$1.h5" "$1" "$model" "$files/${ROMAN_RUNS[-1]}.toml"
        done
    done
}
roman_now() { hcil-sim run -o "$1.new" --force --seed "$2" --model "$3" --scenario "$4" && mv "$1.new" "$1"; }

# figure NAME: draw it from the runs, into $FIGURES/NAME.png and NAME.json.
figure() {
    finish
    tool figures "$1" "$RUNS" "$FIGURES" $SEEDS
}
