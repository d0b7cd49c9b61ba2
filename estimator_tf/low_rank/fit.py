"""The rounds of the joint fit.

A round steps the pixels' own unknowns, and then all that moves. Each step goes to the minimum of a quadratic
model under a freshly learned prior. There the prior's slope is minus the model's, and the prior is convex.
So that slope times the step, its `toll`, bounds the rise of the prior's cost. A step stands only if a pass
over the data shows that their cost fell by more than its toll, and is shortened until it does.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.calibration import Calibration, Extent
from estimator_tf.low_rank.drift import DriftStep, step_drift
from estimator_tf.low_rank.model import MovingSums, PixelSums
from estimator_tf.low_rank.modes import Structure
from estimator_tf.low_rank.observation import Observation
from estimator_tf.low_rank.passes import Passes
from estimator_tf.low_rank.phases import Phases
from estimator_tf.low_rank.settling import SETTLED_PIXEL, calm, rough_estimate, still
from estimator_tf.low_rank.state import State, Uncertainty, first_state, slow_part
from estimator_tf.low_rank.static import StaticPosterior, StaticPrior, first_prior, static_basis, sure_part
from estimator_tf.low_rank.wander import step_wander
from hcil_sim.io.jacobian import expand, turned

MOST_ROUNDS = 60
_CALM_TO_LEARN, _CALM_TO_FIX, _CALM_TO_FIX_PRIOR = 1, 5, 30
"""Calm rounds before the optional parts are tried, the drift keeps its number of modes, and the static
prior stays.
"""
_SHORTER, _MOST_TRIES, _ROUNDING = 0.5, 10, 1.0
_WORTH_CALIBRATING, _WORTH_TURNING = 0.1, 0.2
"""Of the photon noise: the intensity that the actuators' gains, and the changes of their phases, must add."""
_GAIN_MEMORY = 3
_LEAST_INFORMATION = 1e-9
"""On the field in one frame, where a dither gives about 1. Without any command there would be none."""
_SIGNIFICANT, _LEAST_TRUST = 5.0, 1e-4
_CALIBRATION_TESTS, _PHASE_TESTS = (2, 6, 12), (0, 3, 12)


class Progress(NamedTuple):
    """All that one round hands to the next."""

    state: State
    uncertainty: Uncertainty
    prior: StaticPrior
    estimate: np.ndarray
    """(N,) of the incoherent light, by which the next round's change is judged."""
    converged: np.ndarray
    """(N,) whether the pixel's last change was small."""
    structure: Structure = Structure()
    extent: Extent = Extent()
    wander_variance: float = 0.0
    rounds: int = 0
    calm_rounds: int = 0
    settled: bool = False
    length: float = 1.0
    """The share of the drift's next step to try first."""
    taken: float = 1.0
    """The share of the drift's last step that stood."""
    followed: bool = False
    """Whether the drift has had a step since samples were last left out."""


class _Step(NamedTuple):
    changes: dict[str, np.ndarray]
    """Of the state's fields."""
    toll: float
    learned: Progress
    """With the state before the step."""

    def joined(self, changes: dict[str, np.ndarray], toll: float, **learned: Any) -> "_Step":
        summed = {name: change + self.changes.get(name, 0) for name, change in changes.items()}
        return _Step(self.changes | summed, self.toll + toll, self.learned._replace(**learned))


