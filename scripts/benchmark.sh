#!/usr/bin/env bash
# The tables of docs/performance.md. Run it on an idle machine. --quick only shows that it works.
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
