import numpy as np
import pytest

from hcil_sim import InputError, MaintenanceController
from hcil_sim.control.baselines import ProbeController
from hcil_sim.control.efc import ModalJacobian, real_rows
from hcil_sim.control.probing import design_probes, probe_field
from hcil_sim.core import ekf
from hcil_sim.core.prior import Prior
from synthetic import ACTUATORS, DARK, PIXELS, close_loop, complex_normal, covariance_of, observe


def make(**changes):
    data = observe()
    arguments = {
        "jacobian": data["jacobian"],
        "dark_current": DARK,
        "drift_covariance": data["prior/drift_covariance"],
        "initial_covariance": data["prior/initial_covariance"],
        "seed": 0,
    }
    return MaintenanceController(**{**arguments, **changes})


def drive(controller, frames, spoil=lambda counts, generator: counts, seed=0):
    """Commands and mean speckle intensities on the synthetic drift."""
    data, generator, rows = observe(), np.random.default_rng(seed), []
    for field in data["truth/field"][frames]:
        command = controller.command()
        speckles = np.abs(field + data["jacobian"] @ command) ** 2
        controller.update(spoil(generator.poisson(speckles + DARK).astype(float), generator))
        rows.append((command, speckles.mean()))
    return [np.array(column) for column in zip(*rows)]


@pytest.mark.parametrize("three_states", [True, False])
def test_filter_matches_the_appendix_written_for_one_pixel(three_states):
    generator = np.random.default_rng(0)
    drift, initial = (covariance_of(scale * complex_normal(generator, 4, 3)) for scale in (0.05, 0.3))
    prior = Prior(drift, initial, generator.normal(0, 0.01, (4, 2)), generator.normal(0, 0.3, (4, 2)))
    counts, control = generator.poisson(1.5, (60, 4)), complex_normal(generator, 60, 4)
    vectorised = ekf.PixelFilter(prior, np.full(4, 0.3), estimate_incoherent=three_states, guard=False)
    for row in zip(counts, control):
        vectorised.update(*row)
    for n in range(4):
        state, (p, q) = np.append(prior.initial_mean[n], 0.3), np.zeros((2, 3, 3))
        p[:2, :2], p[2, 2] = initial[n], three_states * ekf.INCOHERENT_INITIAL_VARIANCE
        q[:2, :2], q[2, 2] = drift[n], three_states * ekf.INCOHERENT_STEP_VARIANCE
        for y, shift in zip(counts[:, n], control[:, n]):
            state, p = state + np.append(prior.drift_mean[n], 0), p + q
            field = complex(*state[:2]) + shift
            expected, h = max(state[2], 0.3) + abs(field) ** 2, np.array([2 * field.real, 2 * field.imag, 1])
            gain = p @ h / (h @ p @ h + expected)
            state, p = state + gain * (y - expected), (np.eye(3) - np.outer(gain, h)) @ p
        assert vectorised.field[n] == pytest.approx(complex(*state[:2]), abs=1e-6)
        assert vectorised.incoherent[n] == pytest.approx(state[2])


@pytest.mark.parametrize("shape", [(30, 12), (8, 40)])
def test_modal_efc_matches_the_dense_gain(shape):
    generator = np.random.default_rng(0)
    jacobian, field = complex_normal(generator, *shape), complex_normal(generator, shape[0])
    rows, model = real_rows(jacobian), ModalJacobian(jacobian, 1e-2)
    normal = rows.T @ rows + 1e-2 * np.linalg.norm(rows, 2) ** 2 * np.eye(shape[1])
    command = -np.linalg.solve(normal, rows.T @ field.view(float))
    np.testing.assert_allclose(model.conjugate(field, 1e-2), command, atol=1e-5)
    np.testing.assert_allclose(model.field(command), jacobian @ command, atol=1e-5)


def test_pairwise_probes_recover_the_field():
    jacobian, generator = observe()["jacobian"], np.random.default_rng(0)
    field, model = complex_normal(generator, PIXELS), ModalJacobian(jacobian, 1e-4)
    probes = design_probes(model, PIXELS, 2, generator)
    found = probe_field(lambda u: np.abs(field + jacobian @ u) ** 2, np.zeros(ACTUATORS), probes, model)
    np.testing.assert_allclose(found, field, atol=1e-3)


def test_dither_adds_the_stated_intensity_and_the_loop_holds():
    data = observe()
    blind = drive(make(dither=0.7), slice(300), lambda counts, _: counts * np.nan)[0]
    assert np.mean(np.abs(blind @ data["jacobian"].T) ** 2) == pytest.approx(0.7, rel=0.04)
    assert 0.55 < drive(make(), slice(None))[1][-200:].mean() < 0.75
    assert drive(make(), slice(None), lambda counts, _: counts * np.nan)[1][-200:].mean() > 1.5


