import numpy as np
import pytest

from hcil_sim.core.significance import chi_square_threshold, singular_threshold, threshold


def test_noise_passes_each_threshold_as_often_as_stated():
    noise = np.random.default_rng(0).standard_normal((4000, 30, 20))
    passed = [
        noise.max(axis=(1, 2)) > threshold(0.05, 600),
        np.sum(noise**2, axis=1).max(axis=1) > chi_square_threshold(0.05, 30, 20),
    ]
    assert np.mean(passed, axis=1) == pytest.approx([0.05, 0.05], abs=0.012)
    # The edge's formula is asymptotic, and errs on the safe side for a small table.
    assert 0.01 < np.mean(np.linalg.norm(noise, 2, axis=(1, 2)) > singular_threshold(0.05, 30, 20)) < 0.05
