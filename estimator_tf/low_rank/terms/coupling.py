"""A coupling between neighbouring pixels, as charge trails, cross-talk and interpolated frames make.

It shows as a smear of the dither's speckles, on which the residuals are regressed. Undoing it keeps a source's
photons, and so their noise. That is why the errors never fall below the declared detector's, although
interpolation makes each pixel quieter. Where undoing it adds noise, the dispersion carries that into σ.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.inputs.wording import percent
from estimator_tf.low_rank.data.correction import Correction
from estimator_tf.low_rank.data.stencils import ALONG_AXES, COUPLINGS, Stencils
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.sampled import Sampled, sampled
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import square_root
from estimator_tf.low_rank.terms.term import Findings, Round, Settled, Term
from estimator_tf.record import Cause
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_CORRECT, TO_EXTEND, chi_square_threshold, threshold

_FIRST_LOOK = 2**16
_SAMPLES = 2**20
"""Most runs have no coupling, so the first look takes few, and only a hint is followed up."""
_HINT = 0.01
"""The chance of a needless second look, and of a needless further step."""
_WORTH = 0.01
"""Of a pixel's light. Less moves a source's flux by well under a hundredth."""
_AROUND = [
    (down, across) for down in range(-2, 3) for across in range(-2, 3) if 0 < abs(down) + abs(across) <= 2
]
_GAIN = [len(COUPLINGS)]
_OTHER_SMEARS = list(range(len(COUPLINGS) + 1, len(COUPLINGS) + 6))
"""The regressors after the couplings: a factor on the dither, and what the optics can do to its speckles."""


class Regression(NamedTuple):
    pull: np.ndarray
    information: np.ndarray

    def solution(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The amounts of those regressors, and their covariance."""
        covariance = np.linalg.pinv(self.information[np.ix_(chosen, chosen)], hermitian=True)
        return covariance @ self.pull[chosen], covariance

    def explained(self, chosen: list[int]) -> float:
        """χ²."""
        return float(self.solution(chosen)[0] @ self.pull[chosen])

    def best_beside(self, others: list[int]) -> tuple[int, float]:
        """The coupling that explains most beside those regressors, and its χ². Light is only ever passed on."""
        gains = np.zeros(len(COUPLINGS))
        for index in set(range(len(COUPLINGS))) - set(others):
            amounts, covariance = self.solution([index, *others])
            gains[index] = ratio(max(amounts[0], 0) ** 2, covariance[0, 0])
        return int(gains.argmax()), float(gains.max())


class PixelCoupling(Term[None]):
    def corrected(self, fit: Settled) -> Correction | None:
        stencils = self.observation.stencils
        if stencils is None:
            return None
        correction = fit.state.correction
        if correction.coupling.size:
            step = _step(self._regression(fit.sampled(fit.sound, _SAMPLES), stencils), correction.coupling)
            return None if step is None else correction._replace(coupling=correction.coupling + step)

        samples = fit.sampled(fit.sound, _FIRST_LOOK)
        step = _by_shared_noise(samples, stencils, fit.residuals.absorbed)
        _, hint = self._regression(samples, stencils).best_beside(_GAIN + _OTHER_SMEARS)
        if hint > threshold(_HINT) ** 2:
            samples = fit.sampled(fit.sound, _SAMPLES)
            regression = self._regression(samples, stencils)
            if _is_shown(regression) and not _is_the_jacobians_noise(samples, stencils, regression):
                # Smears of one width make nearly the same speckles. Shared noise says which neighbours it is.
                step = _step(regression, np.zeros(len(COUPLINGS)) if step is None else step)
        return correction._replace(coupling=step) if step is not None and step.sum() > _WORTH else None

    def _regression(self, samples: Sampled, stencils: Stencils) -> Regression:
        speckles = samples.speckles
        smears = [matrix @ speckles for matrix in stencils.couplings]
        regressors = np.array([*smears, speckles, *self._other_smears(speckles, stencils)])
        regressors -= samples.usual(regressors)
        pull = regressors.reshape(len(regressors), -1) @ samples.pull.ravel()
        whitened = (regressors * np.sqrt(samples.weight)).reshape(len(regressors), -1)
        return Regression(pull.astype(float), (whitened @ whitened.T).astype(float))

    def _other_smears(self, speckles: np.ndarray, stencils: Stencils) -> list[np.ndarray]:
        """A shift of the Jacobian's grid, an error of its wavelength, a band, and a gain that has a slope."""
        slopes = [first for first, _ in stencils.derivatives]
        offsets = (stencils.places - self.observation.history.sky.center).T[..., None].astype(np.float32)

        def stretched(images: np.ndarray) -> np.ndarray:
            return np.asarray(sum(offset * (slope @ images) for offset, slope in zip(offsets, slopes)))

        shifts = [slope @ speckles for slope in slopes]
        radius = np.sqrt(np.mean(offsets**2))
        stretch = stretched(speckles) / radius
        return [*shifts, stretch, stretched(stretch) / radius, np.hypot(*offsets) / radius * speckles]

    def conclude(self, now: Round, light: LightPosterior) -> tuple[LightPosterior, Findings]:
        observation = self.observation
        stencils = observation.stencils
        coupling = now.state.correction.coupling
        if stencils is None or not coupling.size:
            return light, Findings()
        used = np.flatnonzero(coupling).tolist()
        samples = sampled(observation, now.problem.passes, now.at, observation.survey.seen > 0, _SAMPLES)
        _, covariance = self._regression(samples, stencils).solution(used + _GAIN)
        # The contrast that a smear takes from the speckles, like that which the gain takes, passes for sky.
        by_gain = np.outer(observation.dither_intensity, observation.carriers.flux)
        changes = np.stack([*(stencils.couplings[index] @ light.mean for index in used), by_gain], axis=-1)
        share = coupling.sum()
        # What the couplings lack of the true smear is of second order, and has gone into the gain.
        lacking = np.clip(1 - now.state.gains.overall**2, 0, share**2)
        errors = np.concatenate([changes @ square_root(covariance), lacking * by_gain[..., None]], axis=-1)
        light = light.plus(Cause.INSTRUMENT, Linear(errors.astype(np.float32)))
        # The light that comes in from outside the dark hole is known only to about its own size.
        from_outside = sum(coupling[index] * (1 + stencils.couplings[index].diagonal()) for index in used)
        inflow = np.abs(from_outside) * observation.survey.levels[:, 0] / observation.carriers.flux[0]
        light = light.plus(Cause.INSTRUMENT, observation.smooth_light(inflow, observation.carriers.flux))
        said = (
            f"Neighbouring pixels are coupled: each passes about {percent(share)} of its light to "
            f"{COUPLINGS[coupling.argmax()].toward}. That was undone, and σ allows for it, but less well at "
            "the dark hole's edge. Charge trails, cross-talk and interpolated frames all do that. Give "
            "frames that were not resampled, if you have them."
        )
        return light, Findings({"calibration/pixel_coupling": np.array(share)}, mended=(said,))