def test_recalibration_lets_regularised_control_go_on_without_a_jump_in_the_estimate():
    fixed, shifted = (make(regularization=2.0, recalibrate_every=every) for every in (0, 50))
    drive(fixed, slice(50)), drive(shifted, slice(50))
    np.testing.assert_array_equal(fixed.field, shifted.field)
    late = [drive(controller, slice(50, None))[1][-200:].mean() for controller in (fixed, shifted)]
    assert late[1] < 0.7 * late[0]


def test_guard_holds_loops_that_run_away_without_it():
    """A jolt knocks the field far from its estimate, under weak dither and with every pixel controllable."""
    late = {False: [], True: []}
    for seed in range(4):
        generator = np.random.default_rng(seed)
        jacobian, modes = complex_normal(generator, 20, 60), 0.04 * complex_normal(generator, 20, 4)
        open_loop = np.cumsum(generator.standard_normal((1500, 4)), axis=0) @ modes.T
        open_loop[300:] += 2 * complex_normal(generator, 20)
        for guard, levels in late.items():
            *_, speckles, controller = close_loop(
                jacobian, open_loop, DARK, covariance_of(modes), 0, 0.05, guard=guard
            )
            levels.append(speckles[-200:].mean())
            assert controller.recoveries.any() == guard
    assert max(late[False]) > 1e6
    assert max(late[True]) < 1


def test_loop_survives_missing_pixels_read_noise_and_cosmic_rays():
    def spoil(counts, generator):
        counts += generator.normal(0, 0.7, PIXELS) + 400 * (generator.random(PIXELS) < 0.002)
        counts[generator.random(PIXELS) < 0.05] = counts[3] = np.nan
        return counts

    controller = make(read_noise=0.7)
    assert drive(controller, slice(None), spoil)[1][-200:].mean() < 0.8
    assert np.isfinite(controller.field).all()
    assert controller.recoveries.sum() < 20


def test_limits_and_dead_actuators_bind_and_the_filter_knows_it():
    controller = make(lower_limit=-2.0, upper_limit=2.5, dead_actuators=[4, 9])
    commands, _ = drive(controller, slice(None))
    assert (commands.min(), commands.max()) == (-2.0, 2.5)
    assert not commands[:, [4, 9]].any()
    assert np.median(np.abs(controller.field - observe()["truth/field"][-1]) ** 2) < 0.2


@pytest.mark.parametrize("mid_exposure", [False, True])
def test_a_restored_controller_goes_on_identically(tmp_path, mid_exposure):
    controller = make(recalibrate_every=30, upper_limit=3.0, dead_actuators=[1])
    drive(controller, slice(45))
    if mid_exposure:
        controller.command()
    controller.save(tmp_path / "state.h5")
    restored = MaintenanceController.load(tmp_path / "state.h5")
    np.testing.assert_array_equal(drive(restored, slice(45, 99))[0], drive(controller, slice(45, 99))[0])


def test_probe_cycle_is_an_unprobed_frame_and_a_conjugate_pair():
    jacobian = observe()["jacobian"]
    controller = ProbeController(
        jacobian, 0.6, 0.01, dark_current=DARK, initial_covariance=0.1 * np.eye(2), seed=0
    )
    commands, speckles = drive(controller, slice(600))
    np.testing.assert_allclose(commands[1::3] + commands[2::3], 2 * commands[::3], atol=1e-9)
    assert np.mean(np.abs((commands[1::3] - commands[::3]) @ jacobian.T) ** 2) == pytest.approx(0.6, rel=1e-3)
    assert speckles[300::3].mean() < 0.3


@pytest.mark.parametrize(
    "name, value",
    [
        ("jacobian", np.ones((PIXELS, 3))),
        ("dark_current", -1),
        ("dark_current", np.ones(3)),
        ("drift_covariance", [[1, 2], [2, 1]]),
        ("initial_covariance", 0.1),
        ("dither", np.nan),
        ("lower_limit", 1.0),
        ("dead_actuators", [999]),
    ],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        make(**{name: value})


def test_wrong_counts_are_refused_and_lose_nothing():
    controller = make()
    with pytest.raises(InputError, match="command"):
        controller.update(np.ones(PIXELS))
    command = controller.command()
    with pytest.raises(InputError, match="shape"):
        controller.update(np.ones(3))
    np.testing.assert_array_equal(controller.command(), command)
