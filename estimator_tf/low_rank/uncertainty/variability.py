"""What the residuals say of light that changes in time.

The fit has no such light, so the residuals' sum in each cell is its score. But the drift's beat with the mean
field changes the image too, and so absorbs a part of it. With H the Fisher information on the light a and the
drift θ, and C the drift's posterior covariance, the score's covariance and its response to a are both

    S = H_aa − H_aθ C H_θa.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimator_tf.compute.arrays import Array, flat, library
from estimator_tf.low_rank.data.cells import Cells, as_epochs, beside_carriers, find_cells, trial_sources
from estimator_tf.low_rank.model.counts import Block, Frames, Instrument, Model, Pixels
from estimator_tf.low_rank.model.passes import in_tiles
from estimator_tf.low_rank.terms.term import Round
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.scales import ratio

_MOST_ABSORBED = 0.95
"""H_aθ and C rest on different approximations, which may be this far apart."""
_PIXELS_AT_ONCE = 256


class _CellSums(NamedTuple):
    pull: Array
    """(N, C)."""
    information: Array
    """(N, C) H_aa."""
    forces: Array
    """(N, 2L, C) H_aθ, for a field that is constant in the cell."""


def _cell_sums(instrument: Instrument, block: Block, pixels: Pixels, frames: Frames) -> _CellSums:
    assert frames.functions is not None
    xp = library(block.counts)
    model = Model(instrument, block, pixels, frames)
    samples = model.evaluate(model.expect(0))
    slopes = block.exposure[:, None] * frames.functions
    weight = pixels.weight * samples.weight
    by_field = (2 * model.star * weight)[:, None] * model.passed
    return _CellSums(
        pull=-xp.product(pixels.weight * samples.score, slopes),
        information=xp.product(weight, slopes**2),
        forces=xp.reshape(xp.product(flat(by_field), slopes), (*pixels.static.shape, -1)),
    )


def _block_sums(instrument: Instrument, block: Block, pixels: Pixels, frames: Frames) -> _CellSums:
    return _CellSums(*map(np.concatenate, zip(*in_tiles(_cell_sums, instrument, block, pixels, frames))))


def variability(now: Round) -> Bundle:
    """The result's `epochs/`. It takes one pass."""
    observation = now.problem.observation
    cells = find_cells(observation)
    if cells is None:
        return {}
    blocks = [sums for _, sums in now.problem.passes.along(cells.functions).sweep(_block_sums, now.state)]
    sums = _CellSums(*(sum(parts) / np.float32(now.at.dispersion) for parts in zip(*blocks)))

    sources, to_pixels = trial_sources(observation)
    sizes = np.sqrt(sources.power(2) @ sums.information)
    beats = ratio(_beats(observation.drift_span.fields, sums.forces, sources), sizes[..., None])
    # Walks and shapes compete for the same light, so it is their odds that add.
    odds = sum(map(_odds, _absorbed(now, cells, beats.astype(np.float32))))
    left_by_drift = np.linalg.inv(np.eye(len(cells.view)) + odds)

    left_by_light = beside_carriers(observation, cells)
    values, axes = np.linalg.eigh(left_by_light)
    root = axes * np.sqrt(np.maximum(values, 0)) @ axes.T
    kept = to_pixels @ (root @ left_by_drift @ root).reshape(len(left_by_drift), -1)
    response = observation.history.response * np.exp(2 * now.state.gains.by_pixel)
    kept = kept.T.reshape(*left_by_light.shape, -1)
    return as_epochs(observation, cells, sums.pull, sums.information, kept, response).datasets


def _beats(span: np.ndarray, forces: np.ndarray, sources: sparse.csr_array) -> np.ndarray:
    """(m, C, K′) H_aθ of each source in each cell, with the drift's coefficients."""
    beats = np.zeros((sources.shape[0], forces.shape[-1] * span.shape[-1]), np.float32)
    for start in range(0, len(span), _PIXELS_AT_ONCE):
        pixels = slice(start, start + _PIXELS_AT_ONCE)
        images = sources[:, pixels]
        lit = np.flatnonzero(images.sum(axis=1))
        by_pixel = forces[pixels].swapaxes(1, 2) @ span[pixels]
        beats[lit] += images[lit].toarray() @ by_pixel.reshape(len(by_pixel), -1)
    return beats.reshape(len(beats), forces.shape[-1], -1)


def _odds(shares: np.ndarray) -> np.ndarray:
    """A / (1 − A), of (m, C, C) matrices."""
    values, axes = np.linalg.eigh(shares)
    values = np.clip(values, 0, _MOST_ABSORBED)
    return np.asarray(axes * (values / (1 - values))[:, None] @ axes.swapaxes(1, 2))


def _absorbed(now: Round, cells: Cells, beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m, C, C) H_aθ C H_θa of the learned modes' shapes, and of the walks; each with the other held."""
    observation = now.problem.observation
    drift = now.drift
    weights = observation.frame_weights[:, None] * cells.members
    masses = weights.sum(axis=0)
    averaging = (weights / masses).T

    def along(root: np.ndarray) -> np.ndarray:
        return (beats.reshape(-1, len(root)) @ root.astype(np.float32)).reshape(*beats.shape[:2], root.shape[1])

    by_shapes = along(drift.series_root)
    series = averaging @ drift.series
    of_shapes = by_shapes @ by_shapes.swapaxes(1, 2) * (series @ series.T)

    # Each walk's error is independent along the slow functions. All faster ones count as the last of those.
    slow = averaging @ observation.slow_functions
    signal = drift.process.spectra.variances(observation.stiffness)
    variances = signal / (1 + signal)
    covariances = np.einsum("cr,dr,rk->cdk", slow, slow, variances - variances[-1], optimize=True)
    covariances += np.diag(1 / masses)[..., None] * variances[-1]
    by_walks = along(drift.process.directions)
    of_walks = np.zeros(of_shapes.shape)
    for cell, covariance in enumerate(covariances.astype(np.float32)):
        of_walks[:, cell] = np.einsum("mk,mdk,dk->md", by_walks[:, cell], by_walks, covariance)
    return of_shapes, of_walks
