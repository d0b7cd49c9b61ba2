# Sourced by the other scripts. Sets ROOT and OUTPUT, and puts an installed package on the PATH.
#
# HCIL_VENV    the virtual environment to make or reuse   [.venv]
# HCIL_OUTPUT  where generated files go                   [data/output]
# EXTRAS       set by the caller, such as "[test]"
set -euo pipefail

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
OUTPUT="${HCIL_OUTPUT:-$ROOT/data/output}"
[[ "$OUTPUT" == /* ]] || OUTPUT="$PWD/$OUTPUT"
VENV="${HCIL_VENV:-$ROOT/.venv}"

# The stamp names what was installed, so that a changed setup.cfg or a moved checkout installs again.
stamp="$(echo "$ROOT" | cat - "$ROOT/setup.cfg" | cksum | tr ' ' -)"
if ! grep -qsF "$stamp ${EXTRAS:-}" "$VENV/installed"; then
    echo "Installing into $VENV; TensorFlow takes a minute or two." >&2
    [ -x "$VENV/bin/pip" ] || "${PYTHON:-python3}" -m venv "$VENV"
    "$VENV/bin/python" -m pip install --quiet --no-compile --editable "$ROOT${EXTRAS:-}"
    echo "$stamp ${EXTRAS:-}" >"$VENV/installed"
fi
export PATH="$VENV/bin:$PATH"
# The install compiles nothing, since most of TensorFlow is never imported. What is imported is compiled once.
unset PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX="$VENV/bytecode"

# tool MODULE ARGUMENTS...: run one of the scripts' Python helpers.
tool() { PYTHONPATH="$ROOT/scripts${PYTHONPATH:+:$PYTHONPATH}" python -m "tools.$1" "${@:2}"; }
