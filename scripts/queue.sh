# Sourced by runs.sh. `queue COMMAND...` runs commands one per core; `finish` waits, and fails if one did.
set -euo pipefail

export OPENBLAS_NUM_THREADS=1
CORES="$(getconf _NPROCESSORS_ONLN)"
JOBS="${HCIL_JOBS:-$((CORES < 4 ? CORES : 4))}"

# Failures go to a file. In a long run process numbers are reused, and `wait PID` then loses the status.
failures="$(mktemp)"
trap 'rm -f "$failures"' EXIT
trap 'trap - INT TERM; kill 0' INT TERM

queue() {
    while [ "$(jobs -rp | wc -l)" -ge "$JOBS" ]; do sleep 0.2; done
    { "$@" 2>&1 | sed -E '/^(Observing|Estimating|Fitting|Learning)/d' || echo "Failed: $*" >>"$failures"; } &
}

finish() {
    wait
    if [ -s "$failures" ]; then
        cat "$failures" >&2
        return 1
    fi
}
