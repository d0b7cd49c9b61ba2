"""A readout that changes from frame to frame, and what a camera does to the counts unasked."""

import numpy as np
import pytest
from scipy import ndimage

import estimator_tf
import hcil_sim
from estimator_tf.low_rank.data.correction import Correction
from estimator_tf.low_rank.data.stencils import COUPLINGS, Stencils
from synthetic import BRIGHT, DARK, MASK, images, observe, pulls, slow


def judged(data, **changes):
    result = estimator_tf.fit(data | changes)
    assert np.mean(np.abs(pulls(result, data)) < 1.96) > 0.88
    return result


def padded(data):
    """(T, H, W) with the nearest pixel's counts outside the dark hole."""
    mask = data["mask"] != 0
    rows, columns = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    return images(data["counts"], mask)[:, rows, columns]


def mixed_readout(data, generator):
    """Analog frames at a low gain, and then counted ones of two lengths, all with a charge per read."""
    counted = np.arange(len(data["counts"])) >= 200
    exposure = np.where(counted, np.resize([0.2, 0.6], len(counted)), 1.0)
    efficiency = np.where(counted, 0.8, 1.0)
    light = data["truth/speckle_intensity"] + data["truth/incoherent"]
    electrons = generator.poisson(efficiency[:, None] * (exposure[:, None] * light + 0.15))
    analog = generator.gamma(electrons, 1.0) + generator.normal(0, 0.5, electrons.shape)
    return {
        "counts": np.where(counted[:, None], electrons > 0, analog),
        "exposure": exposure,
        "detector/charge": 0.15,
        "readout/counting_reads": counted,
        "readout/efficiency": efficiency,
        "readout/excess_noise": 2.0 - counted,
        "readout/read_noise": 0.5 * ~counted,
    }


def test_analog_and_counted_frames_with_a_charge_give_an_unbiased_sky():
    data = observe()
    readout = mixed_readout(data, np.random.default_rng(0))
    result = judged(data, **readout)
    assert abs(np.mean(pulls(result, data))) < 0.25 and result.warnings == []
    assert np.mean(pulls(estimator_tf.fit(data | readout | {"detector/charge": None}), data)) > 1.5


def test_a_fake_planet_passes_through_each_frames_readout():
    data = observe()
    data |= mixed_readout(data, np.random.default_rng(0))
    faked = estimator_tf.inject(data, 0, 0, 2.0, seed=0)
    assert np.isin(faked["counts"][200:], (0, 1)).all()
    assert (faked["counts"][:200] - data["counts"][:200]).mean(axis=0).max() == pytest.approx(2, rel=0.25)


def test_a_recorder_keeps_each_frames_readout(tmp_path):
    data = observe(frames=50)
    with hcil_sim.Recorder(tmp_path / "night.h5", jacobian=data["jacobian"], dark_current=DARK) as night:
        night.append(data["counts"][0], data["commands"][0], **{"readout/counting_reads": 0})
        with pytest.raises(hcil_sim.InputError, match="counting_reads allows 0 to 1"):
            night.append(data["counts"][1], data["commands"][1], **{"readout/counting_reads": 1})
        night.append(data["counts"][1] > 0, data["commands"][1], **{"readout/counting_reads": 1})
        assert night.frames == 2


@pytest.mark.parametrize(
    "datasets, said",
    [
        ({"readout/efficiency": np.zeros(50)}, "'readout/efficiency' is 0 in frame 0"),
        ({"readout/read_noise": np.ones(50), "read_noise": 1}, "takes the place of 'read_noise'"),
        ({"readout/counting_reads": np.arange(50) > 9}, "counting_reads allows 0 to 1"),
        ({"detector/charge": -1}, "is negative"),
    ],
)
def test_a_readout_that_cannot_be_is_refused(datasets, said):
    with pytest.raises(hcil_sim.InputError, match=said):
        estimator_tf.fit(observe(frames=50) | datasets)


