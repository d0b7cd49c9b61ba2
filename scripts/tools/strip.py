"""Copy a history's first frames without its prior and traces. Usage: strip HISTORY FRAMES OUTPUT."""

import sys
from pathlib import Path

from hcil_sim.io.history import History
from hcil_sim.io.history_writer import Header, write_history

if __name__ == "__main__":
    with History(Path(sys.argv[1])) as history:
        header = {
            name: history.read(name)
            for name in ("jacobian", "dark_current", "truth/incoherent", "truth/planet")
        }
        rows = {
            name: history.read(name, slice(int(sys.argv[2])))
            for name in ("counts", "commands", "truth/speckle_intensity")
        }
        write_history(Path(sys.argv[3]), Header(header, history.sky), rows)
