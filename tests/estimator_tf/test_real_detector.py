import numpy as np
import pytest

from estimator_tf.inputs.cosmic_rays import find_hits
from synthetic import FRAMES, PIXELS, estimate, median_error, observe, slow

METHODS = ["adam", "newton", "low-rank", "ekf", "psf-subtraction"]


@pytest.mark.parametrize("method", [slow(METHODS[0]), *METHODS[1:]])
def test_gaps_dead_pixels_and_cosmic_rays_cost_little(tmp_path, method):
    clean, generator = {**observe(), "reference_intensity": np.full(PIXELS, 0.6)}, np.random.default_rng(0)
    counts, commands = clean["counts"].copy(), clean["commands"].copy()
    counts[generator.random(counts.shape) < 0.0005] += 400
    counts[generator.random(counts.shape) < 0.01] = np.nan
    dropped = generator.choice(FRAMES, 20, replace=False)
    counts[dropped] = commands[dropped[:3]] = counts[:, 7] = np.nan
    result = estimate(tmp_path, {**clean, "counts": counts, "commands": commands}, method)
    assert np.flatnonzero(np.isnan(result["incoherent"])).tolist() == [7]
    assert not result["converged"][7]
    assert result["cosmic_rays"].tolist() == np.sum(counts > 300, axis=0).tolist()
    assert "Warning" not in result["output"]
    usual = estimate(tmp_path, clean, method)["incoherent"]
    assert median_error(result["incoherent"], clean) < 1.15 * median_error(usual, clean)


@pytest.mark.parametrize("method", METHODS[:3])
def test_read_noise_with_negative_counts_adds_no_bias(tmp_path, method):
    data = observe()
    noisy = data["counts"] + np.random.default_rng(0).normal(0, 1.0, data["counts"].shape)
    result = estimate(tmp_path, {**data, "counts": noisy, "read_noise": 1.0}, method)
    assert "Warning" not in result["output"]
    assert abs(np.median(result["incoherent"] - estimate(tmp_path, data, method)["incoherent"])) < 0.03
    if method == "low-rank":
        assert np.std((result["incoherent"] - data["truth/incoherent"]) / result["sigma"]) == pytest.approx(
            1, abs=0.15
        )


def test_bright_speckles_and_strong_dither_are_not_cosmic_rays():
    generator = np.random.default_rng(0)
    dither = generator.normal(0, 3, (3000, 400)).view(complex)
    field = np.cumsum(generator.normal(0, 0.2, (3000, 400)), axis=0).view(complex)
    counts = generator.poisson(np.abs(field + dither) ** 2 + 0.3).astype(float)
    counts[[10, 11], 5] += 2000
    assert np.argwhere(find_hits(counts, dither, np.zeros(200))).tolist() == [[10, 5], [11, 5]]