class JointFit:
    """Call `advance` until the progress has `settled`."""

    sums: PixelSums
    _moving: MovingSums | None

    def __init__(self, observation: Observation, passes: Passes, progress: Progress | None = None) -> None:
        self.observation, self.passes = observation, passes
        self.calibration = Calibration(observation)
        self.phases = Phases(observation)
        self.basis = static_basis(observation.whole_span, observation.history.wavelengths)
        self.restart(progress)

    def restart(self, progress: Progress | None) -> None:
        """Go on from `progress`, or from the beginning."""
        if progress is None:
            state, frames = (
                first_state(self.observation, self.calibration.size),
                self.observation.history.frames,
            )
            known = Uncertainty(
                0 * self.observation.dither, np.ones(frames, np.float32), 0.0, np.ones(len(state.static))
            )
            level = self.observation.level
            progress = Progress(state, known, first_prior(self.basis, level), level, level < 0)
        self.progress, self.stalled = progress, False
        self._measure(moving=progress.settled)
        if not _finite(self.sums, self._moving):
            raise too_large(self.observation)
        if not progress.rounds:
            trust = self._trust()
            self.progress = progress._replace(uncertainty=progress.uncertainty._replace(trust=trust))
            self.sums = _trusted(self.sums, trust / progress.uncertainty.trust)
        if progress.settled:  # No round will follow, so the posteriors that a round leaves are made here.
            self._pixel_step(), self._moving_step()

    def advance(self) -> None:
        """One round. The last may end after the pixels' step, since the drift's reaches β only in the next."""
        parts = _parts(self.progress)
        pixels_moved = self._take(self._pixel_step(), 1.0, moving=True)[0]
        if self.progress.followed and (judged := self._judged()).settled:
            self.progress = judged._replace(rounds=judged.rounds + 1)
            if not hasattr(self, "drift_fit"):  # The run was resumed for this round.
                self._moving_step()
            return
        step, curvature = self._moving_step()
        length, fall = self._take(step, self.progress.length, moving=False)
        taken = length or 1.0
        if length:
            # The parabola through the bound's slope and its fall says how long the step should have been.
            promise = length * curvature
            length = float(np.clip(length * promise / max(2 * (promise - fall), 1e-30), length / 2, 1))
        self.stalled, now = not (pixels_moved or length), self.progress
        self.progress = now._replace(rounds=now.rounds + 1, length=length or 1.0, followed=True)
        self.progress = self._judged(parts)._replace(taken=taken)

    def _measure(self, moving: bool) -> None:
        now = self.progress
        self.sums, self._moving = self.passes.measure(now.state, now.uncertainty, now.uncertainty, moving)

    def _moving_sums(self) -> MovingSums:
        if self._moving is None:
            self._measure(moving=True)
        assert self._moving is not None
        return self._moving

    def drift_gradient(self) -> np.ndarray:
        """(T, K') the cost's. Once settled, the last step's prediction serves, unless it was calibrating."""
        if self.progress.settled and not any(self.progress.extent):
            return self._rest()
        return self._moving_sums().by_coefficients[:, : self.progress.state.drift.shape[1]] / self.dispersion

    @property
    def light(self) -> np.ndarray:
        """(N, J) β."""
        return self.passes.light(self.progress.state, self.progress.uncertainty)

    @property
    def dispersion(self) -> float:
        """The residuals' variance over the detector's, and at least 1. All information is divided by it."""
        return max(float(self.sums.misfit.sum() / self.sums.samples.sum()), 1.0)

    def _trust(self) -> np.ndarray:
        """(N,) less for the pixels that fit clearly worse than the median one, so that they mislead no
        others.
        """
        samples, usable = np.maximum(self.sums.samples, 1), self.sums.samples > 0
        misfit = self.sums.misfit / (samples * self.progress.uncertainty.trust)
        detector = self.observation.history.detector
        photons = np.median(self.observation.history.conditions.exposure) * self.observation.level
        # Rare counts have large squares: ones in faint light, and zeros among thresholded reads in
        # bright light.
        rare = detector.excess_noise / photons + np.expm1(
            np.minimum(3 * photons / (detector.counting_reads or np.inf), 20)
        )
        scatter = np.sqrt((2 + 3 * rare) / samples)
        allowed = max(np.median(misfit[usable]), 1) * (1 + _SIGNIFICANT * scatter)
        return np.clip(allowed / np.maximum(misfit, 1e-9), _LEAST_TRUST, 1)

    def _take(self, step: _Step, length: float, moving: bool) -> tuple[float, float]:
        """The length at which the step stood, or 0, and how far the objective fell at least."""
        before, dispersion = self.progress, self.dispersion
        for _ in range(_MOST_TRIES):
            state = before.state.moved(step.changes, length)
            uncertainty = before.uncertainty.toward(step.learned.uncertainty, length)
            sums, slopes = self.passes.measure(state, uncertainty, before.uncertainty, moving)
            fall = (
                before.uncertainty.trust @ (self.sums.cost - sums.earlier_cost) / dispersion
                - length * step.toll
            )
            if fall > -_ROUNDING and _finite(sums, slopes):
                self.progress = step.learned._replace(state=state, uncertainty=uncertainty)
                self.sums, self._moving = sums, slopes
                return length, fall
            length *= _SHORTER
        return 0.0, 0.0

    def _judged(self, parts: tuple[bool, ...] | None = None) -> Progress:
        """Settled if β no longer moves and the model has taken on nothing new.

        `parts` are those that the round began with, once it has ended.
        """
        light, errors = rough_estimate(self.observation, self.posterior, self.light)
        now, usable = self.progress, self.observation.usable
        moves, calm_rounds = (light - now.estimate) / errors, now.calm_rounds
        if parts:
            calm_rounds = calm_rounds + calm(moves[usable]) if parts == _parts(now) else _CALM_TO_LEARN
        return now._replace(
            estimate=light,
            calm_rounds=calm_rounds,
            settled=calm_rounds > _CALM_TO_LEARN + 1 and still(moves[usable], now.taken),
            converged=np.abs(moves) < SETTLED_PIXEL,
        )

    def sure_posterior(self) -> StaticPosterior:
        """The one to take errors from. It would make steps too long."""
        sure = sure_part(self.observation, self.progress.state.coefficients)
        return StaticPosterior(self.basis, self.progress.prior, self.sums.fisher / self.dispersion, sure)

    def _pixel_step(self) -> _Step:
        now, sums, flux, dispersion = self.progress, self.sums, self.observation.terms.flux, self.dispersion
        state, fisher, terms = now.state, sums.fisher / dispersion, len(flux)
        # Averaging over P bends the cost in s as a dither of that covariance would.
        starlight = np.einsum("j,njk,k->n", flux, fisher[:, :terms, :terms], flux)
        fisher[:, terms:-1, terms:-1] += 4 * starlight[:, None, None] * now.uncertainty.covariance
        gradient, blurring = sums.by_pixel / dispersion, now.uncertainty.walking * sums.blurring / dispersion
        gradient[:, -1] += blurring
        self.posterior = StaticPosterior(self.basis, now.prior, fisher)
        found = self.posterior.step(state.static, gradient)
        brightening = 2 * np.sum(state.static * found.static, axis=1)
        changes = {
            name: found.gain * getattr(state, name)
            for name in ("coefficients", "drift", "wander", "turned", "gain")
        }
        changes |= {"static": found.static, "intensity": found.light + np.outer(brightening, flux)}
        toll = found.toll + found.gain * blurring.sum()
        prior = now.prior
        if now.rounds > 1 and now.calm_rounds < _CALM_TO_FIX_PRIOR:
            # In one wavelength the dither sees all of s, and the slow field adds little.
            judge = self.sure_posterior() if self.observation.history.bands > 1 else self.posterior
            prior = self.posterior.relearned(found, judge.freedom)
        return _Step(
            changes, toll, now._replace(prior=prior, uncertainty=now.uncertainty._replace(trust=self._trust()))
        )

    def _moving_step(self) -> tuple[_Step, float]:
        """The step, and the quadratic model's curvature along it."""
        now, sums, dispersion = self.progress, self._moving_sums(), self.dispersion
        size, terms, weights = now.state.drift.shape[1], now.state.intensity.shape[1], sums.information + 1e-30
        fisher = self.sums.fisher[:, terms:-1, terms:-1] / (dispersion * len(weights))
        fisher += _LEAST_INFORMATION * np.eye(fisher.shape[1])
        drift = step_drift(
            self.observation.drift_span,
            now.state.drift,
            sums.by_coefficients[:, :size] / dispersion,
            fisher,
            weights / weights.mean(dtype=float),
            now.structure,
            now.calm_rounds >= _CALM_TO_FIX,
        )
        uncertainty = Uncertainty(drift.covariance, drift.scale, drift.walking, now.uncertainty.trust)
        changes = {"drift": drift.change, "coefficients": self._widened(drift.change)}
        step = _Step(changes, drift.toll, now._replace(uncertainty=uncertainty, structure=drift.structure))
        self.drift_fit, self._rest = drift.fit, drift.rest
        if now.calm_rounds >= _CALM_TO_LEARN:
            step = self._with_calibration(self._with_wander(step, fisher), drift)
        step = self._with_phases(step, drift)
        # The field cannot be less certain than its pixel is bright.
        learned = step.learned.uncertainty
        excess = np.trace(learned.covariance, axis1=1, axis2=2) / (self.observation.level / 2)
        learned = learned._replace(covariance=learned.covariance / np.maximum(excess, 1)[:, None, None])
        return step.joined({}, 0.0, uncertainty=learned), drift.curvature

    def _widened(self, drift: np.ndarray) -> np.ndarray:
        missing = len(self.observation.span.sizes) - drift.shape[1]
        return np.pad(drift, ((0, 0), (0, missing))) if missing else drift

    def _with_wander(self, step: _Step, fisher: np.ndarray) -> _Step:
        observation, now, uncertainty = self.observation, self.progress, step.learned.uncertainty
        slow = step.changes["drift"].T @ (observation.cosines * observation.weights[:, None].astype(np.float32))
        gradient = self._moving_sums().by_wander / self.dispersion + fisher @ expand(
            observation.drift_span.fields, slow
        )
        wander = step_wander(now.state.wander, gradient, fisher, len(observation.weights), now.wander_variance)
        return step.joined(
            {"wander": wander.change},
            wander.toll,
            uncertainty=uncertainty._replace(covariance=uncertainty.covariance + wander.covariance),
            wander_variance=wander.step_variance,
        )

    def _least_variance(self, worth: float) -> float:
        """That of a relative error of the dither's field whose light is `worth` times the photon noise."""
        noise = np.sqrt(np.median(self.posterior.light_covariance[self.observation.usable, 0, 0]))
        dither = self.progress.state.gain**2 * np.trace(self.observation.dither.mean(axis=0))
        return float(worth * noise / (dither + 1e-30))

    def _with_phases(self, step: _Step, drift: DriftStep) -> _Step:
        now, state = self.progress, self.progress.state
        if not (state.phases.size or now.rounds in _PHASE_TESTS):
            return step
        response = np.float32(state.gain) * self.calibration.response(state.calibration)
        found = self.phases.step(
            response,
            state.phases,
            state.turned,
            drift.rest(),
            drift.fit.information,
            self._least_variance(_WORTH_TURNING),
        )
        if found is None:
            return step
        if not state.phases.size:
            state = state._replace(phases=0 * found.change, turned=0 * found.field)
            self.progress = now._replace(state=state)
        changes = {"phases": found.change, "turned": found.field, "coefficients": self._widened(found.field)}
        return step.joined(changes, found.toll)

    def _with_calibration(self, step: _Step, drift: DriftStep) -> _Step:
        """The test for errors costs as much as a pass, so it is made only in some rounds."""
        observation, now, calibration = self.observation, self.progress, self.calibration
        if not observation.dither.any() or not (any(now.extent) or now.calm_rounds in _CALIBRATION_TESTS):
            return step
        values, gain = now.state.calibration, float(now.state.gain)
        evidence = calibration.evidence(now.state, drift.rest(), drift.fit.information)
        extent = calibration.extent(evidence, values, now.extent, self._least_variance(_WORTH_CALIBRATING))
        if not any(extent):
            return step
        change, toll, extent = calibration.step(evidence, values, extent)
        moved = observation.coefficients(
            gain * (calibration.response(values + change) - calibration.response(values))
        )
        moved -= (observation.weights @ moved / len(moved)).astype(np.float32)
        # The drift has so far stood in for the slow part of this change.
        slow = -slow_part(moved[:, : now.state.drift.shape[1]], observation.weights, _GAIN_MEMORY)
        seen, changes = moved[:, : slow.shape[1]] + slow, {"calibration": change}
        if extent.mirrors:
            phases, turn = (
                np.tensordot(change[calibration.actuators :], part, 1) for part in calibration.turns[:2]
            )
            unseen = now.state.coefficients @ turn[: slow.shape[1]].T.astype(np.float32)
            residual = slow_part(unseen, observation.weights, _GAIN_MEMORY)
            slow, seen = slow + residual, seen - (unseen - residual)
            changes["static"] = turned(now.state.static, phases)
            gradient = self.sums.by_pixel[:, now.state.intensity.shape[1] : -1] / self.dispersion
            toll -= np.vdot(gradient, changes["static"])
        slow -= drift.fit.follow(seen)
        changes |= {"coefficients": moved + self._widened(slow), "drift": slow}
        return step.joined(changes, toll, extent=extent)


def too_large(observation: Observation) -> Exception:
    return observation.history.fault(
        "its counts or fields are too large to fit",
        "If the loop ran away, use the frames before that (--frames).",
    )


def _finite(sums: PixelSums, moving: MovingSums | None) -> bool:
    """Single precision must also hold the products that a step takes of them."""
    return all(part.min() > -1e18 and part.max() < 1e18 for part in (sums.cost, sums.fisher, *(moving or ())))


def _trusted(sums: PixelSums, factors: np.ndarray) -> PixelSums:
    """The sums, had each pixel's trust been that many times as large."""
    weighed = ("misfit", "blurring", "by_pixel", "fisher")
    return sums._replace(**{name: (factors * getattr(sums, name).T).T for name in weighed})


def _parts(progress: Progress) -> tuple[bool, ...]:
    """Which of the model's optional parts are in use."""
    return tuple(map(bool, (*progress.extent, progress.wander_variance, progress.state.phases.size)))
