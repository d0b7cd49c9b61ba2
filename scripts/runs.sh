# Sourced by the figure and validation scripts: simulations and estimates that are made once and shared.
# Delete $RUNS to make them again. Takes the calling script's only option, --quick.
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

case "${1:-}" in
"") SIZE=full FRAMES=8000 USUAL=2000 SEEDS="0 1 2" LENGTHS="250 500 1000 2000 4000 8000" ;;
--quick) SIZE=quick FRAMES=1200 USUAL=1200 SEEDS="0" LENGTHS="300 1200" ;;
*) echo "Usage: $0 [--quick]" >&2 && exit 2 ;;
esac
RUNS="$OUTPUT/$SIZE/runs"
FIGURES="$OUTPUT/$SIZE/figures"
mkdir -p "$RUNS" "$FIGURES"

# simulate NAME SEED OPTIONS...: $RUNS/NAME-SEED.h5. An interrupted run never gets that name.
simulate() {
    local history="$RUNS/$1-$2.h5"
    [ -e "$history" ] && return
    hcil-sim run -o "$history.new" --force --frames "$FRAMES" --seed "$2" "${@:3}"
    mv "$history.new" "$history"
}

# estimate NAME SEED METHOD FRAMES OPTIONS...: $RUNS/NAME-SEED.METHOD.FRAMES.h5
estimate() {
    local result="$RUNS/$1-$2.$3.$4.h5"
    [ -e "$result" ] || hcil-estimate run "$RUNS/$1-$2.h5" -o "$result" --method "$3" --frames "$4" "${@:5}"
}

# The runs that several figures share. The paper's figures use the paper's filter, without the guard.
PAPER_FILTER=(--set control.guard=false)
closed_loop() { simulate closed "$1" "${PAPER_FILTER[@]}"; }
open_loop() { simulate open "$1" --controller open-loop; }

# figure NAME: draw it from the runs, into $FIGURES/NAME.png and NAME.json.
figure() { tool "figures.$1" "$RUNS" "$FIGURES" $SEEDS; }
