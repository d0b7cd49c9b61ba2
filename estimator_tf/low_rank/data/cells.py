"""Cutting the target's frames into epochs of equal information, and those into a cell for each view."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimator_tf.epochs import Epochs
from estimator_tf.low_rank.data.observation import Observation
from hcil_sim.core.scales import ratio

_MOST_EPOCHS = 12
_FEWEST_EPOCHS = 6
_FRAMES_PER_EPOCH = 10
_SOURCE_WIDTH = 1.15
"""In λ/D, at half maximum. What a fit absorbs of a source hardly depends on it."""
_FAINTEST = 0.01


class Cells(NamedTuple):
    members: np.ndarray
    """(T, C) 1 where the frame is of the cell."""
    functions: np.ndarray
    """(T, C) those times the share of the light that the frame's filter passes."""
    epoch: np.ndarray
    view: np.ndarray


def find_cells(observation: Observation) -> Cells | None:
    """None if the pixels have no places, so that no source could be followed."""
    if observation.history.sky.mask is None:
        return None
    carriers = observation.carriers
    frames = np.flatnonzero(~observation.on_reference & (observation.survey.seen > 0))
    weights = observation.frame_weights[frames]
    count = np.clip(len(frames) // _FRAMES_PER_EPOCH, _FEWEST_EPOCHS, _MOST_EPOCHS)
    gathered = (np.cumsum(weights) - weights / 2) / weights.sum()
    epochs = np.unique((count * gathered).astype(int), return_inverse=True)[1]
    views = carriers.values[frames, : carriers.views].argmax(axis=1)

    labels, cell_of = np.unique(epochs * carriers.views + views, return_inverse=True)
    if len(frames) < _FEWEST_EPOCHS:
        return None
    members = np.zeros((observation.history.frames, len(labels)), np.float32)
    members[frames, cell_of] = 1
    functions = members * observation.history.conditions.passed[:, None].astype(np.float32)
    return Cells(members, functions, *np.divmod(labels, carriers.views))


def beside_carriers(observation: Observation, cells: Cells) -> np.ndarray:
    """(C, C) what each pixel's own light, on all its functions of time, leaves of the cells' information."""
    weights = ratio(observation.frame_weights, observation.history.conditions.passed**2)
    root = np.sqrt(weights)[:, None]
    functions = root * cells.functions
    functions /= np.linalg.norm(functions, axis=0)
    carriers = root * observation.carriers.values
    left = functions - carriers @ np.linalg.lstsq(carriers, functions, rcond=None)[0]
    return np.asarray(left.T @ left)


def trial_sources(observation: Observation) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The (m, N) images of sources half their width apart, and the (N, m) interpolation from them to the
    pixels.
    """
    sky = observation.history.sky
    assert sky.mask is not None
    width = _SOURCE_WIDTH * sky.resolution
    rows, columns = np.nonzero(sky.mask)
    pixels = columns + 1j * rows
    _, chosen = np.unique(np.round(pixels / max(width / 2, 1)), return_index=True)
    parts = []
    for places in np.array_split(pixels[chosen], -(-len(chosen) // 128)):
        images = 0.5 ** (2 * np.abs(pixels - places[:, None]) / width) ** 2
        parts.append(sparse.csr_array(np.where(images > _FAINTEST, images, 0).astype(np.float32)))
    sources = sparse.csr_array(sparse.vstack(parts, format="csr"))
    nearness = sources.T.astype(float).power(8)
    return sources, sparse.csr_array(nearness.multiply(ratio(1, nearness.sum(axis=1))[:, None]))


def as_epochs(
    observation: Observation,
    cells: Cells,
    pull: np.ndarray,
    information: np.ndarray,
    kept: np.ndarray,
    response: np.ndarray,
) -> Epochs:
    """From (N, C) sums in the detector's photons, of which the sky's make `response` times as many."""
    weights = observation.frame_weights @ cells.members
    time = observation.history.conditions.time
    return Epochs(
        epoch=cells.epoch,
        view=cells.view,
        weight=weights / weights.sum(),
        time=(observation.frame_weights * time) @ cells.members / weights,
        limits=time[cells.members.any(axis=1)][[0, -1]],
        pull=np.nan_to_num(pull.T * response).astype(np.float32),
        information=np.nan_to_num(information.T * response**2).astype(np.float32),
        kept=kept.astype(np.float32),
    )
