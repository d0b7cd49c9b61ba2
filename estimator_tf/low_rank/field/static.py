"""The static field s = S x + r, which is stepped with the pixels.

S holds the span, and the span times the wavelength, and x has one variance for each group of its columns. r is
a remainder in each pixel, with one variance for each power of the wavelength. The variances are learned.
"""

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import StaticField, StaticPrior
from estimator_tf.low_rank.numerics.complement import weighted_squares
from estimator_tf.low_rank.numerics.linalg import row_squares
from hcil_sim.core.jacobian import covariance_of, expand, project
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import chi_square_threshold

_DEPTHS = (0.0, 3e-3)
"""How deep the span, and the span times the wavelength, go. The counts cannot tell a higher power from
these, and it would bring in light that the dither does not see."""
_MOST_COLUMNS = 2000
_GROUPS = 10
_SMALLEST_GROUP = 12
_NEW = 0.01
"""A column with a smaller share outside the span would only compete with it, and slow the learning."""
_CHANGES = (1 / 16, 4.0)
"""The range of the factor on a variance in one round."""
_MOST_HASTE = 2.0
_FALL_PER_POWER = 0.1
"""A field is smooth in wavelength. The dither hardly sees its high powers, whose variance noise would set."""
_INERTIA = 0.5
"""Degrees of freedom that back a variance as it stands, so that one which the data cannot see stays."""
_EVEN_SHARE = 0.25
"""Of the remainder's variance. The rest follows the speckles."""
_FALSE_SPECKLES = 0.05
"""The chance that noise alone frees a pixel from the prior, which costs that pixel a little precision."""


