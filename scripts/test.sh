#!/usr/bin/env bash
# Install with the test tools, then run ruff, mypy and the tests. Arguments go to pytest.
EXTRAS="[test]"
source "$(dirname "$0")/environment.sh"

cd "$ROOT"
ruff check .
ruff format --check .
mypy &
types=$!
# Two processes with one BLAS thread each are faster than one with two.
OPENBLAS_NUM_THREADS=1 pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
wait "$types"
