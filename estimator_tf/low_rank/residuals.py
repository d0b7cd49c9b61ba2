"""Sums of the fit's residuals: by frame, by pixel, by predicted level, and in stretches of frames."""

from typing import Any

import numpy as np

from estimator_tf.low_rank import model
from estimator_tf.low_rank.fit import JointFit
from estimator_tf.low_rank.outcome import FrameSums, Residuals
from estimator_tf.low_rank.screening import MOST_WILD
from estimator_tf.low_rank.static import StaticPosterior
from estimator_tf.low_rank.tiles import by_tile

_LARGEST_SQUARE = 100.0
_STRETCHES, _SHORTEST_STRETCH = 256, 16
_LEVELS = 48
"""Bins of the predicted photons, a factor of √2 wide, about the median pixel's."""
_UNLIKELY = 6.0
"""A sample is wild if noise makes one like it in a run with probability e to minus this."""


def _block_sums(instrument: model.Instrument, block: model.Block, shared: Any, frames: Any) -> dict[str, Any]:
    pixels, doubts, (limit, usual) = shared
    tiles = by_tile(model.residuals, instrument, block, pixels, frames, doubts)
    mean, cost, score, weight, squares, excess, beat, predicted, surprise = map(np.concatenate, zip(*tiles))
    # A few wild samples are left out on their own, and must not take their frame with them.
    wild = cost > float(limit)
    alone = wild & (wild.mean(axis=0) < MOST_WILD)
    wild_pull = np.where(wild, score, np.float32(0)) @ (block.exposure[:, None] * block.terms)
    score, weight = (np.where(alone, np.float32(0), values) for values in (score, weight))
    seen, kept = (weight > 0).astype(np.float32), (beat != 0).astype(np.float32)
    squares = seen * np.minimum(squares, _LARGEST_SQUARE)
    excess = np.minimum(excess, _LARGEST_SQUARE / min(float(usual), 1))
    exposure = block.exposure * block.flux
    steady = np.einsum("nt,nt->n", mean, seen)[:, None] / np.maximum(seen @ exposure, 1e-9)[:, None] * exposure
    fast, columns = mean - steady, np.ones(len(mean), np.float32)
    bins = np.clip(
        2 * np.log2(np.maximum(predicted, 1e-30) / float(usual)) + _LEVELS // 2, 0, _LEVELS - 1
    ).astype(int)
    kurtosis = seen * 2 + np.minimum(weight, 1e3)
    if (reads := instrument.camera.counting_reads) is not None:
        kurtosis += seen * np.expm1(np.minimum(3 * np.abs(mean) / float(reads), 20))
    by_frame = (seen, squares, kurtosis, -score * steady, weight * steady**2)
    return {
        "frames": np.array([columns @ rows for rows in (*by_frame, -score * fast, weight * fast**2)]),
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
        "wild_pull": wild_pull,
    }


def gather_residuals(fit: JointFit, posterior: StaticPosterior) -> Residuals:
    """One pass."""
    observation, now = fit.observation, fit.progress
    history, frames = observation.history, observation.history.frames
    dither = np.trace(observation.dither, axis1=1, axis2=2)[:, None, None]
    shape = (observation.dither / np.maximum(dither, 1e-30)).astype(np.float32)
    # A thresholded read has no wild value.
    limit = (
        np.inf
        if history.detector.counting_reads
        else fit.dispersion * (np.log(observation.seen.sum()) + _UNLIKELY)
    )
    usual = np.median(observation.level) * np.median(history.conditions.exposure)
    length = -(-frames // (_STRETCHES * _SHORTEST_STRETCH))
    stretches = np.zeros((2, -(-(frames + observation.width) // (length * _SHORTEST_STRETCH)), history.pixels))
    by_frame, excess, levels, wild = [], np.zeros((5, history.pixels)), np.zeros((3, _LEVELS)), []
    light_covariance = (posterior.light_covariance / fit.dispersion).astype(np.float32)
    leverage = np.array(posterior.freedom.sum() / fit.sums.samples.sum(), np.float32)
    pull = np.zeros(light_covariance.shape[:2])
    more = model.Doubts(shape, light_covariance, leverage), (limit, usual)
    for block, sums in fit.passes.sweep(_block_sums, now.state, now.uncertainty, now.uncertainty, *more):
        by_frame.append(sums["frames"][:, : block.stop - block.start])
        excess, levels, pull = excess + sums["excess"], levels + sums["levels"], pull + sums["wild_pull"]
        rows = (block.start // _SHORTEST_STRETCH + np.arange(sums["stretches"].shape[1])) // length
        for row, part in zip(rows, sums["stretches"].swapaxes(0, 1)):
            stretches[:, row] += part
        wild.append(sums["wild"])
    patterns = (stretches[0] / np.sqrt(np.maximum(stretches[1], 1e-30)))[stretches[1].any(axis=1)]
    moves = np.sqrt(np.abs(np.einsum("nj,njk,nk->n", pull, light_covariance, pull)) / fit.dispersion)
    frame_sums = FrameSums(*np.concatenate(by_frame, axis=1).astype(float))
    return Residuals(frame_sums, excess, levels, patterns, wild, moves)