class StaticBasis:
    def __init__(self, observation: Observation) -> None:
        span = observation.whole_span
        offsets = observation.history.wavelengths - observation.history.wavelengths.mean()
        monomials = np.vander(offsets / (np.abs(offsets).max() or 1), increasing=True)
        parts: list[np.ndarray] = []
        groups = np.zeros(0, int)
        for monomial, depth in zip(monomials.T, _DEPTHS):
            count = min(int(np.sum(span.sizes > depth)), _MOST_COLUMNS)
            spectrum = np.tile(monomial / np.sqrt(np.mean(monomial**2)), 2).astype(np.float32)
            fields = span.fields[..., :count] * spectrum[:, None]
            if parts:
                fields = _beyond(parts[0], fields)
            parts.append(fields)
            groups = np.append(groups, groups.max(initial=-1) + 1 + _grouped(fields.shape[-1]))
        self.fields = np.concatenate(parts, axis=-1)
        """(N, 2L, K″) S."""
        self.groups = groups
        """(K″,) each column's."""
        self.powers = np.kron(np.eye(2), np.linalg.qr(monomials)[0])
        """(2L, 2L) columns: orthonormal polynomials of the wavelength, for the real and the imaginary part."""

    def first_field(self, level: np.ndarray) -> StaticField:
        """Zero. The prior has a third of the (N,) mean intensity in the span, and a two-hundredth outside."""
        powers = np.arange(len(self.powers) // 2)
        prior = StaticPrior(
            spanned=np.full(self.groups.max() + 1, 0.3 * level.sum() / len(self.groups)),
            remainder=0.0025 * level.mean() * _FALL_PER_POWER ** np.maximum(powers - 1, 0),
            scale=np.ones_like(level),
            loose=np.zeros_like(level),
        )
        return StaticField(np.zeros(self.fields.shape[:2]), np.zeros(len(self.groups)), prior)

    def variances(self, prior: StaticPrior) -> np.ndarray:
        """(K″,) of x."""
        return np.asarray(prior.spanned[self.groups])

    def remainder_covariance(self, prior: StaticPrior) -> np.ndarray:
        """(N, 2L, 2L) of r."""
        usual = self.powers * np.tile(prior.remainder, 2) @ self.powers.T
        return prior.scale[:, None, None] * usual + prior.loose[:, None, None] * np.eye(len(usual))

    def log_prior(self, static: StaticField) -> float:
        """Less a constant, at the likeliest division of s into x and r."""
        variances = self.variances(static.prior)
        precision = np.linalg.inv(self.remainder_covariance(static.prior))
        information = weighted_squares(self.fields, precision, np.float64) + np.diag(1 / variances)
        pull = np.einsum("nak,nab,nb->k", self.fields, precision, static.field, optimize=True)
        amounts = np.linalg.solve(information, pull)
        remainder = static.field - self.fields @ amounts
        return (
            -float(np.sum(amounts**2 / variances) + np.einsum("na,nab,nb->", remainder, precision, remainder))
            / 2
        )

    def learned_spanned(self, prior: StaticPrior, amounts: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """x's variances, moved by MacKay's fixed point, from its (K″,) estimates and their freedom."""
        known = np.maximum(np.bincount(self.groups, freedom), 0) + _INERTIA
        squares = np.bincount(self.groups, amounts**2) / prior.spanned + _INERTIA
        # MacKay's ratio falls short by the share of a group that the data decide.
        haste = np.minimum(np.bincount(self.groups) / known, _MOST_HASTE)
        return np.asarray(prior.spanned * np.clip((squares / known) ** haste, *_CHANGES))

    def learned_remainder(
        self,
        prior: StaticPrior,
        amounts: np.ndarray,
        pull: np.ndarray,
        information: np.ndarray,
        draws: np.ndarray,
    ) -> StaticPrior:
        """The prior, with r's part moved toward the likeliest.

        Takes x's estimate; the (N, 2L) evidence that it leaves for r; the (N, 2L, 2L) information on r, were x
        known; and (N, 2L, m) draws of what x's error does to that evidence.
        """
        tied = prior.loose == 0
        bands = len(prior.remainder)
        found = (prior.scale[tied] @ (pull[tied] @ self.powers) ** 2).reshape(2, bands).sum(axis=0)
        expected = (information - covariance_of(draws) / draws.shape[-1]) * prior.scale[:, None, None]
        expected = (self.powers.T @ expected[tied] @ self.powers).reshape(-1, 2, bands, 2, bands)
        # Fisher scoring, since MacKay's ratio creeps where the remainder is far below the noise.
        excess = found - np.einsum("nalal->l", expected)
        curvature = np.einsum("nalbl,nalbl->l", expected, expected)
        remainder = prior.remainder * np.clip(1 + 0.7 * ratio(excess, curvature * prior.remainder), *_CHANGES)

        # A variance far below the noise changes nothing, and could not grow back in time.
        unnoticed = ratio(1e-3, np.sqrt(curvature[0]))
        remainder[:2] = np.maximum(remainder[:2], np.minimum(unnoticed, prior.remainder[:2]))
        for power in range(2, bands):
            remainder[power] = min(remainder[power], _FALL_PER_POWER * remainder[power - 1])

        brightness = row_squares(expand(self.fields, amounts).astype(float)) + 2 * remainder.sum()
        scale = _EVEN_SHARE + (1 - _EVEN_SHARE) * ratio(brightness, brightness.mean())
        return StaticPrior(prior.spanned, remainder, scale, prior.loose + _lone_speckles(information, pull))


def _grouped(count: int) -> np.ndarray:
    """The group of each of so many columns. A vector and i times it go together."""
    groups = int(np.clip(count // _SMALLEST_GROUP, 1, _GROUPS))
    pairs = np.arange(count) // 2
    return 2 * pairs * groups // max(count, 1)


def _beyond(span: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Those pairs of (N, 2L, k) fields that an orthonormal span does not hold already."""
    first_of_pairs = np.ascontiguousarray(fields[..., ::2])
    inside = np.sum(project(span, first_of_pairs) ** 2, axis=0)
    whole = np.einsum("nak,nak->k", first_of_pairs, first_of_pairs)
    return fields[..., np.repeat(inside / whole < 1 - _NEW, 2)]


def _lone_speckles(information: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """(N,) their variance. The others' prior would shrink one, and what is left would look like a planet."""
    strengths, axes = np.linalg.eigh(information)
    strengths = np.maximum(strengths[:, -2:], 0)
    pull = np.einsum("nlk,nl->nk", axes[..., -2:], pull)
    squares = np.sum(ratio(pull**2, strengths), axis=1)
    dispersion = max(np.median(squares) / chi_square_threshold(0.5, 2), 1)
    lone = squares > dispersion * chi_square_threshold(_FALSE_SPECKLES, 2, len(squares))
    return np.where(lone, ratio(row_squares(pull), row_squares(strengths)), 0)