def _step(regression: Regression, coupling: np.ndarray) -> np.ndarray | None:
    """Of those that are in use, and of one more if it shows; None if what is left may be chance."""
    used = np.flatnonzero(coupling).tolist()
    best, gain = regression.best_beside(used + _GAIN)
    if gain > threshold(TO_CORRECT, len(COUPLINGS)) ** 2:
        used.append(best)
    if regression.explained(used + _GAIN) - regression.explained(_GAIN) < chi_square_threshold(
        _HINT, len(used)
    ):
        return None
    step = np.zeros(len(COUPLINGS))
    step[used] = regression.solution(used + _GAIN)[0][:-1]
    return step


def _by_shared_noise(samples: Sampled, stencils: Stencils, absorbed: float) -> np.ndarray | None:
    """The couplings along columns and rows that make neighbours share their noise, if they do.

    That shows a slight interpolation long before the speckles do. Speckles that the model misses are shared
    too, but they make each pixel noisier, and a coupling makes it quieter by twice the correlations.
    """
    scores = ratio(samples.pull, np.sqrt(samples.weight))
    count = np.count_nonzero(samples.weight)
    variance = np.sum(scores**2) / count
    # A level that a whole frame shares is not the neighbours' doing.
    levels = ratio(samples.pull.sum(axis=0), samples.weight.sum(axis=0))
    scores = scores - levels * np.sqrt(samples.weight)
    step = np.zeros(len(COUPLINGS))
    for index, toward in ALONG_AXES.items():
        neighbours = stencils.neighbours(toward)
        products = scores[neighbours >= 0] * scores[neighbours[neighbours >= 0]]
        if products.sum() > threshold(TO_CORRECT, 2) * np.sqrt(np.sum(products**2)):
            step[index] = products.sum() / np.count_nonzero(products) / variance
    return step if step.any() and variance + absorbed < 1 - step.sum() else None


def _is_the_jacobians_noise(samples: Sampled, stencils: Stencils, regression: Regression) -> bool:
    """A measured Jacobian predicts speckles that are too rough, and a smear of those fits better too.

    But its noise in one pixel is unknown to the others. So the coupling is measured again with their speckles
    as instruments. A true one stays, and this one vanishes.
    """
    best, _ = regression.best_beside(_GAIN)
    as_fitted = regression.solution([best, *_GAIN])[0][0]
    speckles = samples.speckles
    roots = np.sqrt(samples.weight)

    def whitened(images: list[np.ndarray]) -> np.ndarray:
        stack = np.array(images)
        return np.reshape((stack - samples.usual(stack)) * roots, (len(stack), -1))

    regressors = whitened([stencils.couplings[best] @ speckles, speckles])
    instruments = whitened(
        [(near >= 0)[:, None] * speckles[near] for near in map(stencils.neighbours, _AROUND)]
    )
    overlaps = (regressors @ instruments.T).astype(float)
    readout = overlaps @ np.linalg.pinv((instruments @ instruments.T).astype(float), hermitian=True)
    pull = readout @ (instruments @ ratio(samples.pull, roots).ravel())
    amounts, covariance = Regression(pull, readout @ overlaps.T).solution([0, 1])
    return bool((amounts[0] - as_fitted) ** 2 - amounts[0] ** 2 > threshold(TO_EXTEND) ** 2 * covariance[0, 0])


def _is_shown(regression: Regression) -> bool:
    """Whether a coupling explains what the optics cannot, and on its own more than they do."""
    _, beyond_the_optics = regression.best_beside(_GAIN + _OTHER_SMEARS)
    best, _ = regression.best_beside(_GAIN)
    advantage = regression.explained([best, *_GAIN]) - regression.explained(_GAIN + _OTHER_SMEARS)
    return (
        beyond_the_optics > threshold(TO_CORRECT, len(COUPLINGS)) ** 2 and advantage > threshold(TO_EXTEND) ** 2
    )
