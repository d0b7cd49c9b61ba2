"""The step of all that is steady in a pixel: the light, the static field, the gains, and the drift's offset.

In the polish the slow drift joins them. It is one Gauss-Newton step, through the Schur complement of the
unknowns that pixels share.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.field import offset, slow_drift
from estimator_tf.low_rank.field.static import StaticBasis
from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.state import ReferenceOffset, State, StaticField, Step
from estimator_tf.low_rank.numerics.complement import Shared, factored
from estimator_tf.low_rank.numerics.elimination import Elimination, eliminate
from estimator_tf.low_rank.numerics.kept import Kept
from estimator_tf.low_rank.numerics.linalg import quadratic_forms
from estimator_tf.low_rank.numerics.schur import Schur, Solution
from estimator_tf.low_rank.numerics.walks import offset_readout
from hcil_sim.core.jacobian import expand

_GAIN_STEP = (-0.3, 0.4)
_GAIN_DAMPING_VARIANCE = 0.25
"""The overall gain has no prior. These two keep its relative step within the range of its linear model."""
_INFORMATION_MOVED = 0.25
"""In a pixel. Steps are exact whatever this is, and the priors are learned a little less well."""
_COSTLY_UNKNOWNS = 2000
"""The Gram matrix of so many costs as much as a pass. That of fewer is made again sooner, in proportion."""
_STEADY_TO_FIX = 30
"""Rounds after which the static field's prior stays."""


class PixelPosterior(NamedTuple):
    """The shared unknowns are the offset, the slow drift, the gain and the static field, in that order.

    So the static field's error needs only the last columns of the triangular root.
    """

    at: Measured
    schur: Schur
    gram: Kept
    """To keep for the next."""

    @property
    def blocks(self) -> Elimination:
        return self.schur.blocks

    @property
    def offset_columns(self) -> slice:
        return self.schur.columns[0]

    @property
    def slow_columns(self) -> list[slice]:
        return self.schur.columns[-2 - self.at.layout.slow_count : -2]

    @property
    def gain_column(self) -> int:
        return int(self.schur.columns[-2].start)

    @property
    def static_columns(self) -> slice:
        return self.schur.columns[-1]

    @property
    def gain_variance(self) -> float:
        """Relative, of the overall gain."""
        return float(np.sum(self.schur.root[self.gain_column] ** 2))

    @property
    def photon_variance(self) -> np.ndarray:
        """(N,) of the first view's light, were the field known."""
        return self.blocks.free_covariance[:, 0, 0]


def eliminated(observation: Observation, basis: StaticBasis, at: Measured) -> Elimination:
    """Each pixel's information, with its light and its own parts eliminated."""
    state = at.state
    layout = at.layout
    fisher = at.fisher / at.dispersion
    # Averaging over P bends the cost in s as a dither of that covariance would.
    flux = np.broadcast_to(observation.carriers.flux, state.light.shape)
    on_starlight = quadratic_forms(fisher[:, layout.light, layout.light], flux)
    fisher[:, layout.static, layout.static] += 4 * on_starlight[:, None, None] * state.spread.covariance

    own_prior = np.zeros((len(fisher), layout.gain + 1, layout.gain + 1))
    own_prior[:, layout.static, layout.static] = basis.remainder_covariance(state.static.prior)
    own_prior[:, layout.gain, layout.gain] = state.gains.pixel_variance
    return eliminate(fisher, layout.light_count, own_prior)


def pixel_posterior(observation: Observation, basis: StaticBasis, at: Measured) -> PixelPosterior:
    state = at.state
    layout = at.layout
    drift_fields = observation.drift_span.fields
    parts = []
    if layout.has_offset:
        root = offset.prior_root(state.drift.offset.prior)
        parts.append(Shared(layout.offset, drift_fields, np.ones(len(root)), mixing=root))
    for index, variances in enumerate(state.drift.slow.variances):
        parts.append(Shared(layout.slow(index), drift_fields, variances))
    everywhere = np.ones((len(drift_fields), 1, 1), np.float32)
    gain_rows = slice(layout.gain, layout.gain + 1)
    parts.append(Shared(gain_rows, everywhere, np.array([_GAIN_DAMPING_VARIANCE]), _GAIN_STEP))
    parts.append(Shared(layout.static, basis.fields, basis.variances(state.static.prior)))

    blocks = eliminated(observation, basis, at)
    unknowns = sum(len(part.variances) for part in parts)
    tolerance = _INFORMATION_MOVED * min(unknowns / _COSTLY_UNKNOWNS, 1)
    root, gram = factored(parts, blocks.information, state.products.gram, tolerance)
    return PixelPosterior(at, Schur(blocks, parts, root), gram)


