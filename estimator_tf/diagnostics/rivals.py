"""Faults that would each explain a misfit of the dither. One is named only if it beats all the others."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.diagnostics.dither_fit import CLEAR, DitherFit
from estimator_tf.diagnostics.excerpt import Excerpt
from estimator_tf.diagnostics.mixups import mirror_mixups, mixups
from estimator_tf.diagnostics.timing import SHIFTS
from estimator_tf.inputs.wording import percent
from hcil_sim.core.jacobian import lagging

_CLEARLY_BETTER = 1.3
"""In the dither's significance, for a rival that takes commands from other frames. Those follow the counts."""
_LIKELIER = (2 * CLEAR) ** 2
"""In χ². Neighbouring samples share their speckles, so they count as a fourth as many."""
_LAGS = np.arange(0, 0.85, 0.1)
_FARTHEST_SHIFT = 2
_KEPT_SHARES = (0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.98)
"""Of the commands: those that lie within each limit that is tried."""


class Rival(NamedTuple):
    kind: str
    """A noun. Rivals of one kind differ only in their size."""
    said: str
    advantage: float
    """χ², over the history as it is."""


def shown_fault(excerpt: Excerpt) -> str | None:
    """The warning for the best rival, or for those that cannot be told apart; None if none explains more."""
    ranked = sorted(_rivals(excerpt), key=lambda rival: -rival.advantage)
    if not ranked or ranked[0].advantage < _LIKELIER:
        return None
    best = ranked[0]
    close = [rival for rival in ranked if best.advantage - rival.advantage < _LIKELIER]
    kinds = list(dict.fromkeys(rival.kind for rival in close))
    if len(kinds) == 1:
        return best.said
    return (
        "The counts have an unexplained misfit to the dither, so starlight passes for sky. These would explain "
        f"it about as well as each other: {'; '.join(kinds)}."
    )


def shown_lag(excerpt: Excerpt) -> float:
    """The one that leaves the least residual, if that is clearly less than none does."""
    field = excerpt.field[excerpt.trial]
    fits = [excerpt.fit(excerpt.trial, lagging(field, lag)) for lag in _LAGS]
    advantages = np.array([_advantage(excerpt, fit, fits[0]) for fit in fits])
    best = int(np.argmin([fit.noise_ratio for fit in fits]))
    return float(_LAGS[best]) if advantages[best] > _LIKELIER else 0.0


def _advantage(excerpt: Excerpt, fit: DitherFit, plain: DitherFit, known: np.ndarray | bool = True) -> float:
    """The fits share their noise, so a ratio of their residuals is a likelihood ratio.

    A smoother field takes up some of a fast drift, too. A true fault also shows the dither better.
    """
    if not fit.significance > max(plain.significance, CLEAR):
        return 0.0
    samples = np.sum(np.isfinite(excerpt.counts[excerpt.trial]) & known)
    return float(samples * np.log(plain.noise_ratio / fit.noise_ratio))


def _rivals(excerpt: Excerpt) -> Iterator[Rival]:
    history = excerpt.history
    plain = excerpt.fit(excerpt.trial)

    def rival(kind: str, said: str, field: np.ndarray) -> Rival:
        return Rival(kind, said, _advantage(excerpt, excerpt.fit(excerpt.trial, field), plain))

    for shift in SHIFTS:
        fit = excerpt.fit(excerpt.trial, excerpt.shifted(excerpt.trial, shift))
        if fit.significance > _CLEARLY_BETTER * plain.significance:
            frames = "one frame" if abs(shift) == 1 else f"{abs(shift)} frames"
            said = (
                f"The commands are {frames} {'early' if shift > 0 else 'late'}: counts[t] follows "
                f"commands[t{-shift:+d}]. Row t of each must belong to the same exposure."
            )
            yield Rival("commands that belong to other frames", said, _advantage(excerpt, fit, plain))
    for mixup in mixups(history.pixels, history.sky.mask):
        yield rival("the order of the Jacobian's rows", mixup.fault, excerpt.trial_field(rows=mixup.rows))
    commands = history.commands_in(excerpt.trial)
    for said, acting in mirror_mixups(commands, history.actuator_mask):
        yield rival("a mirror that is mounted otherwise", said, excerpt.trial_field(commands=acting))
    for kind, said, acting in _limited(commands):
        yield rival(kind, said, excerpt.trial_field(commands=acting))
    if history.sky.mask is not None:
        yield from _shifted_windows(excerpt)


