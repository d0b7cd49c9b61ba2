"""Usage: figures NAME RUNS FIGURES SEED... Writes NAME.png, and its plotted numbers to NAME.json."""

import json
import sys
from pathlib import Path

import numpy as np

from tools.figures import closed_loop, instrument, one_pixel, recovery
from tools.runs import Runs

name, runs, output, *seeds = sys.argv[1:]
draw = next(
    getattr(module, name) for module in (instrument, one_pixel, closed_loop, recovery) if hasattr(module, name)
)
drawing = draw(Runs(Path(runs), [int(seed) for seed in seeds]))
drawing.figure.savefig(Path(output) / f"{name}.png", dpi=100)
numbers = {"summary": drawing.summary, "plotted": drawing.plotted}
(Path(output) / f"{name}.json").write_text(
    json.dumps(numbers, default=lambda array: np.asarray(array).tolist())
)
for label, value in drawing.summary.items():
    print(f"  {label}: {value}")
