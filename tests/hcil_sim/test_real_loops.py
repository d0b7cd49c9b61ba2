"""The controller in several wavelengths, on real detectors, and with the joint filter."""

import numpy as np
import pytest
from scipy import stats

from hcil_sim import InputError, MaintenanceController, simulate
from hcil_sim.control import joint_loop
from hcil_sim.core.jacobian import Span, find_span
from hcil_sim.simulation.detector import binomial, poisson
from hcil_sim.simulation.observation import Simulation
from hcil_sim.simulation.scenario_file import changed, load_scenario
from synthetic import BRIGHT, complex_normal, covariance_of, read
from tools.bound import residual_intensity

GENERATOR = np.random.default_rng(0)
WAVELENGTHS = np.array([0.95, 1, 1.05])
JACOBIAN = complex_normal(GENERATOR, 200, 30) + np.multiply.outer(
    4 * (WAVELENGTHS - 1), complex_normal(GENERATOR, 200, 30)
)
JACOBIAN = (JACOBIAN / np.sqrt(90)).astype(np.complex64)
MODES = 0.03 * JACOBIAN @ GENERATOR.standard_normal((30, 4))


def make(bands=slice(None), **options):
    scale = 1 if bands == slice(None) else np.sqrt(3)
    covariance = sum(covariance_of(modes) for modes in MODES)
    wavelengths = np.atleast_1d(WAVELENGTHS[bands])
    controller = MaintenanceController(
        scale * JACOBIAN[bands], 0.2, covariance, 0.1 * np.eye(2), seed=0, wavelengths=wavelengths, **options
    )
    return controller, scale * JACOBIAN[bands], scale * MODES[bands]


def hold(
    controller,
    jacobian,
    modes,
    frames=range(500),
    count=lambda photons, rng: rng.poisson(photons),
    exposure=lambda frame: 1,
):
    """Commands and mean speckle intensities."""
    walk, rows = np.cumsum(np.random.default_rng(1).standard_normal((frames[-1] + 1, 4)), axis=0), []
    for frame in frames:
        field = modes @ walk[frame] + jacobian @ (controller.command() + 0.3)
        speckles = np.sum(np.abs(field.reshape(-1, 200)) ** 2, axis=0)
        rows.append((controller.command(), speckles.mean()))
        controller.update(
            count(exposure(frame) * (speckles + 0.3), np.random.default_rng(frame)), exposure(frame)
        )
    return [np.array(column) for column in zip(*rows)]


@pytest.mark.parametrize("bands", [1, slice(None)])
def test_the_joint_loop_holds_a_darker_hole_with_right_wrong_or_no_modes(bands):
    papers, modes = hold(*make(bands))[1][-200:].mean(), make(bands)[2]
    assert 0.55 < papers < 0.85
    assert make(bands)[0].field.shape == modes.shape[:-1]
    for given in (modes, None, np.roll(modes, 1, axis=-2)):
        assert (
            hold(*make(bands, method="joint", aim="darkness", drift_modes=given))[1][-200:].mean()
            < 0.35 * papers
        )


