"""A small linear coronagraph in closed loop, and the tests' ways to run commands on it."""

import functools
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

from estimator_tf.cli import main as estimate_main
from hcil_sim import MaintenanceController
from hcil_sim.cli import main as simulate_main

SHARED = Path(__file__).parents[2] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data in ../shared/data is absent")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

FRAMES, DARK, ZODI, PLANET_AT = 640, 0.2, 0.15, (6, 15)
ROWS, COLUMNS = np.indices((20, 20))
MASK = (ROWS >= 1) & (COLUMNS >= 2) & (ROWS + 2 * COLUMNS >= 17) & (ROWS < 17)
PIXELS, ACTUATORS = int(MASK.sum()), 52


def complex_normal(generator, *shape):
    return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)


def covariance_of(modes):
    pairs = np.stack([modes.real, modes.imag], axis=1)
    return pairs @ pairs.swapaxes(1, 2)


def gaussian(mask, at, fwhm=3.0):
    rows, columns = np.nonzero(mask)
    return 0.5 ** (4 * ((rows - at[0]) ** 2 + (columns - at[1]) ** 2) / fwhm**2)


def images(vectors, mask):
    cube = np.zeros((len(vectors), *mask.shape), vectors.dtype)
    cube[:, mask] = vectors
    return cube


def as_matlab_walks(vectors, mask):
    return images(vectors, mask).swapaxes(1, 2)[:, mask.T]


def close_loop(jacobian, open_loop, incoherent, covariance, seed, dither=0.5, phases=0, **options):
    """Counts, commands and true speckle intensities for a (T, N) open-loop field and (T, A) actuator phases."""
    controller = MaintenanceController(jacobian, DARK, covariance, 0.1 * np.eye(2), dither, seed, **options)
    photons, rows = np.random.default_rng([seed, 1]), []
    turns = np.exp(1j * np.broadcast_to(phases, (len(open_loop), jacobian.shape[-1]))).astype(np.complex64)
    for field, turn in zip(open_loop, turns):
        command = controller.command().astype(np.float32)
        speckles = np.minimum(np.abs(field + jacobian @ (turn * command)) ** 2, 1e15)
        counts = photons.poisson(speckles + incoherent).astype(float)
        controller.update(counts)
        rows.append((counts, command, speckles))
    return *map(np.array, zip(*rows)), controller


@functools.cache
def _observe(seed, drift, dither, frames):
    generator = np.random.default_rng([seed, 2])
    jacobian = (complex_normal(generator, PIXELS, ACTUATORS) / np.sqrt(ACTUATORS)).astype(np.complex64)
    if drift == "actuators":
        modes = 0.08 * jacobian
    elif drift == "independent":
        modes = 0.02 * np.kron(np.eye(PIXELS), [1, 1j])
    else:
        modes = 0.03 * jacobian @ generator.standard_normal((ACTUATORS, 5))
    steps = generator.standard_normal((frames, modes.shape[1]))
    if drift == "thermal":
        steps = 0.3 * np.cos(np.arange(frames)[:, None] * generator.uniform(0.01, 0.04, 5) + steps[0])
    open_loop = 0.35 * complex_normal(generator, PIXELS) + np.cumsum(steps, axis=0) @ modes.T
    truth = DARK + ZODI + 0.4 * gaussian(MASK, PLANET_AT)
    counts, commands, speckles, _ = close_loop(jacobian, open_loop, truth, covariance_of(modes), seed, dither)
    return {
        "counts": counts,
        "commands": commands,
        "jacobian": jacobian,
        "dark_current": DARK,
        "mask": MASK,
        "prior/drift_covariance": covariance_of(modes),
        "prior/initial_covariance": np.tile(0.1 * np.eye(2), (PIXELS, 1, 1)),
        "truth/incoherent": truth,
        "truth/speckle_intensity": speckles,
        "truth/field": open_loop,
    }


def observe(seed=0, drift="walk", dither=0.5, frames=FRAMES):
    """A fresh copy of the datasets of a history."""
    return {name: np.array(values) for name, values in _observe(seed, drift, dither, frames).items()}


def write(path, datasets, **attributes):
    """Write a history with h5py alone, as another program would. A dataset that is None is left out."""
    with h5py.File(path, "w") as file:
        file.attrs.update({"format": "hcil-history", "format_version": 1, **attributes})
        for name, values in datasets.items():
            if values is not None:
                file[name] = values
    return path


def read(path):
    """All datasets and root attributes of a file, by name."""
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {
            **file.attrs,
            **{name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)},
        }


def _invoke(main, arguments, fails):
    outcome = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert (outcome.exit_code != 0) == fails, outcome.output
    return outcome.stderr if fails else outcome.output


def hcil_estimate(*arguments, fails=False):
    return _invoke(estimate_main, arguments, fails)


def hcil_sim(*arguments, fails=False):
    return _invoke(simulate_main, arguments, fails)


def spawn(package, *arguments, **options):
    command = [sys.executable, "-m", package, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def estimate(folder, datasets, method, *options):
    """The result of a method on those datasets, with what the command printed under `output`."""
    history, result = write(folder / "history.h5", datasets), folder / "result.h5"
    output = hcil_estimate("run", history, "-o", result, "--method", method, "--force", *options)
    return {**read(result), "output": output}


def median_error(values, datasets):
    return np.nanmedian(np.abs(values - datasets["truth/incoherent"]))


def oracle_error(datasets):
    return median_error(np.mean(datasets["counts"] - datasets["truth/speckle_intensity"], axis=0), datasets)


def pulls(result, datasets):
    return (result.incoherent - datasets["truth/incoherent"]) / result.sigma


BRIGHT = {
    "scene__photons_per_contrast": 5e8,
    "scene__dark_current": 30,
    "scene__zodi": 15,
    "scene__planet_peak": 40,
    "control__dither": 50,
}
"""The small instrument in 100 times the light."""