def _shifted_windows(excerpt: Excerpt) -> Iterator[Rival]:
    """The search climbs from no shift, since a speckle is wider than a pixel."""
    tried: dict[tuple[int, int], float] = {}
    place = (0, 0)
    for _ in range(2 * _FARTHEST_SHIFT):
        for step in itertools.product(*(range(at - 1, at + 2) for at in place)):
            rows, columns = step
            if (rows, columns) not in tried and any(step):
                moved, plain, known = _shifted_and_plain(excerpt, rows, columns)
                tried[rows, columns] = _advantage(excerpt, moved, plain, known)
        best = max(tried, key=lambda step: tried[step])
        if best == place or not tried[best] > 0:
            break
        place = best
    if any(place):
        yield Rival("a shifted window", _shift_warning(excerpt, *place), tried[place])


def _shift_warning(excerpt: Excerpt, rows: int, columns: int) -> str:
    """A wrong window is wrong from the start. A drift that outdates the Jacobian can feign a later shift."""
    shifted = f"shifted against the mask and the Jacobian, by {rows:+d} rows and {columns:+d} columns"
    early = excerpt.at_start()
    moved, plain, known = _shifted_and_plain(early, rows, columns)
    if _advantage(early, plain, moved, known) > _LIKELIER:
        frame = excerpt.history.first_frame + (excerpt.trial.start + excerpt.trial.stop) // 2
        return (
            f"Near frame {frame}, but not at the start, the counts fit as if {shifted}. "
            "That is unexplained. The drift may have outdated the Jacobian, which low-rank allows for. Or the "
            "image has moved on the camera, and a source's place is off. To tell, fit the early and the late "
            "frames apart (--frames), and compare a source's place."
        )
    return (
        f"The counts are {shifted}. So starlight passes for sky, and a source's place is off by as much. "
        "Check the camera's window, and whether its corner counts from 0 or from 1. A Jacobian that was far "
        "out of date from the start can look alike."
    )


def _shifted_and_plain(excerpt: Excerpt, rows: int, columns: int) -> tuple[DitherFit, DitherFit, np.ndarray]:
    """The trial's fits with that shift and without, and the (n,) pixels that both have."""
    field, known = excerpt.moved_field((-rows, -columns))
    return excerpt.fit(excerpt.trial, field, known), excerpt.fit(excerpt.trial, None, known), known


def _limited(commands: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each kind of fault, its warning, and the (T, A) commands that then act."""
    means = commands.mean(axis=0)
    for share in _KEPT_SHARES:
        limit = np.quantile(np.abs(commands), share)
        for lowest, highest in ((-limit, limit), (-np.inf, limit), (-limit, np.inf)):
            acting = np.clip(commands, lowest, highest)
            where = " and ".join(f"{end:+.2g}" for end in (lowest, highest) if np.isfinite(end))
            said = (
                f"The commands are clipped: the mirrors follow them only up to about {where}, which "
                f"{percent(np.mean(acting != commands))} of them pass. The dither is missing there, and that "
                "can bias the estimate. Give the commands that the driver applied, and keep within its stroke."
            )
            yield "clipped commands", said, acting
        # A loop winds up the actuators that do not move, and those then pass any limit too.
        dead = np.abs(means) > limit
        if dead.any():
            said = (
                f"About {dead.sum()} actuators do not move, and the loop has wound up their commands. Their "
                "dither is missing, and that can bias the estimate. Leave them out with --actuator-mask."
            )
            yield "dead actuators", said, np.where(dead, 0, commands)
