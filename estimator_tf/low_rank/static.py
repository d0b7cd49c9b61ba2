"""The step of what does not move: each pixel's light and static field, and the Jacobian's gain.

The static field is S x + ρ. S holds the span, and the span times the wavelength, and x has one
variance for each group of its columns. ρ is a remainder in each pixel, with one variance for each power.
The variances are learned by MacKay's fixed point.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from estimator_tf.low_rank.linalg import inverse_root, matrix_function
from estimator_tf.low_rank.observation import Observation
from hcil_sim.io.jacobian import Span, covariance_of, expand, project, weighted_gram

_CUTS = (0.0, 3e-3)
"""How deep the span, and the span times the wavelength, go. The counts cannot tell a higher power from
these, and it would bring in light that the dither does not see."""
_MOST_COLUMNS, _GROUPS, _LEAST_GROUP = 1200, 10, 12
_LARGEST_CHANGE, _MOST_HASTE = 4.0, 2.0
_FALL_PER_POWER = 0.1
"""A field is smooth in wavelength. The dither hardly sees its high powers, whose variance noise would set."""
_GAIN_STEP, _GAIN_VARIANCE = (-0.3, 0.4), 0.25
_INERTIA = 0.5
"""Degrees of freedom that back a variance as it stands, so that one which the data cannot see stays."""
_EVEN_SHARE = 0.25
_LEARNING_DRAWS = 24
_ROUNDING = 1e-5
"""Of the single-precision products, relative to the largest."""
_FALSE_ALARMS = 0.05
"""Pixels per run that noise alone frees from the prior."""


class StaticBasis(NamedTuple):
    fields: np.ndarray
    """(N, 2L, K') S."""
    groups: np.ndarray
    """(K',) each column's group."""
    powers: np.ndarray
    """(2L, 2L) columns: orthonormal polynomials of the wavelength, for the real and the imaginary part."""


class StaticPrior(NamedTuple):
    spanned: np.ndarray
    """Variance of x in each group."""
    remainder: np.ndarray
    """(L,) variance of ρ for each power."""
    scale: np.ndarray
    """(N,) factor on that variance. What the span misses of a speckle grows with the speckle."""
    loose: np.ndarray
    """(N,) further variance of ρ, in pixels whose field the rest cannot explain."""


def static_basis(span: Span, wavelengths: np.ndarray) -> StaticBasis:
    offsets = wavelengths - wavelengths.mean()
    monomials = np.vander(offsets / (np.abs(offsets).max() or 1), increasing=True)
    polynomials = np.linalg.qr(monomials)[0]
    parts, groups = [], [np.zeros(0, int)]
    for monomial, cut in zip((monomials / np.sqrt(np.mean(monomials**2, axis=0))).T, _CUTS):
        count = min(int(np.sum(span.sizes > cut)), _MOST_COLUMNS)
        parts.append(span.fields[..., :count] * np.tile(monomial, 2)[:, None].astype(np.float32))
        pieces = int(np.clip(count // _LEAST_GROUP, 1, _GROUPS))
        groups.append(groups[-1].max(initial=-1) + 1 + np.arange(count) // 2 * 2 * pieces // count)
    return StaticBasis(np.concatenate(parts, axis=-1), np.concatenate(groups), np.kron(np.eye(2), polynomials))


def first_prior(basis: StaticBasis, level: np.ndarray) -> StaticPrior:
    """A third of the (N,) mean intensity in the span, and a two-hundredth outside it."""
    bands = len(basis.powers) // 2
    spanned = np.full(basis.groups.max() + 1, 0.3 * level.sum() / len(basis.groups))
    return StaticPrior(
        spanned,
        0.0025 * level.mean() * _FALL_PER_POWER ** np.maximum(np.arange(bands) - 1, 0),
        1 + 0 * level,
        0 * level,
    )


def sure_part(observation: Observation, coefficients: np.ndarray) -> np.ndarray:
    """(N, 2L, 2L) maps from each pixel's moving field to one with its covariance above the slowest cosines.

    s is found by its beat with that field. But the drift's modes are fitted, so they shape the slow beat.
    """
    fields, root = observation.span.fields, np.sqrt(observation.weights[:, None], dtype=np.float32)
    rooted = coefficients * root
    slow = np.linalg.qr(observation.cosines * root)[0].T @ rooted
    whole = expand(fields, rooted.T @ rooted).astype(float) @ fields.swapaxes(1, 2)
    whole += (1e-6 * np.trace(whole, axis1=1, axis2=2) + 1e-30)[:, None, None] * np.eye(whole.shape[1])
    lower = np.linalg.cholesky(whole)
    shares = covariance_of(np.linalg.solve(lower, expand(fields, slow.T)))
    return (
        lower @ matrix_function(shares, lambda share: np.sqrt(np.clip(1 - share, 0, 1))) @ np.linalg.inv(lower)
    )


class StaticStep(NamedTuple):
    static: np.ndarray
    """(N, 2L) change of s."""
    gain: float
    """Relative change."""
    light: np.ndarray
    """(N, J) change of β."""
    toll: float
    """A bound on the rise of the prior's cost; see `fit`."""
    spanned: np.ndarray
    """(K',) the new x."""
    unexplained: np.ndarray
    """(N, 2L, 1) the evidence that is left for ρ."""


class StaticPosterior:
    """The Gauss-Newton system, given each pixel's (N, p, p) Fisher matrix of β, s and the gain."""

    def __init__(
        self, basis: StaticBasis, prior: StaticPrior, fisher: np.ndarray, sure: np.ndarray | None = None
    ) -> None:
        """With `sure`, from `sure_part`, only the field that the drift cannot mimic informs on s."""
        self._basis, self._prior, depth = basis, prior, len(basis.powers)
        terms = fisher.shape[1] - depth - 1
        own = fisher[:, :terms, :terms]
        ridge = 1e-7 * np.trace(own, axis1=1, axis2=2) + 1e-30
        self.light_covariance = np.linalg.inv(own + ridge[:, None, None] * np.eye(terms))
        """(N, J, J) of β, were the field known."""
        # Eliminate β and then ρ, which leaves each pixel's information on its S x and the gain.
        self._lever = self.light_covariance @ fisher[:, :terms, terms:]
        self._reduced = fisher[:, terms:, terms:] - fisher[:, terms:, :terms] @ self._lever
        if sure is not None:
            self._reduced[:, :-1] = sure @ self._reduced[:, :-1]
            self._reduced[..., :-1] = self._reduced[..., :-1] @ sure.swapaxes(1, 2)
        spread = basis.powers * np.tile(prior.remainder, 2) @ basis.powers.T
        self._spread = prior.scale[:, None, None] * spread + prior.loose[:, None, None] * np.eye(depth)
        kept = np.linalg.inv(np.eye(depth) + self._reduced[:, :-1, :-1] @ self._spread)
        self._remainder_covariance = self._spread @ kept
        self._through = self._reduced[..., :-1] @ self._remainder_covariance
        self._information = self._reduced - self._through @ self._reduced[:, :-1]
        self._root = self._factorize()

    def _factorize(self) -> np.ndarray:
        """The upper triangular root of the covariance of x and the gain."""
        fields, information = self._basis.fields, self._information
        gram, border = weighted_gram(fields, information[:, :-1, :-1]), project(fields, information[:, :-1, -1])
        corner = max(information[:, -1, -1].sum(), 0) * (1 + _ROUNDING) + 1 / _GAIN_VARIANCE
        matrix = np.block([[gram, border[:, None]], [border, corner]])
        matrix[np.diag_indices(len(gram))] += (
            1 / self._prior.spanned[self._basis.groups] + _ROUNDING * gram.max()
        )
        return inverse_root(matrix)

    def step(self, static: np.ndarray, gradient: np.ndarray) -> StaticStep:
        """From the (N, 2L) s and the cost's (N, p) gradient."""
        terms, root = self._lever.shape[1], self._root
        slope = gradient[:, terms:, None] - self._lever.swapaxes(1, 2) @ gradient[:, :terms, None]
        evidence = self._reduced[..., :-1] @ static[..., None] - slope
        seen = evidence - self._through @ evidence[:, :-1]
        shared = root @ (np.append(project(self._basis.fields, seen[:, :-1]), seen[:, -1].sum()) @ root)
        gain = float(np.clip(shared[-1], *_GAIN_STEP))
        spanned = shared[:-1] + root[:-1, -1] / root[-1, -1] * (gain - shared[-1])
        change = self._with_gain(spanned[:, None], np.array([gain]))
        unexplained = (seen - self._information @ change)[:, :-1]
        change[:, :-1] += self._spread @ unexplained - static[..., None]
        light = -(self.light_covariance @ gradient[:, :terms, None] + self._lever @ change)[..., 0]
        toll = -float(np.sum(((slope + self._reduced @ change) * change)[:, :-1]))
        return StaticStep(change[:, :-1, 0], gain, light, toll, spanned, unexplained)

    def _with_gain(self, spanned: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """(N, 2L + 1, k) fields of (K', k) x, each followed by its gain."""
        fields = expand(self._basis.fields, spanned)
        return np.concatenate([fields, np.broadcast_to(gains, (len(fields), 1, len(gains)))], axis=1)

    def _shared_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        draws = self._root @ generator.standard_normal((len(self._root), count))
        return self._with_gain(draws[:-1], draws[-1].astype(np.float32))

    @property
    def gain_variance(self) -> float:
        return float(self._root[-1, -1] ** 2)

    @property
    def freedom(self) -> np.ndarray:
        """(K',) how far the data rather than the prior decide each x."""
        return 1 - np.sum(self._root[:-1] ** 2, axis=1) / self._prior.spanned[self._basis.groups]

    def own_gains(self, static: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a gain of each pixel's own, with its β and s free: the (N,) evidence and information, and
        β's (N, J) slope.
        """
        terms, reduced = self._lever.shape[1], self._reduced
        loose = np.eye(static.shape[1]) / (np.mean(static**2) + self._prior.remainder[0] + 1e-30)
        follows = -np.linalg.solve(reduced[:, :-1, :-1] + loose, reduced[:, :-1, -1:])
        change = np.concatenate([follows, np.ones((len(static), 1, 1))], axis=1)
        light = -(self._lever @ change)[..., 0]
        evidence = -np.sum(gradient * np.column_stack([light, change[..., 0]]), axis=1)
        return evidence, (change.swapaxes(1, 2) @ reduced @ change).ravel(), light[:, :terms]

    def unseen(self, static: np.ndarray) -> np.ndarray:
        """(N,) intensity of the (N, 2L) s that the pixel's own counts could not have found: the span
        infers it.
        """
        information, axes = np.linalg.eigh(self._reduced[:, :-1, :-1])
        squares = np.einsum("nlk,nl->nk", axes, static) ** 2
        return np.sum(squares / (1 + np.maximum(information, 0) * squares.mean(axis=0)), axis=1)

    def errors(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the error of s, (N, 2L, count), and of what it and the gain's do to β, (N, J, count)."""
        draws = self._shared_draws(count, generator)
        values, vectors = np.linalg.eigh(self._remainder_covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).astype(np.float32)
        draws[:, :-1] -= self._through.swapaxes(1, 2).astype(np.float32) @ draws
        draws[:, :-1] += root @ generator.standard_normal(draws[:, :-1].shape, np.float32)
        return draws[:, :-1], -self._lever.astype(np.float32) @ draws

    def relearned(self, step: StaticStep, freedom: np.ndarray) -> StaticPrior:
        """The prior, moved toward its likeliest variances, given the (K',) `freedom` of each x."""
        prior, groups, powers = self._prior, self._basis.groups, self._basis.powers
        freedom = np.maximum(np.bincount(groups, freedom), 0) + _INERTIA
        ratio = (np.bincount(groups, step.spanned**2) / prior.spanned + _INERTIA) / freedom
        # MacKay's ratio falls short by the share of a group that the data decide.
        ratio **= np.minimum(np.bincount(groups) / freedom, _MOST_HASTE)
        draws = self._information[:, :-1] @ self._shared_draws(_LEARNING_DRAWS, np.random.default_rng(0))
        scatter = self._information[:, :-1, :-1] - covariance_of(draws) / _LEARNING_DRAWS
        tied = prior.loose == 0
        squares = (prior.scale[tied] @ (step.unexplained[tied, :, 0] @ powers) ** 2).reshape(2, -1).sum(axis=0)
        scatter *= prior.scale[:, None, None]
        scatter = (powers.T @ scatter[tied] @ powers).reshape(tied.sum(), *[2, len(squares)] * 2)
        # Fisher scoring, since MacKay's ratio creeps where the remainder is far below the noise.
        excess, bend = squares - np.einsum("nalal->l", scatter), np.einsum("nalbl,nalbl->l", scatter, scatter)
        bounds = (1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        remainder = prior.remainder * np.clip(1 + 0.7 * excess / (bend * prior.remainder + 1e-100), *bounds)
        # A variance far below the noise changes nothing, and could not grow back in time.
        remainder[:2] = np.maximum(
            remainder[:2], np.minimum(1e-3 / np.sqrt(bend[0] + 1e-30), prior.remainder[:2])
        )
        for power in range(2, len(remainder)):
            remainder[power] = min(remainder[power], _FALL_PER_POWER * remainder[power - 1])
        brightness = np.sum(expand(self._basis.fields, step.spanned) ** 2, axis=1, dtype=float)
        brightness += 2 * remainder.sum() + 1e-30
        scale = _EVEN_SHARE + (1 - _EVEN_SHARE) * brightness / brightness.mean()
        return StaticPrior(prior.spanned * np.clip(ratio, *bounds), remainder, scale, self._loosened(step))

    def _loosened(self, step: StaticStep) -> np.ndarray:
        """A lone bright speckle would be shrunk by the others' prior, and what is left look like a planet."""
        values, vectors = np.linalg.eigh(self._information[:, :-1, :-1])
        values, pull = values[:, -2:] + 1e-30, (vectors.swapaxes(1, 2) @ step.unexplained)[:, -2:, 0]
        squares, limit = np.sum(pull**2 / values, axis=1), chdtri(2, _FALSE_ALARMS / len(values))
        odd = squares > limit * max(np.median(squares) / chdtri(2, 0.5), 1)
        return self._prior.loose + odd * np.sum(pull**2, axis=1) / np.sum(values**2, axis=1)
