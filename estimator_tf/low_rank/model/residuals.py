"""Sums of the fit's residuals: by frame, by pixel, by predicted level, and in stretches of frames."""

from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.counts import Block, Instrument
from estimator_tf.low_rank.model.passes import Passes, in_tiles
from estimator_tf.low_rank.model.samples import Doubts, sample_residuals
from estimator_tf.low_rank.model.state import Measured
from estimator_tf.low_rank.numerics.schur import Schur
from hcil_sim.core.scales import ratio

MOST_WILD = 0.2
"""Of a frame's samples. Up to this share they are left out on their own."""
_LARGEST_SQUARE = 100.0
_STRETCHES, _SHORTEST_STRETCH = 256, 16
_LEVELS = 48
"""Bins of the predicted photons, a factor of √2 wide, about the median pixel's."""
_FALSE_WILD = 2.5e-3
"""The chance that noise makes a wild sample in a run. Losing one costs nothing."""


class FrameSums(NamedTuple):
    """(T,) sums over pixels. The fast part of a prediction is what differs from the pixel's usual level."""

    samples: np.ndarray
    squares: np.ndarray
    """χ²."""
    kurtosis: np.ndarray
    """The variance that χ² should have."""
    steady_pull: np.ndarray
    """Over `steady_information`: the share by which the usual levels should be higher in this frame."""
    steady_information: np.ndarray
    fast_pull: np.ndarray
    """The same for the fast part, which only the dithered starlight makes."""
    fast_information: np.ndarray
    uneven_pull: np.ndarray
    """`steady_pull` of half the dark hole, less that of the other half. It has the same noise."""


class Residuals(NamedTuple):
    frames: FrameSums
    excess: np.ndarray
    """(5, N) normal equations of each pixel's excess variance; see `missed_light`."""
    levels: np.ndarray
    """(3, bins) by predicted level: sums of the relative residual times its information, of that, and of 1."""
    slide: np.ndarray
    """(2, 2, T) the evidence and the information on a shift of each frame's image, along its rows and columns.
    """
    stretches: np.ndarray
    """(S, N) residuals summed over stretches of frames, in units of their noise."""
    wild: np.ndarray
    """The samples that no noise explains, as flat indices into (T, N)."""
    wild_pull: np.ndarray
    """(N,) how far they move the pixel's light, in units of its photon noise."""
    absorbed: float
    """The mean share of a sample's noise that the fit has absorbed."""


def _block_sums(instrument: Instrument, block: Block, shared: Any, frames: Any) -> dict[str, Any]:
    pixels, doubts, (limit, usual, neighbours) = shared
    tiles = in_tiles(sample_residuals, instrument, block, pixels, frames, doubts)
    mean, cost, score, weight, squares, excess, beat, predicted, surprise, followed = map(
        np.concatenate, zip(*tiles)
    )
    # A few wild samples are left out on their own, and must not take their frame with them.
    wild = cost > float(limit)
    alone = wild & (wild.mean(axis=0) < MOST_WILD)
    wild_pull = np.where(wild, score, np.float32(0)) @ (block.exposure[:, None] * block.carriers)
    score, weight = (np.where(alone, np.float32(0), values) for values in (score, weight))
    seen, kept = (weight > 0).astype(np.float32), (beat != 0).astype(np.float32)
    squares = seen * np.minimum(squares, _LARGEST_SQUARE)
    excess = np.minimum(excess, _LARGEST_SQUARE / min(float(usual), 1))
    exposure = block.exposure * block.flux * (1 if block.passband is None else block.passband.mean(axis=0))
    steady = ratio(np.einsum("nt,nt->n", mean, seen), seen @ exposure)[:, None] * exposure
    fast, columns = mean - steady, np.ones(len(mean), np.float32)
    bins = np.clip(
        2 * np.log2(np.maximum(predicted / float(usual), 2.0**-_LEVELS)) + _LEVELS // 2, 0, _LEVELS - 1
    ).astype(int)
    kurtosis = seen * 2 + np.minimum(weight, 1e3)
    if (reads := instrument.camera.counting_reads) is not None:
        kurtosis += seen * np.expm1(np.minimum(3 * np.abs(mean) / float(reads), 20))
    by_frame = (seen, squares, kurtosis, -score * steady, weight * steady**2, -score * fast, weight * fast**2)
    # The middle rows against the outer ones, since speckles come in pairs on opposite sides of the star.
    halves = np.where(np.abs(np.arange(len(mean)) - len(mean) / 2) < len(mean) / 4, columns, -columns)
    return {
        "frames": np.array([*(columns @ rows for rows in by_frame), halves @ by_frame[3]]),
        "excess": np.array(
            [
                np.einsum("nt,nt->n", *p)
                for p in ((beat, beat), (beat, kept), (kept, kept), (beat, excess), (kept, excess))
            ]
        ),
        "levels": np.array(
            [
                np.bincount(bins.ravel(), v.ravel(), _LEVELS)
                for v in (-surprise * seen * predicted, weight * mean**2 * (surprise != 0), seen)
            ]
        ),
        "stretches": np.array(
            [v.reshape(len(v), -1, _SHORTEST_STRETCH).sum(axis=2).T for v in (-score, weight)]
        ),
        "wild": np.flatnonzero(wild.T),
        "slide": shift_sums(fast, score, weight, neighbours),
        "wild_pull": wild_pull,
        "absorbed": np.vdot(followed, seen),
    }