def test_the_stencils_are_the_derivatives_and_the_convolution_that_they_stand_for():
    stencils = Stencils(MASK)
    rows, columns = stencils.places.T
    slope, curvature = stencils.derivatives[1]
    wide = np.bincount(rows)[rows] >= 3
    np.testing.assert_allclose((slope @ (rows * columns**2))[wide], (2 * rows * columns)[wide], rtol=1e-4)
    np.testing.assert_allclose((curvature @ (rows * columns**2))[wide], 2 * rows[wide], atol=0.01)

    point = (rows == 8) & (columns == 10)
    trail = next(index for index, each in enumerate(COUPLINGS) if "higher columns" in each.toward)
    moved = images((stencils.couplings[trail] @ point)[None], MASK)[0]
    assert moved[8, 10] == pytest.approx(-1) and moved[8, 11:].sum() == pytest.approx(1)
    assert moved[8, 11] / moved[8, 12] == pytest.approx(np.e)


def test_a_correction_undoes_what_it_describes():
    stencils = Stencils(np.ones((20, 20), bool))
    rows, columns = np.indices((20, 20))

    def spot(row, column):
        return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 12)

    kernel = np.array([[0, 0.025, 0], [0.025, 0.9, 0.025], [0, 0.025, 0]])
    counts = 1.3 * ndimage.convolve(spot(10.3, 8.8), kernel).reshape(1, -1) + 1.3 * 0.4
    coupling = 0.1 * np.eye(len(COUPLINGS))[0]
    correction = Correction(np.array([0.4]), 1.3, coupling, np.array([[0.3, -0.2, 0, 0]]))
    np.testing.assert_allclose(
        correction.undone(counts, slice(1), stencils), spot(10, 9).reshape(1, -1), atol=0.004
    )


@pytest.mark.parametrize("course", [np.linspace(-1, 1, 800), slow(np.random.default_rng(1).normal(size=800))])
def test_a_level_that_changes_is_fitted(simulated, course):
    data = simulated()
    noise = np.random.default_rng(0).normal(0, 0.3, data["counts"].shape)
    result = judged(data, counts=data["counts"] + noise + 0.3 * course[:, None], read_noise=0.3)
    (said,) = result.warnings
    assert "A level that all pixels share" in said
    assert "--jitter" in said  # A glow that varies as little cannot be told from it.
    assert np.polyfit(course, result.datasets["calibration/level"], 1)[0] == pytest.approx(0.3, rel=0.1)


def test_a_level_that_sinks_whole_frames_below_zero_is_fitted(simulated):
    data = simulated(detector__read_noise=0.3)
    result = judged(data, counts=data["counts"] + np.linspace(-3, 3, 800)[:, None])
    assert np.polyfit(np.linspace(-3, 3, 800), result.datasets["calibration/level"], 1)[0] == pytest.approx(
        1, abs=0.02
    )


def test_a_glow_is_not_taken_for_a_level(simulated):
    result = estimator_tf.fit(simulated(scene__jitter_glow=0.3) | {"jitter": None})
    assert "calibration/level" not in result.datasets and "--jitter" in result.warnings[0]
    assert all("the model holds" in each.tests and each.doubts for each in result.candidates())


@pytest.mark.slow
def test_a_bias_that_rises_from_zero_is_a_level_and_no_coupling(simulated):
    """Its mean has no photon noise, so the pixels seem quieter, as they do under a coupling."""
    data = simulated()
    result = estimator_tf.fit(data | {"counts": data["counts"] + np.linspace(0, 1, 800)[:, None]})
    assert "calibration/level" in result.datasets and "calibration/pixel_coupling" not in result.datasets


@pytest.mark.parametrize("scale", [0.85, slow(1.15), slow(3)])
def test_the_counts_scale_is_fitted_where_variance_and_dither_agree(simulated, scale):
    data = simulated(detector__excess_noise=2)
    result = judged(data, counts=scale * data["counts"])
    assert result.datasets["calibration/counts_scale"] == pytest.approx(scale, rel=0.03)
    assert len(result.warnings) == 1 and "--counts-scale" in result.warnings[0]


