"""The closed loop: filter, conjugate, dither, and now and then recalibrate."""

import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hcil_sim.control.bands import banded_prior
from hcil_sim.control.dig import dig_evidence
from hcil_sim.control.dither import JointDither, WhiteDither
from hcil_sim.control.efc import ModalJacobian
from hcil_sim.control.frames import checked_dig, checked_frame
from hcil_sim.control.joint import JointFilter, joint_span
from hcil_sim.control.phases import ActuatorPhases
from hcil_sim.control.planner import Planner
from hcil_sim.control.scatter import GainScatter
from hcil_sim.control.settings import check_settings
from hcil_sim.control.snapshot import Snapshot, read_snapshot, write_snapshot
from hcil_sim.core.ekf import Camera, PixelFilter
from hcil_sim.core.errors import InputError
from hcil_sim.core.jacobian import Span, as_complex, expand, find_span

_RAMP_FRAMES = 60
"""The joint loop brings its control in over these frames, since its first estimates are poor."""
_QUICK, _CAUTIOUS, _FOLLOWING_FRAMES = 3e-4, 2e-2, 150
"""Its regularisation from frame to frame, in lock and when upset. The weaker modes follow over that many
frames, since a wrong Jacobian scatters their large strokes, and the filter can track only a slow scatter.
"""
_LONGEST_INTERVAL = {"darkness": 40, "planet": 80}
"""Frames between moves of its covariance. Under the brighter dither the information is steadier."""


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
    ) -> None:
        self._settings = settings = check_settings(locals())
        live = settings.live_jacobian
        self._planner: Planner | None = None
        self._scatter: GainScatter | None = None
        self._camera = Camera(settings.dark_current, settings.read_noise, settings.detector)
        self._filter: PixelFilter | JointFilter
        self._dither: WhiteDither | JointDither
        if method == "joint":
            bands = np.ones(1) if settings.wavelengths is None else settings.wavelengths
            self._start_joint(joint_span(find_span(live), bands))
        else:
            self._model = ModalJacobian(live.reshape(-1, live.shape[-1]), settings.regularization)
            prior = banded_prior(settings.prior, live, settings.modes)
            self._filter = PixelFilter(
                prior, settings.dark_current, settings.read_noise, estimate_incoherent, guard, settings.detector
            )
            self._dither = WhiteDither(live, settings.dither or 0.0)
        self._generator = np.random.default_rng(seed)
        self._lower = np.where(settings.dead_actuators, 0, settings.lower_limit)
        self._upper = np.where(settings.dead_actuators, 0, settings.upper_limit)
        self._frames = 0
        self._time: float | None = None
        self._pending: np.ndarray | None = None
        self._pending_control: np.ndarray | None = None
        self._set_nominal(np.zeros(live.shape[-1]))

    def _start_joint(self, span: Span) -> None:
        settings = self._settings
        longest = _LONGEST_INTERVAL[settings.aim]
        prior = banded_prior(settings.prior, settings.live_jacobian)
        self._phases = ActuatorPhases(span)
        self._model = self._turned_model()
        self._filter = JointFilter(
            span, prior, settings.modes, self._camera, settings.estimate_incoherent, settings.guard, longest
        )
        self._dither = JointDither(self._filter, settings.dither, settings.aim == "planet")
        if settings.aim == "planet" and settings.dither is None:
            self._planner = Planner(self._filter, settings)
        if settings.aim == "planet" and span.fields.shape[1] > 2:
            self._scatter = GainScatter(span)

    def _turned_model(self) -> ModalJacobian:
        return ModalJacobian(self._phases.stated * self._phases.turns, self._settings.regularization)

    @property
    def _parts(self) -> list[Any]:
        """Those with a state."""
        phases = self._phases if isinstance(self._filter, JointFilter) else None
        return [part for part in (self._filter, self._dither, phases, self._planner, self._scatter) if part]

    def _state(self) -> dict[str, np.ndarray]:
        return {name: values for part in self._parts for name, values in part.state().items()}

    def command(self) -> np.ndarray:
        """(A,) offset from the initial dark-hole setting for the next frame; the same until `update`.

        Example:
            command = controller.command()
        """
        if self._pending is None:
            self._pending = np.clip(self._next_command(), self._lower, self._upper)
        return self._pending.copy()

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
        if self._frames or self._pending is not None:
            raise InputError("start_from_dig() comes before the first command(). Make a new controller.")
        dig, self._time = checked_dig(self._settings, counts, commands, exposure, flux, passband, time)
        self._filter.absorb(*dig_evidence(self._settings.live_jacobian, *dig, self._camera))
        if isinstance(self._dither, JointDither):
            self._dither.start_known()
        if self._planner:
            self._planner.note_dig(*dig[1:])

    def update(
        self,
        counts: ArrayLike,
        exposure: float = 1.0,
        flux: float = 1.0,
        *,
        time: float | None = None,
        passband: ArrayLike | None = None,
    ) -> None:
        """Take in the frame exposed with the last command.

        Args:
            counts: (N,) photons. NaN is a missing sample.
            exposure, flux: the frame's length and the star's brightness, each over that of the Jacobian.
            time: rising, in the frames for which `drift_covariance` is given. By default one after the last.
            passband: (L,) the share of each wavelength that the frame's filter passes.

        Example:
            controller.update(expose(controller.command()), exposure=2.0)
        """
        if self._pending is None:
            raise InputError("update() has no command to go with these counts. Call command() first.")
        photons, timing = checked_frame(self._settings, counts, exposure, flux, passband, time, self._time)
        frame = photons, self._model.field(self._pending), float(exposure), float(flux)
        if isinstance(self._filter, JointFilter):
            dither = self._pending - np.clip(self._undithered(), self._lower, self._upper)
            self._filter.update(*frame, *timing)
            seen = dither, self._filter.score.view(np.complex64), self._phases.information(self._filter.slopes)
            if self._scatter:
                self._scatter.learn(self._phases.stated * self._phases.turns, *seen)
            if self._phases.learn(*seen):
                # The field at the present setting stays as the counts have shown it.
                before, self._model = self._nominal_field, self._turned_model()
                self._set_nominal(self._nominal)
                self._filter.shift(before - self._nominal_field)
        else:
            blind = self._camera.blinded(photons).any()
            self._filter.update(*frame, self._model.field(self._undithered()) if blind else None, *timing)
        self._frames, self._pending, self._pending_control = self._frames + 1, None, None
        self._time = float(time) if time is not None else None if self._time is None else self._time + 1
        if self._planner and self._planner.due(self._frames) and isinstance(self._dither, JointDither):
            self._dither.planned = self._planner.choose(
                self._frames, self._nominal, self._depth, self._dither.planned
            )
        if every := self._settings.recalibrate_every:
            if self._frames % every == 0:
                self._set_nominal(np.clip(self._control(), self._lower, self._upper))
        elif isinstance(self._filter, JointFilter):
            self._follow()

    @property
    def field(self) -> np.ndarray:
        """(N,) or (L, N) estimate of the open-loop field, relative to the initial setting."""
        field = self._filter.field
        if isinstance(self._filter, JointFilter) and self._phases.phases.any():
            # Such that the stated Jacobian's field, added to it, gives the closed loop's.
            rotated = self._nominal_field - self._phases.stated @ self._nominal.astype(np.complex64)
            field = field + as_complex(expand(self._filter.fields, rotated.view(np.float32))).ravel()
        return field.reshape(self._settings.jacobian.shape[:-1])

    @property
    def incoherent(self) -> np.ndarray:
        """(N,) the filter's running estimate of the incoherent intensity."""
        return self._filter.incoherent

    @property
    def recoveries(self) -> np.ndarray:
        """(N,) how often each pixel has lost lock and been restarted."""
        return self._filter.recoveries.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the settings and state.

        Args:
            path: of the HDF5 file. One that exists is replaced only once the new one is whole.

        Example:
            controller.save("controller.h5")
        """
        snapshot = Snapshot(
            {part.name: getattr(self._settings, part.name) for part in fields(self._settings)},
            self._state(),
            self._filter.recoveries,
            self._nominal,
            self._pending,
            self._frames,
            self._time,
            dict(self._generator.bit_generator.state),
            self._filter.span if isinstance(self._filter, JointFilter) else None,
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
        controller = MaintenanceController(**snapshot.settings)
        if snapshot.span is not None:
            controller._start_joint(snapshot.span)
        for name, values in controller._state().items():
            if (
                name not in snapshot.filter
                or snapshot.filter[name].shape[name == "steps" :] != values.shape[name == "steps" :]
            ):
                raise InputError(
                    f"{path}: 'filter/{name}' is missing or does not fit the settings. Save it again."
                )
        for part in controller._parts:
            part.restore(snapshot.filter)
        if snapshot.span is not None:
            controller._model = controller._turned_model()
        controller._filter.recoveries = snapshot.recoveries
        controller._pending, controller._frames = snapshot.pending, snapshot.frames
        controller._time = snapshot.time
        controller._generator.bit_generator.state = snapshot.generator
        controller._set_nominal(snapshot.nominal)
        return controller

    def _set_nominal(self, setting: np.ndarray) -> None:
        """The paper's recalibration. The filter keeps the initial origin, so its shift is held here."""
        self._nominal, self._nominal_field = setting, self._model.field(setting)

    @property
    def _depth(self) -> float:
        """The α of the nominal setting."""
        return max(self._settings.regularization, self._scatter.regularization if self._scatter else 0)

    def _follow(self) -> None:
        """Move the nominal setting toward the one that cancels the whole estimate."""
        regularization = self._depth
        if self._settings.aim == "planet" and isinstance(self._filter, JointFilter) and regularization < _QUICK:
            # That aim goes so deep that a poor Jacobian would scatter more than the control takes away.
            caution = self._filter.caution[0]
            regularization = regularization ** (1 - caution) * _QUICK**caution
        target = self._ramp * self._model.conjugate(self._filter.estimate, regularization)
        step = (target - self._nominal) / _FOLLOWING_FRAMES
        self._set_nominal(np.clip(self._nominal + step, self._lower, self._upper))

    @property
    def _ramp(self) -> float:
        return min(self._frames / _RAMP_FRAMES, 1) if isinstance(self._filter, JointFilter) else 1.0

    def _control(self) -> np.ndarray:
        residual, regularization = self._filter.estimate + self._nominal_field, self._settings.regularization
        if isinstance(self._filter, JointFilter):
            regularization = max(regularization, _QUICK * (_CAUTIOUS / _QUICK) ** self._filter.caution[0])
        return self._nominal + self._ramp * self._model.conjugate(residual, regularization)

    def _undithered(self) -> np.ndarray:
        """The control of the present frame, found once."""
        if self._pending_control is None:
            self._pending_control = self._control()
        return self._pending_control

    def _next_command(self) -> np.ndarray:
        control = self._undithered()
        return control + self._dither.draw(self._generator, self._model, control, self._frames)
