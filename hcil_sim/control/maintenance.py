"""The controller that users hold: it checks what it is given, and hands that to one of the loops."""

import os
from collections.abc import Sequence
from dataclasses import fields
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hcil_sim.control.clock import Clock
from hcil_sim.control.frames import checked_command, checked_dig, checked_frame, checked_time
from hcil_sim.control.joint_loop import JointLoop
from hcil_sim.control.loop import Loop
from hcil_sim.control.pixel_loop import PixelLoop
from hcil_sim.control.settings import check_settings
from hcil_sim.control.snapshot import Snapshot, read_snapshot, write_snapshot
from hcil_sim.core.errors import InputError


class MaintenanceController:
    """Holds a dark hole of N pixels with A actuators: call `command`, expose, call `update`, repeat.

    Intensities are photons per pixel per frame, and fields their square root. An argument given per
    pixel or per actuator may also be one value for all. A wrong argument raises `InputError`.

    Args:
        jacobian: (N, A) complex field per unit command, or (L, N, A) if the camera sums L wavelengths.
            The joint method keeps this array rather than a copy.
        dark_current: (N,) known floor of the incoherent intensity.
        drift_covariance: (N, 2, 2) covariance of the field's (re, im) step per frame, summed over wavelengths.
        initial_covariance: (N, 2, 2) covariance of the field at the start.
        dither: mean intensity that the random dither adds. By default 0.5; the joint method chooses it.
            For the planet's aim it adds more for a few frames after a pixel has lost lock.
        seed: of the dither.
        drift_mean, initial_mean: (N, 2) means that go with the covariances.
        regularization: EFC's α, over the largest eigenvalue of GᵗG. By default 1e-4. For the joint
            loop it is 1e-6; if its aim is darkness, 1e-5 in one wavelength and 1e-4 in a band.
        recalibrate_every: frames between shifts of the nominal setting; 0 for never. By default 500,
            or 0 if joint.
        estimate_incoherent: the three-state filter; if false, the intensity stays at the dark current.
        guard: recover pixels that lose lock and ignore wild counts; if false, the paper's filter.
        read_noise: (N,) electrons r.m.s.
        lower_limit, upper_limit: (A,) bounds on the command.
        dead_actuators: indices or (A,) mask of the actuators that do not move.
        method: "pixel", the paper's filter in each pixel, or "joint", one filter for all, which
            holds a darker hole.
        wavelengths: (L,) in any unit. The joint method needs them if there are several.
        drift_modes: (N, r) or (L, N, r); the field's step per frame is these times unit normals. The joint
            method learns what they miss.
        excess_noise: the counts' variance over their mean; 2 for an EMCCD.
        counting_reads: thresholded reads summed in each count; 0 if the reads are not thresholded.
            Keep the light well under a photon per read: the loop cannot see a pixel whose reads are all 1.
        saturation: (N,) a count at this level or above means "at least this".
        aim: of the joint method's own choice of dither. "planet" gives a planet's flux its least error, by the
            calculation of `forecast`. "darkness" takes a weaker dither, for a darker hole.
        planned_frames: the length of the exposure, at whose end that error counts.
        frame_seconds: the length of a frame. With it, every `time` is in seconds.
        largest_dither: the mean intensity that the joint method's dither never passes. By default ten times
            the light that the camera has seen of late.
        largest_step: (A,) the most that an actuator moves from one frame to the next. By default a step may
            change the field by twice what is there, and no more.

    Example:
        controller = MaintenanceController(jacobian, 0.2, 0.002 * np.eye(2), 0.2 * np.eye(2), seed=0)
        controller.update(expose(controller.command()))
    """

    def __init__(
        self,
        jacobian: ArrayLike,
        dark_current: ArrayLike,
        drift_covariance: ArrayLike,
        initial_covariance: ArrayLike,
        dither: float | None = None,
        seed: int | np.random.SeedSequence | None = None,
        *,
        drift_mean: ArrayLike = 0.0,
        initial_mean: ArrayLike = 0.0,
        regularization: float | None = None,
        recalibrate_every: int | None = None,
        estimate_incoherent: bool = True,
        guard: bool = True,
        read_noise: ArrayLike = 0.0,
        lower_limit: ArrayLike = -np.inf,
        upper_limit: ArrayLike = np.inf,
        dead_actuators: Sequence[int] | np.ndarray = (),
        method: str = "pixel",
        wavelengths: ArrayLike | None = None,
        drift_modes: ArrayLike | None = None,
        excess_noise: float = 1.0,
        counting_reads: int = 0,
        saturation: ArrayLike = np.inf,
        aim: str = "planet",
        planned_frames: int = 2000,
        frame_seconds: float | None = None,
        largest_dither: float | None = None,
        largest_step: ArrayLike | None = None,
    ) -> None:
        self._begin(locals(), seed)

    def _begin(self, arguments: dict[str, Any], seed: Any, stored: Snapshot | None = None) -> None:
        self._settings = check_settings(arguments)
        self._clock = Clock(self._settings)
        self._dig_frames = 0
        self._loop = self._make_loop(np.random.default_rng(seed), stored)

    def _make_loop(self, generator: np.random.Generator, stored: Snapshot | None) -> Loop:
        if self._settings.method == "joint":
            return JointLoop(self._settings, generator, stored.span if stored else None)
        return PixelLoop(self._settings, generator)

    def command(self) -> np.ndarray:
        """(A,) offset from the initial dark-hole setting for the next frame; the same until `update`.

        Example:
            command = controller.command()
        """
        return self._loop.command().copy()

    def start_from_dig(
        self,
        counts: ArrayLike,
        commands: ArrayLike,
        exposure: ArrayLike = 1.0,
        flux: ArrayLike = 1.0,
        passband: ArrayLike | None = None,
        time: float | None = None,
    ) -> None:
        """Learn the field from the last T frames of the dig, before the first `command`.

        Args:
            counts: (T, N) photons. NaN is a missing sample.
            commands: (T, A) their probes, as offsets from the initial dark-hole setting.
            exposure, flux, passband: as in `update`; one for all frames, or one for each.
            time: of the dig's end. The first frame's time then tells how long the slew took.

        Example:
            controller.start_from_dig(dig_counts, probes, flux=16, time=-30)
        """
        if self._loop.frames or self._loop.pending is not None:
            raise InputError("start_from_dig() comes before the first command(). Make a new controller.")
        photons, probes, conditions = checked_dig(self._settings, counts, commands, exposure, flux, passband)
        self._clock.time = checked_time(time)
        self._loop.absorb_dig(photons, probes, conditions)
        self._dig_frames += len(probes)

    def update(
        self,
        counts: ArrayLike,
        exposure: float = 1.0,
        flux: float = 1.0,
        *,
        time: float | None = None,
        passband: ArrayLike | None = None,
        command: ArrayLike | None = None,
    ) -> None:
        """Take in the frame exposed with the last command.

        Args:
            counts: (N,) photons. NaN is a missing sample.
            exposure, flux: the frame's length and the star's brightness, each over that of the Jacobian.
            time: rising, in the frames for which `drift_covariance` is given, or in seconds if there is
                `frame_seconds`. By default one frame after the last. One that cannot be meant is refused.
            passband: (L,) the share of each wavelength that the frame's filter passes.
            command: (A,) what the mirrors really got, if that is not the last command: rounded, or with probes.

        Example:
            controller.update(expose(controller.command()), exposure=2.0)
        """
        if self._loop.pending is None:
            raise InputError("update() has no command to go with these counts. Call command() first.")
        time = checked_time(time)
        frame = checked_frame(self._settings, counts, exposure, flux, passband)
        frame = frame._replace(interval=self._clock.interval(time, frame.exposure, frame.light))
        if command is not None:
            self._loop.replace_command(checked_command(self._settings, command))
        self._clock.advance(time, frame.exposure, frame.light)
        self._loop.update(frame)

    @property
    def field(self) -> np.ndarray:
        """(N,) or (L, N) estimate of the open-loop field, relative to the initial setting."""
        return self._loop.field.reshape(self._settings.jacobian.shape[:-1])

    @property
    def incoherent(self) -> np.ndarray:
        """(N,) the filter's running estimate of the incoherent intensity."""
        return np.asarray(self._loop.filter.incoherent)

    @property
    def recoveries(self) -> np.ndarray:
        """(N,) how often each pixel has lost lock and been restarted."""
        return np.array(self._loop.filter.recoveries)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the settings and state.

        Args:
            path: of the HDF5 file. One that exists is replaced only once the new one is whole.

        Example:
            controller.save("controller.h5")
        """
        loop = self._loop
        snapshot = Snapshot(
            settings={part.name: getattr(self._settings, part.name) for part in fields(self._settings)},
            filter=loop.state(),
            recoveries=loop.filter.recoveries,
            nominal=loop.nominal,
            pending=loop.pending,
            frames=loop.frames,
            dig_frames=self._dig_frames,
            time=self._clock.time,
            generator=dict(loop.generator.bit_generator.state),
            span=loop.span,
        )
        write_snapshot(Path(path), snapshot)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "MaintenanceController":
        """A controller that goes on exactly where the saved one stood.

        Args:
            path: a file that `save` wrote, in this version or an earlier one.

        Example:
            controller = MaintenanceController.load("controller.h5")
        """
        snapshot = read_snapshot(Path(path))
        controller = MaintenanceController.__new__(MaintenanceController)
        controller._begin(_DEFAULTS | snapshot.settings, None, snapshot)
        loop = controller._loop
        for name, values in loop.state().items():
            if not _fits(snapshot.filter.get(name), values, grows=name == "steps"):
                raise InputError(
                    f"{path}: 'filter/{name}' is missing or does not fit the settings. Save it again."
                )
        loop.restore(snapshot.filter, snapshot.nominal)
        loop.filter.recoveries = snapshot.recoveries
        loop.pending = snapshot.pending
        loop.frames = snapshot.frames
        loop.generator.bit_generator.state = snapshot.generator
        controller._clock.time = snapshot.time
        controller._dig_frames = snapshot.dig_frames
        return controller


_DEFAULTS = {name: each.default for name, each in signature(MaintenanceController).parameters.items()}


def _fits(stored: np.ndarray | None, fresh: np.ndarray, grows: bool) -> bool:
    fixed_axes = slice(1 if grows else 0, None)
    return stored is not None and stored.shape[fixed_axes] == fresh.shape[fixed_axes]
