#!/usr/bin/env bash
# The tables of docs/performance.md. Run it on an idle machine. --quick only shows that it works.
# HCIL_LYOT may name a folder with an outside simulator's model.npz, for the longest history.
# HCIL_OTHER may name a checkout of another version, whose low-rank is then timed too.
EXTRAS="[cluster]"
source "$(dirname "$0")/environment.sh"

case "${1:-}" in
"") FRAMES=2000 STEPS=3000 ;;
--quick) FRAMES=100 STEPS=100 ;;
*) echo "Usage: $0 [--quick]" >&2 && exit 2 ;;
esac
mkdir -p "$OUTPUT/benchmark"
{
    tool benchmark_loop
    tool benchmark "$OUTPUT/benchmark" "$FRAMES" "$STEPS"
} | tee "$OUTPUT/benchmark/performance.md"
