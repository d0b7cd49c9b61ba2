#!/usr/bin/env bash
# Every figure of the paper. --quick takes one seed and short runs.
source "$(dirname "$0")/runs.sh" "$@"

for name in figure2 table1 figure3 figure4 figure5 figure6 figure7 figure8 figure9 figure9_linear; do
    echo "== $name"
    "$ROOT/scripts/$name.sh" "$@"
done
echo "The figures and their numbers are in $FIGURES"