def neighbours_in(mask: np.ndarray | None) -> list[np.ndarray]:
    """For each axis, the (3, n) pixels that have a neighbour on both sides, and those neighbours."""
    if mask is None:
        return [np.zeros((3, 0), int)] * 2
    index = np.pad(np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1), 1, constant_values=-1)
    rows = (np.array([np.roll(index, step, axis)[index >= 0] for step in (0, 1, -1)]) for axis in (0, 1))
    return [each[:, (each >= 0).all(axis=0)] for each in rows]


def shift_sums(
    fast: np.ndarray, score: np.ndarray, weight: np.ndarray, neighbours: list[np.ndarray]
) -> np.ndarray:
    """`Residuals.slide`. Only the dither's speckles can show a shift. The drift mimics that of the rest."""
    slopes = ((own, (fast[before] - fast[after]) / 2) for own, before, after in neighbours)
    sums = [
        (-np.einsum("nt,nt->t", score[own], s), np.einsum("nt,nt,nt->t", weight[own], s, s))
        for own, s in slopes
    ]
    return np.swapaxes(sums, 0, 1)


def gather_residuals(observation: Observation, passes: Passes, fit: Measured, posterior: Schur) -> Residuals:
    """One pass."""
    history, frames = observation.history, observation.history.frames
    dither = np.trace(observation.dither, axis1=1, axis2=2)[:, None, None]
    shape = ratio(observation.dither, dither).astype(np.float32)
    # A thresholded read has no wild value.
    limit = (
        np.inf
        if history.detector.counting_reads
        else fit.dispersion * np.log(observation.survey.seen.sum() / _FALSE_WILD)
    )
    usual = np.median(observation.survey.level) * np.median(history.conditions.exposure)
    length = -(-frames // (_STRETCHES * _SHORTEST_STRETCH))
    stretches = np.zeros((2, -(-(frames + observation.width) // (length * _SHORTEST_STRETCH)), history.pixels))
    by_frame, excess, levels, wild = [], np.zeros((5, history.pixels)), np.zeros((3, _LEVELS)), []
    light_covariance = (posterior.free_covariance / fit.dispersion).astype(np.float32)
    leverage = np.array(posterior.freedom.sum() / fit.sums.samples.sum(), np.float32)
    slide = []
    absorbed, pull = 0.0, np.zeros(light_covariance.shape[:2])
    more = Doubts(shape, light_covariance, leverage), (limit, usual, neighbours_in(history.sky.mask))
    for block, sums in passes.sweep(_block_sums, fit.state, fit.state.spread, *more):
        by_frame.append(sums["frames"][:, : block.stop - block.start])
        excess, levels, pull = excess + sums["excess"], levels + sums["levels"], pull + sums["wild_pull"]
        rows = (block.start // _SHORTEST_STRETCH + np.arange(sums["stretches"].shape[1])) // length
        for row, part in zip(rows, sums["stretches"].swapaxes(0, 1)):
            stretches[:, row] += part
        absorbed += float(sums["absorbed"])
        slide.append(sums["slide"][..., : block.stop - block.start])
        wild.append(sums["wild"] + block.start * history.pixels)
    patterns = ratio(stretches[0], np.sqrt(np.maximum(stretches[1], 0)))[stretches[1].any(axis=1)]
    moves = np.sqrt(np.abs(np.einsum("nj,njk,nk->n", pull, light_covariance, pull)) / fit.dispersion)
    frame_sums = FrameSums(*np.concatenate(by_frame, axis=1).astype(float))
    return Residuals(
        frame_sums,
        excess,
        levels,
        np.concatenate(slide, axis=-1),
        patterns,
        np.concatenate(wild),
        moves,
        absorbed / frame_sums.samples.sum(),
    )
