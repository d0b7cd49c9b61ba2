"""The history of the paper's single-pixel study, with one pixel for each trial of each dither.

Usage: single_pixel HISTORY. Does nothing if that file exists.
"""

import sys
from pathlib import Path

import numpy as np

from hcil_sim.core.history_writer import Header, write_history
from hcil_sim.core.prior import isotropic

DITHERS = (0.0, 0.05, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
TRIALS, FRAMES = 200, 1000
INCOHERENT, STEP = 0.22, 0.03


def main(path: Path) -> None:
    """Each trial has two actuators of its own, for re and im. All dithers share the trials' bridges."""
    generator = np.random.default_rng(0)
    walk = np.cumsum(STEP * generator.standard_normal((FRAMES, 2 * TRIALS)), axis=0).view(complex)
    bridge = np.tile(walk - np.arange(1, FRAMES + 1)[:, None] / FRAMES * walk[-1], len(DITHERS))
    commands = generator.standard_normal((FRAMES, 2 * TRIALS))
    jacobian = np.kron(np.array(DITHERS)[:, None], np.kron(np.eye(TRIALS), [1, 1j]))
    speckles, zero = np.abs(bridge + commands @ jacobian.T) ** 2, np.zeros(len(jacobian))
    datasets = {
        "jacobian": jacobian,
        "dark_current": 0.0,
        "reference_intensity": zero,
        "prior/drift_covariance": isotropic(zero + 2 * STEP**2),
        "prior/initial_covariance": isotropic(zero + 2e-6),
        "truth/incoherent": zero + INCOHERENT,
    }
    frames = {"counts": generator.poisson(speckles + INCOHERENT), "commands": commands}
    write_history(
        path, Header(datasets), {**frames, "truth/field": bridge, "truth/speckle_intensity": speckles}
    )


if __name__ == "__main__" and not Path(sys.argv[1]).exists():
    main(Path(sys.argv[1]))