@pytest.mark.parametrize("method, aim", [("pixel", "planet"), ("joint", "darkness"), ("joint", "planet")])
@pytest.mark.parametrize(
    "described, count",
    [
        (
            {},
            lambda photons, rng: np.where(
                rng.random(200) < 0.05, np.nan, rng.poisson(photons) + 400 * (rng.random(200) < 0.002)
            ),
        ),
        ({"excess_noise": 2}, lambda photons, rng: rng.gamma(rng.poisson(photons))),
        ({"counting_reads": 3}, lambda photons, rng: rng.binomial(3, -np.expm1(-photons / 3))),
        ({"saturation": 4}, lambda photons, rng: np.minimum(rng.poisson(photons), 4)),
    ],
)
def test_real_detectors_and_exposures_leave_the_estimate_unbiased(method, aim, described, count):
    controller, *bench = make(1, method=method, aim=aim, **described)
    speckles = hold(controller, *bench, count=count, exposure=lambda frame: (1, 3)[frame // 7 % 2])[1]
    assert speckles[-200:].mean() < (0.8 if aim == "planet" else 0.25)
    assert np.median(controller.incoherent) == pytest.approx(0.3, abs=0.06) and controller.recoveries.sum() < 40


def test_the_joint_loop_is_no_worse_than_the_papers_in_bright_light(small_scenario, tmp_path):
    keys = {name.replace("__", "."): value for name, value in BRIGHT.items()}
    papers, joint = (
        read(
            simulate(
                tmp_path / f"{loop}.h5",
                scenario=small_scenario,
                optics="linear",
                frames=500,
                set=keys | {"control.controller": loop, "control.aim": "darkness"},
            ).path
        )["truth/mean_speckle_intensity"][-200:].mean()
        for loop in ("ekf", "joint")
    )
    assert joint < papers


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_pixels_that_saturate_do_not_lose_the_hole(small_scenario, tmp_path, seed):
    keys = {name.replace("__", "."): value for name, value in BRIGHT.items()} | {"detector.saturation": 300}
    run = simulate(tmp_path / "h.h5", scenario=small_scenario, optics="linear", frames=800, seed=seed, set=keys)
    assert read(run.path)["truth/mean_speckle_intensity"][-300:].mean() < 3 * keys["control.dither"]


@pytest.mark.parametrize("method", ["pixel", "joint"])
def test_a_restored_broadband_controller_goes_on_identically_within_its_limits(tmp_path, method):
    controller, *bench = make(method=method, upper_limit=1.0, dead_actuators=[2], saturation=50)
    hold(controller, *bench, range(73))
    controller.save(tmp_path / "state.h5")
    commands = hold(MaintenanceController.load(tmp_path / "state.h5"), *bench, range(73, 150))[0]
    np.testing.assert_allclose(commands, hold(controller, *bench, range(73, 150))[0], atol=1e-5)
    assert commands.max() == 1 and not commands[:, 2].any()


def test_a_saved_joint_loop_opens_where_singular_vectors_have_other_signs(tmp_path, monkeypatch):
    controller, *bench = make(method="joint")
    hold(controller, *bench, range(50))
    controller.save(tmp_path / "state.h5")
    fields, sizes, response = find_span(JACOBIAN)
    monkeypatch.setattr(joint_loop, "find_span", lambda _: Span(-fields, sizes, -response))
    np.testing.assert_allclose(MaintenanceController.load(tmp_path / "state.h5").field, controller.field)


@pytest.mark.parametrize("size", [0.0, 0.5])
def test_the_joint_loop_learns_the_phases_by_which_its_jacobian_is_outdated(tmp_path, size):
    controller, jacobian, _ = make(1, method="joint", aim="darkness")
    phases = size * np.sin(np.arange(30))
    true = jacobian * np.exp(1j * phases)
    modes = 0.03 * true @ np.random.default_rng(2).standard_normal((30, 4))
    commands, speckles = hold(controller, true, modes, range(750))
    learned = controller._loop.phases.phases
    assert np.var(learned - phases) <= np.var(phases) / 2 and speckles[-200:].mean() < 0.25
    # The field that it reports still goes with the Jacobian that it was given.
    assert np.mean(np.abs(controller.field + jacobian @ commands[-1]) ** 2) < 0.5
    controller.save(tmp_path / "state.h5")
    restored = hold(MaintenanceController.load(tmp_path / "state.h5"), true, modes, range(750, 820))[0]
    np.testing.assert_allclose(restored, hold(controller, true, modes, range(750, 820))[0], atol=1e-4)


@pytest.mark.parametrize("frames", [70, 600])
def test_the_joint_loop_moves_the_weak_modes_slowly_but_fully(frames):
    """A wrong Jacobian scatters their strokes, so they must not jump with the noise, not even at the start."""
    weak = np.where(np.arange(30) < 15, 1, 0.007).astype(np.float32)
    jacobian, drift = JACOBIAN[1] * weak, 1e-4 * np.eye(2)
    controller = MaintenanceController(jacobian, 0.2, drift, 0.1 * np.eye(2), 0.0, seed=0, method="joint")
    commands = hold(controller, jacobian, 0 * MODES[1], range(frames))[0]
    controller._loop.filter.mean += controller._loop.model.field(np.r_[np.zeros(15), np.full(15, 100)]).view(
        np.float32
    )
    moves = []
    for _ in range(600):
        moves.append(np.mean((controller.command() - commands[-1])[15:]))
        controller.update(np.full(200, np.nan))
    assert moves[0] > -25 and moves[10] > -30 and moves[-1] < -70


@pytest.mark.parametrize(
    "name, value",
    [("method", "best"), ("drift_modes", np.ones((3, 3))), ("excess_noise", 0), ("counting_reads", 1.5)],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        make(**{name: value})


def test_each_count_is_the_quantile_of_its_own_number():
    generator = np.random.default_rng(0)
    uniform, mean = generator.random(3000), 10 ** generator.uniform(-3, 4, 3000)
    np.testing.assert_array_equal(poisson(uniform, mean), stats.poisson.ppf(uniform, mean))
    np.testing.assert_array_equal(
        binomial(uniform, 7, mean / (1 + mean)), stats.binom.ppf(uniform, 7, mean / (1 + mean))
    )
    assert np.mean(poisson(uniform, mean * (1 + 1e-7)) != poisson(uniform, mean)) < 0.002


def test_the_bound_matches_the_closed_form_under_a_bright_static_field():
    information = 100 * 4 * 0.01**2
    variance = (np.sqrt(1 / 16 + 1 / (2 * information)) - 1 / 4) + 1
    found = residual_intensity(np.full((100, 1, 1), 0.01), np.full((100, 1), 30.0), 0.0)
    assert found == pytest.approx(0.01**2 * variance, rel=0.01)


def dig_frames(jacobian, frames=60):
    generator = np.random.default_rng(5)
    probes, passband = generator.normal(size=(frames, 30)), np.eye(3)[np.arange(frames) % 3]
    light = np.einsum("tl,lnt->tn", passband, np.abs(jacobian @ (probes + 0.3).T) ** 2)
    return generator.poisson(200 * light + 0.2).astype(float), probes, passband


@pytest.mark.parametrize("method", ["pixel", "joint"])
def test_the_dig_tells_the_field_in_each_wavelength_despite_hits(method):
    controller, jacobian, _ = make(method=method)
    counts, probes, passband = dig_frames(jacobian)
    counts[3, :5], counts[7, 9] = 1e4, np.nan
    controller.start_from_dig(counts, probes, flux=200, passband=passband)
    field = jacobian @ np.full(30, 0.3)
    assert np.sum(np.abs(controller.field - field) ** 2) < 0.03 * np.sum(np.abs(field) ** 2)
    controller.command()
    with pytest.raises(InputError, match="before the first"):
        controller.start_from_dig(counts, probes)


@pytest.mark.parametrize("method", ["pixel", "joint"])
def test_a_slew_that_is_declared_is_soon_made_up_for(method):
    late = []
    for declared in (False, True):
        controller, jacobian, modes = make(1, method=method, drift_modes=make(1)[2])
        generator, rows = np.random.default_rng(3), []
        times = np.arange(290) + 1500 * (np.arange(290) >= 250)
        walk = np.cumsum(np.sqrt(np.diff(times, prepend=-1))[:, None] * generator.normal(size=(290, 4)), axis=0)
        for time, amounts in zip(times, walk):
            rows.append(np.abs(modes @ amounts + jacobian @ controller.command()) ** 2)
            controller.update(generator.poisson(rows[-1] + 0.3), time=time if declared else None)
        late.append((np.mean(rows[-20:]), controller.recoveries.sum()))
    assert late[1][0] < min(late[0][0], 1.5) and late[1][1] < late[0][1] / 3
    controller.command()
    with pytest.raises(InputError, match="Times must rise"):
        controller.update(rows[-1], time=times[-1])


@pytest.mark.parametrize("method", ["pixel", "joint"])
def test_frames_through_filters_leave_the_estimate_unbiased(method):
    def light(filters):
        (controller, jacobian, _), generator = make(method=method, dither=1.0), np.random.default_rng(0)
        for frame in range(400):
            passband = filters[frame % 3] if frame % 2 else np.ones(3)
            star = passband @ np.abs(jacobian @ (controller.command() + 0.3)) ** 2
            controller.update(generator.poisson(star + 0.2 + 0.2 * passband.mean()), passband=passband)
        return np.median(controller.incoherent)

    assert light(np.eye(3)) == pytest.approx(light(np.ones((3, 3))), abs=0.03)


def test_the_aim_decides_the_dither():
    planet, darkness = (
        hold(*make(1, method="joint", aim=aim))[1][-200:].mean() for aim in ("planet", "darkness")
    )
    assert darkness < planet < 0.6


@pytest.mark.parametrize(("aim", "rises"), [("planet", True), ("darkness", False)])
def test_a_given_dither_rises_only_while_lost_pixels_are_sought(aim, rises):
    controller, jacobian, modes = make(1, method="joint", aim=aim, dither=0.1)

    def dither():
        steps = [controller._loop.next_command() - controller._loop.undithered() for _ in range(300)]
        return np.mean(np.abs(steps @ jacobian.T) ** 2)

    hold(controller, jacobian, modes, range(300))
    calm = dither()
    controller._loop.filter.watch.brightness[:5] = 10
    controller._loop.filter._recover(np.arange(5))
    assert calm < 0.11 and (dither() > 0.3 if rises else dither() < 0.11)
    hold(controller, jacobian, modes, range(300, 360))
    assert dither() == pytest.approx(calm, rel=0.2)


@pytest.mark.slow
def test_the_bands_regularization_leaves_the_least_starlight(small_scenario):
    def run(regularization, seed):
        keys = {"control.controller": "joint", "control.joint_regularization": regularization}
        keys |= {"instrument.bandwidth": 0.1, "instrument.wavelength_samples": 3, "control.joint_dither": 0.3}
        keys |= {"observation.frames": 500, "dig.frames": 100, "observation.optics": "linear"}
        batches = Simulation(
            changed(load_scenario(small_scenario), keys | {"observation.seed": seed})
        ).batches()
        return np.mean([batch["truth/mean_speckle_intensity"] for batch in batches][-3:]) - 0.3

    # One lost pixel decides a single run's last frames.
    usual, shallow = (np.mean([run(each, seed) for seed in range(8)]) for each in (0, 1e-4))
    assert usual < 0.9 * shallow


def test_phases_are_not_overshot_where_all_wavelengths_have_one_field():
    """The dither then lies in one of five colours, and so does the information."""
    jacobian, modes = (np.array([each[1]] * 5) * 0.6**0.5 for each in (JACOBIAN, MODES))
    covariance, phases = sum(map(covariance_of, modes)), 0.5 * np.sin(np.arange(30))
    controller = MaintenanceController(
        jacobian, 0.2, covariance, 0.1 * np.eye(2), 0.5, 0, method="joint", wavelengths=np.linspace(1, 1.1, 5)
    )
    hold(controller, jacobian * np.exp(1j * phases), modes, range(400))
    assert np.var(controller._loop.phases.phases - phases) < np.var(phases) / 4


def test_no_phases_are_learned_on_linear_optics(small_scenario):
    keys = {"control.controller": "joint", "observation.optics": "linear", "observation.frames": 1000}
    simulation = Simulation(changed(load_scenario(small_scenario), keys))
    assert len(list(simulation.batches())) == 10 and not simulation.controller._loop.phases.phases.any()


@pytest.mark.parametrize("overall, scatter", [(1, 0), (1.2, 0), (1, 0.15)])
def test_a_bands_control_goes_less_deep_only_if_the_gains_scatter(overall, scatter):
    controller, jacobian, modes = make(method="joint", dither=0.5)
    gains = overall * (1 + scatter * np.resize([1, -1], 30))
    hold(controller, jacobian * gains, modes, range(300))
    assert controller._loop.scatter.variance**0.5 == pytest.approx(scatter, rel=0.3)
    assert (controller._loop.depth > 1e-6) == bool(scatter)