def solve_pixels(observation: Observation, posterior: PixelPosterior) -> Solution:
    at = posterior.at
    state = at.state
    layout = at.layout
    drift_fields = observation.drift_span.fields
    values = np.zeros((len(drift_fields), layout.field_count))
    guess = np.zeros(len(posterior.schur.root))
    values[:, layout.static] = state.static.field
    guess[posterior.static_columns] = state.static.amounts
    values[:, layout.gain] = state.gains.by_pixel
    for index, amounts in enumerate(state.drift.slow.amounts):
        values[:, layout.slow(index)] = expand(drift_fields, amounts)
        guess[posterior.slow_columns[index]] = amounts
    if layout.has_offset:
        values[:, layout.offset] = expand(drift_fields, state.drift.offset.deviation)
    return posterior.schur.solve(values, at.gradient, guess)


def pixel_step(
    observation: Observation, basis: StaticBasis, posterior: PixelPosterior, solution: Solution
) -> Step:
    """The counts fix the whole light, so each part adds to it only what its linear model does."""
    state = posterior.at.state
    layout = posterior.at.layout
    brightening = 2 * (state.static.field * solution.change[:, layout.static]) @ observation.carriers.star.T
    target = state._replace(
        light=state.light + solution.free + brightening,
        static=_new_static(basis, posterior, solution),
        products=state.products._replace(gram=posterior.gram),
    )
    target = _with_gains(target, posterior, solution)
    if layout.slow_count:
        target = _with_slow_drift(observation, target, posterior, solution)
    if layout.has_offset:
        target = _with_offset(observation, target, posterior, solution)

    # The overall gain's damping is no prior, so its row counts only by the pixels' own gains.
    prior_rise = np.delete(solution.prior_rise, layout.gain).sum()
    if state.gains.pixel_variance:
        by_pixel = target.gains.by_pixel
        prior_rise += by_pixel @ (by_pixel - state.gains.by_pixel) / state.gains.pixel_variance
    return Step(target, float(prior_rise))


def _new_static(basis: StaticBasis, posterior: PixelPosterior, solution: Solution) -> StaticField:
    state = posterior.at.state
    rows = posterior.at.layout.static
    amounts = solution.shared[posterior.static_columns]
    prior = state.static.prior
    # In the first round the drift is too poorly known to learn from.
    if state.progress.rounds and state.progress.steady_rounds < _STEADY_TO_FIX:
        information = posterior.blocks.information[:, rows]
        draws = information @ posterior.schur.shared_draws
        spanned = basis.learned_spanned(prior, amounts, posterior.schur.freedom[posterior.static_columns])
        prior = basis.learned_remainder(
            prior, amounts, solution.own_pull[:, rows], information[..., rows], draws
        )
        prior = prior._replace(spanned=spanned)
    return StaticField(state.static.field + solution.change[:, rows], amounts, prior)


def _with_gains(target: State, posterior: PixelPosterior, solution: Solution) -> State:
    overall_change = float(solution.shared[posterior.gain_column])
    gains = target.gains
    if gains.pixel_variance:
        own_change = solution.change[:, posterior.at.layout.gain] - overall_change
        gains = gains._replace(by_pixel=gains.by_pixel + own_change)
    return target._replace(gains=gains).scaled(1 + overall_change)


def _with_slow_drift(
    observation: Observation, target: State, posterior: PixelPosterior, solution: Solution
) -> State:
    layout = posterior.at.layout
    amounts = np.array([solution.shared[columns] for columns in posterior.slow_columns])
    freedom = np.array([posterior.schur.freedom[columns] for columns in posterior.slow_columns])
    change = amounts - posterior.at.state.drift.slow.amounts
    slow = slow_drift.learned(observation, target.drift, target.drift.slow.amounts + change, freedom)
    target = target.moved(drift=slow_drift.slow_functions(observation) @ change.astype(np.float32))

    moves = np.stack([solution.change[:, layout.slow(index)] for index in range(len(change))], axis=-1)
    squares = np.sum(moves @ slow_drift.slow_products(observation) * moves, axis=-1)
    light = target.light - squares @ observation.carriers.target_star.T
    return target._replace(light=light, drift=target.drift._replace(slow=slow))


def _with_offset(
    observation: Observation, target: State, posterior: PixelPosterior, solution: Solution
) -> State:
    state = posterior.at.state
    carriers = observation.carriers
    part = posterior.schur.parts[0]
    assert part.mixing is not None
    amounts = solution.shared[posterior.offset_columns]
    errors = posterior.schur.root[posterior.offset_columns]
    prior = offset.learned_prior(state.drift.offset.prior, part.mixing, amounts, errors)
    deviation = part.unmixed(amounts).astype(float)
    change = (deviation - state.drift.offset.deviation).astype(np.float32)
    target = target.moved(drift=np.outer(observation.on_reference, change))

    readout = offset_readout(observation.frame_weights, observation.on_reference)
    jump = expand(part.fields, readout @ (target.drift.coefficients - state.drift.coefficients))
    squares = jump * (jump + 2 * solution.change[:, posterior.at.layout.static])
    light = target.light - squares @ (carriers.star - carriers.target_star).T
    return target._replace(light=light, drift=target.drift._replace(offset=ReferenceOffset(deviation, prior)))