@pytest.mark.parametrize("scale", [0.4, slow(2.5)])
def test_a_scale_is_fitted_where_the_drifts_beat_hides_it_from_the_check(simulated, scale):
    data = simulated(**BRIGHT)
    result = judged(data, counts=scale * data["counts"])
    assert result.datasets["calibration/counts_scale"] == pytest.approx(scale, rel=0.03)
    assert len(result.warnings) == 1 and "The counts are" in result.warnings[0]


@pytest.mark.slow
def test_the_doubt_about_a_scale_does_not_take_a_planets_light(simulated):
    data = simulated(**BRIGHT)
    result = judged(data, counts=1.5 * data["counts"], jacobian=1.04 * data["jacobian"])
    assert result.candidates()[0].flux == pytest.approx(BRIGHT["scene__planet_peak"], rel=0.04)
    assert len(result.warnings) == 1 and "uncertain by a further" in result.warnings[0]


@pytest.mark.slow
def test_a_wrong_jacobian_under_that_beat_is_not_taken_for_a_scale(simulated):
    data = simulated(**BRIGHT)
    result = judged(data, jacobian=1.6 * data["jacobian"])
    assert "calibration/counts_scale" not in result.datasets
    assert "--jacobian-scale" in result.warnings[0] and result.attributes["spoiled"]


@pytest.mark.slow
def test_a_slight_coincidence_loss_is_not_taken_for_a_scale(simulated):
    data = simulated(detector__counting_reads=80, observation__frames=3000)
    result = estimator_tf.fit(data | {"detector/counting_reads": None})
    assert "calibration/counts_scale" not in result.datasets and "--counting-reads" in result.warnings[0]


def test_excess_noise_is_taken_neither_for_a_scale_nor_for_starlight(simulated):
    result = judged(simulated(detector__excess_noise=2), **{"detector/excess_noise": 1.6})
    assert (
        "calibration/counts_scale" not in result.datasets and result.attributes["unexplained_intensity"] < 0.02
    )


@pytest.mark.parametrize("axis, step, side", [(1, 1, "higher rows"), slow(2, -1, "lower columns")])
def test_a_trail_is_undone(simulated, axis, step, side):
    data = simulated()
    generator = np.random.default_rng(0)
    frames = np.moveaxis(padded(data).astype(int), axis, 0)
    held = np.zeros_like(frames[0])
    for line in frames[::step]:
        trapped = generator.binomial(line, 0.15) - generator.binomial(held, 0.3)
        line -= trapped
        held += trapped
    result = judged(data, counts=np.moveaxis(frames, 0, axis)[:, data["mask"] != 0])
    assert f"a trail toward {side}" in result.warnings[0]
    assert result.datasets["calibration/pixel_coupling"] == pytest.approx(0.15, abs=0.04)
    flux, error = result.photometry(5, 0)
    assert abs(flux - 0.4) < 3 * error


@pytest.mark.parametrize("share", [0.02, slow(0.1)])
def test_interpolated_frames_keep_the_errors_of_their_photons(simulated, share):
    data = simulated()
    blurred = padded(data)
    for axis in (1, 2):
        blurred = ndimage.convolve1d(blurred, [share, 1 - 2 * share, share], axis)
    result = judged(data, counts=blurred[:, data["mask"] != 0])
    (said,) = result.warnings
    assert "interpolated" in said
    assert 0.97 < result.photometry(5, 0)[1] / estimator_tf.fit(data).photometry(5, 0)[1] < 1.25


def test_an_image_that_slides_in_bright_light_is_moved_back(simulated):
    data = simulated(**BRIGHT, observation__frames=500)
    mask = data["mask"] != 0
    light = padded(data | {"counts": data["truth/speckle_intensity"] + data["truth/incoherent"]})
    shifts = np.linspace(0, 0.5, 500)
    moved = [
        ndimage.shift(image, (0, shift), order=1, mode="nearest")[mask] for image, shift in zip(light, shifts)
    ]
    result = judged(data, counts=np.random.default_rng(0).poisson(moved))
    assert "The image slides" in result.warnings[0]
    np.testing.assert_allclose(result.datasets["calibration/slide"], np.outer(shifts, [0, 1]), atol=0.1)
