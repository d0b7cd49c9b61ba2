import numpy as np
import pytest
from scipy.stats import multivariate_normal

from hcil_sim.core.actuator_modes import mode_variances, smooth_modes


@pytest.mark.parametrize("unit", [1, 1e-15])
def test_the_modes_hold_a_smooth_phase_whatever_the_actuators_order(unit):
    x, y = np.random.default_rng(0).permutation(np.mgrid[-0.5:0.5:20j, -0.5:0.5:20j].reshape(2, -1), axis=1)
    across, up = np.mgrid[3:8:0.5, -3:3:0.5].reshape(2, -1, 1)
    beam = np.exp(-4 * (x**2 + y**2)) * (np.arange(400) != 7)
    modes = smooth_modes(unit * beam * np.exp(2j * np.pi * (across * x + up * y)))
    assert modes.shape == (96, 400) and not modes[:, 7].any()
    assert np.average(modes[:12] ** 2, axis=1, weights=beam**2) == pytest.approx(1, abs=0.25)
    for phase, left in ((x + 3 * x * y, 0.1), (np.cos(7.0 * np.arange(400)), 1)):
        rest = np.linalg.lstsq((modes[:20] * beam).T, phase * beam, rcond=None)[1][0]
        assert left - 0.1 < np.sqrt(rest) / np.linalg.norm(phase * beam) < left


def test_the_prior_is_the_likeliest_of_the_dense_marginal():
    generator, numbers = np.random.default_rng(0), np.arange(1, 61)
    design = generator.standard_normal((90, 60))
    information, amounts, true = design.T @ design, np.array([1.0, 30.0]), np.outer([4, 0.1], numbers**-2.0)
    known = amounts[:, None, None] * information
    estimates = [
        generator.multivariate_normal(np.zeros(60), np.diag(variances) + np.linalg.inv(own))
        for variances, own in zip(true, known)
    ]
    found = mode_variances(information, amounts, np.einsum("rmn,rn->rm", known, estimates))

    def marginal(prior):
        parts = zip(estimates, prior, np.linalg.inv(known))
        return sum(multivariate_normal.logpdf(x, cov=np.diag(v) + noise) for x, v, noise in parts)

    others = (true, 1.5 * found, found / 1.5, found * (numbers / 6) ** 0.5, found * (numbers / 6) ** -0.5)
    assert marginal(found) > max(map(marginal, others)) - 0.2
