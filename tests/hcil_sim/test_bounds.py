"""A controller that is told nonsense must not drive the mirrors wild."""

import numpy as np
import pytest

from hcil_sim import InputError, MaintenanceController
from synthetic import complex_normal

GENERATOR = np.random.default_rng(0)
JACOBIAN = complex_normal(GENERATOR, 120, 60) / 8
FIELD = JACOBIAN @ GENERATOR.normal(0, 0.5, 60)
DRIFT = 0.002 * np.eye(2)
METHODS = pytest.mark.parametrize("method", ["pixel", "joint"])


def hold(method, clock=lambda frame: frame, drift=DRIFT, frames=70, **options):
    """The commands, and their starlight."""
    controller = MaintenanceController(JACOBIAN, 0.2, drift, 0.15 * np.eye(2), seed=0, method=method, **options)
    photons = np.random.default_rng(1)
    commands = []
    for frame in range(frames):
        commands.append(controller.command())
        controller.update(
            photons.poisson(np.abs(FIELD + JACOBIAN @ commands[-1]) ** 2 + 0.2), time=clock(frame)
        )
    return np.array(commands), np.mean(np.abs(FIELD + commands @ JACOBIAN.T) ** 2, axis=1)


@METHODS
def test_seconds_give_the_commands_that_frames_do(method):
    in_seconds, _ = hold(method, lambda frame: 1.7e9 + 64 * (frame + 9 * (frame > 30)), frame_seconds=64)
    in_frames, _ = hold(method, lambda frame: frame + 9 * (frame > 30))
    np.testing.assert_array_equal(in_seconds, in_frames)


@METHODS
@pytest.mark.parametrize(
    "clock, said",
    [(lambda frame: frame + 1.7e9 * (frame > 5), "cannot be meant"), (lambda frame: 1e4 * frame, "no loop")],
)
def test_a_time_that_cannot_be_meant_is_refused(method, clock, said):
    with pytest.raises(InputError, match=f"time is .*{said}.*frame_seconds"):
        hold(method, clock)


def test_a_refused_time_leaves_the_controller_as_it_was():
    pair = [MaintenanceController(JACOBIAN, 0.2, DRIFT, 0.15 * np.eye(2), seed=0) for _ in range(2)]
    for frame in range(3):
        np.testing.assert_array_equal(pair[0].command(), pair[1].command())
        with pytest.raises(InputError):
            pair[0].update(np.ones(120), time=1e12 if frame else "noon")
        for controller in pair:
            controller.update(np.ones(120), time=frame)


@pytest.mark.parametrize("unit", [1e-3, 100])
def test_a_clock_in_another_unit_is_warned_of_once(caplog, unit):
    hold("pixel", lambda frame: unit * frame)
    assert caplog.text.count("frame_seconds") == 1


@METHODS
def test_a_gap_counts_for_no_more_drift_than_the_counts_show(method):
    _, starlight = hold(method, lambda frame: frame + 9e5 * (frame > 30))
    assert starlight.max() < 8 and starlight[-10:].mean() < 1


@METHODS
def test_a_drift_in_a_wrong_unit_lights_the_hole_only_so_far(method):
    _, bounded = hold(method, drift=1e8 * DRIFT)
    assert bounded.max() < 100
    if method == "joint":
        _, unbounded = hold(method, drift=1e8 * DRIFT, frames=5, largest_dither=np.inf, largest_step=np.inf)
        assert unbounded.max() > 1e4


@METHODS
def test_the_default_bounds_do_not_touch_a_sound_loop(method):
    np.testing.assert_array_equal(hold(method)[0], hold(method, largest_dither=np.inf, largest_step=np.inf)[0])


@METHODS
def test_no_actuator_steps_further_than_it_may(method):
    largest = np.linspace(0.2, 1, 60)
    commands, _ = hold(method, largest_step=largest)
    assert np.max(np.abs(np.diff(commands, axis=0, prepend=0)) / largest) == pytest.approx(1)


def test_the_dither_keeps_under_its_largest():
    commands, _ = hold("joint", drift=100 * DRIFT, largest_dither=0.05, regularization=1e6)
    assert np.mean(np.abs(commands @ JACOBIAN.T) ** 2) < 0.055


@pytest.mark.parametrize(
    "wrong", [{"frame_seconds": 0}, {"largest_step": [1, 2]}, {"largest_step": 0}, {"largest_dither": 0.1}]
)
def test_a_wrong_bound_is_named(wrong):
    with pytest.raises(InputError, match=[*wrong][0]):
        hold("pixel", **wrong)
