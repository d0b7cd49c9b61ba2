"""The static field s = S x + r, stepped with the pixels.

S holds the span, and the span times the wavelength, and x has one variance for each group of its columns. r is
a remainder in each pixel, with one variance for each power. The variances are learned by MacKay's fixed point.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.schur import Schur, Shared, Solution
from estimator_tf.low_rank.terms.term import Round, Rows, Step, Term
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import covariance_of, expand, project
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import chi_square_threshold

_CUTS = (0.0, 3e-3)
"""How deep the span, and the span times the wavelength, go. The counts cannot tell a higher power from
these, and it would bring in light that the dither does not see."""
_MOST_COLUMNS, _GROUPS, _LEAST_GROUP = 2000, 10, 12
_NEW = 0.01
"""A column with a smaller share outside the span would only compete with it, and slow the learning."""
_LARGEST_CHANGE, _MOST_HASTE = 4.0, 2.0
_FALL_PER_POWER = 0.1
"""A field is smooth in wavelength. The dither hardly sees its high powers, whose variance noise would set."""
_INERTIA = 0.5
"""Degrees of freedom that back a variance as it stands, so that one which the data cannot see stays."""
_EVEN_SHARE = 0.25
_LEARNING_DRAWS = 24
_STEADY_TO_FIX = 30
"""Rounds after which the prior stays."""
_FALSE_SPECKLES = 0.05
"""The chance that noise alone frees a pixel from the prior, which costs that pixel a little precision."""


class StaticPrior(NamedTuple):
    spanned: np.ndarray
    """Variance of x in each group."""
    remainder: np.ndarray
    """(L,) variance of r for each power."""
    scale: np.ndarray
    """(N,) factor on that variance. What the span misses of a speckle grows with the speckle."""
    loose: np.ndarray
    """(N,) further variance of r, in pixels whose field the rest cannot explain."""


class StaticField(Term):
    name = "static"

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        span, wavelengths = observation.whole_span, observation.history.wavelengths
        offsets = wavelengths - wavelengths.mean()
        monomials = np.vander(offsets / (np.abs(offsets).max() or 1), increasing=True)
        parts: list[np.ndarray] = []
        groups = [np.zeros(0, int)]
        for monomial, cut in zip((monomials / np.sqrt(np.mean(monomials**2, axis=0))).T, _CUTS):
            count = min(int(np.sum(span.sizes > cut)), _MOST_COLUMNS)
            fields = span.fields[..., :count] * np.tile(monomial, 2)[:, None].astype(np.float32)
            parts.append(_beyond(parts[0], fields) if parts else fields)
            count = parts[-1].shape[-1]
            pieces = int(np.clip(count // _LEAST_GROUP, 1, _GROUPS))
            groups.append(groups[-1].max(initial=-1) + 1 + np.arange(count) // 2 * 2 * pieces // max(count, 1))
        self.fields, self.groups = np.concatenate(parts, axis=-1), np.concatenate(groups)
        """(N, 2L, K') S, and each column's group."""
        self.powers = np.kron(np.eye(2), np.linalg.qr(monomials)[0])
        """(2L, 2L) columns: orthonormal polynomials of the wavelength, for the real and the imaginary part."""
        self._rows = slice(len(self.powers))

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        """A third of the mean intensity in the span, and a two-hundredth outside it."""
        level, bands = self.observation.survey.level, self.observation.history.bands
        spanned = np.full(self.groups.max() + 1, 0.3 * level.sum() / len(self.groups))
        remainder = 0.0025 * level.mean() * _FALL_PER_POWER ** np.maximum(np.arange(bands) - 1, 0)
        return {}, StaticPrior(spanned, remainder, 1 + 0 * level, 0 * level)

    def rows(self, state: State) -> list[Rows]:
        prior = state.priors[self.name]
        spread = self.powers * np.tile(prior.remainder, 2) @ self.powers.T
        own = prior.scale[:, None, None] * spread + prior.loose[:, None, None] * np.eye(len(spread))
        return [Rows(state.values["static"], Shared(self._rows, self.fields, prior.spanned[self.groups]), own)]

    def pixel_step(self, now: Round, solution: Solution, step: Step) -> Step:
        state, change, prior = now.state, solution.change[:, self._rows], now.state.priors[self.name]
        brightening = 2 * (state.values["static"] * change) @ self.observation.carriers.star.T
        if state.progress.rounds > 1 and state.progress.steady_rounds < _STEADY_TO_FIX:
            ((_, own),) = now.parts(self.name)
            prior = self._relearned(
                prior, now.pixels, solution._replace(shared=solution.shared[own]), now.pixels.freedom[own]
            )
        changes = {"static": change, "intensity": brightening}
        return step.joined(changes, solution.prior_rise[self._rows].sum(), static=prior)

    def _relearned(
        self, prior: StaticPrior, posterior: Schur, found: Solution, freedom: np.ndarray
    ) -> StaticPrior:
        """Moved toward the likeliest variances, given the (K',) `freedom` of each x."""
        groups, powers, rows = self.groups, self.powers, self._rows
        spanned = found.shared
        pull = found.pull[:, rows]
        information = posterior.information[:, rows]
        freedom = np.maximum(np.bincount(groups, freedom), 0) + _INERTIA
        factor = (np.bincount(groups, spanned**2) / prior.spanned + _INERTIA) / freedom
        # MacKay's ratio falls short by the share of a group that the data decide.
        factor **= np.minimum(np.bincount(groups) / freedom, _MOST_HASTE)
        draws = information @ posterior.shared_draws(_LEARNING_DRAWS, np.random.default_rng(0))
        scatter = (information[..., rows] - covariance_of(draws) / _LEARNING_DRAWS) * prior.scale[:, None, None]
        tied = prior.loose == 0
        squares = (prior.scale[tied] @ (pull[tied] @ powers) ** 2).reshape(2, -1).sum(axis=0)
        scatter = (powers.T @ scatter[tied] @ powers).reshape(tied.sum(), *[2, len(squares)] * 2)
        # Fisher scoring, since MacKay's ratio creeps where the remainder is far below the noise.
        excess, bend = squares - np.einsum("nalal->l", scatter), np.einsum("nalbl,nalbl->l", scatter, scatter)
        bounds = (1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        remainder = prior.remainder * np.clip(1 + 0.7 * ratio(excess, bend * prior.remainder), *bounds)
        # A variance far below the noise changes nothing, and could not grow back in time.
        remainder[:2] = np.maximum(
            remainder[:2], np.minimum(ratio(1e-3, np.sqrt(bend[0])), prior.remainder[:2])
        )
        for power in range(2, len(remainder)):
            remainder[power] = min(remainder[power], _FALL_PER_POWER * remainder[power - 1])
        brightness = np.sum(expand(self.fields, spanned) ** 2, axis=1, dtype=float) + 2 * remainder.sum()
        scale = _EVEN_SHARE + (1 - _EVEN_SHARE) * ratio(brightness, brightness.mean())
        loose = prior.loose + _lone_speckles(information[..., rows], pull)
        return StaticPrior(prior.spanned * np.clip(factor, *bounds), remainder, scale, loose)


def _beyond(span: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Those pairs of (N, 2L, k) fields that an orthonormal span does not hold already."""
    first = np.ascontiguousarray(fields[..., ::2])
    inside = np.sum(project(span, first) ** 2, axis=0) / np.einsum("nak,nak->k", first, first)
    return fields[..., np.repeat(inside < 1 - _NEW, 2)]


def _lone_speckles(information: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """(N,) their variance. The others' prior would shrink one, and what is left would look like a planet."""
    values, vectors = np.linalg.eigh(information)
    values, pull = np.maximum(values[:, -2:], 0), np.einsum("nlk,nl->nk", vectors[..., -2:], pull)
    squares = np.sum(ratio(pull**2, values), axis=1)
    limit = chi_square_threshold(_FALSE_SPECKLES, 2, len(values))
    odd = squares > limit * max(np.median(squares) / chi_square_threshold(0.5, 2), 1)
    return odd * ratio(np.sum(pull**2, axis=1), np.sum(values**2, axis=1))
