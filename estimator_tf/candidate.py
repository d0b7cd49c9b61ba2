"""A point source as the user gets it, with the outcome of its vetting."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple, Self

from hcil_sim.core.scales import ratio
from hcil_sim.core.sky import Sky


class Outcome(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    NOT_POSSIBLE = "not possible"


class Verdict(NamedTuple):
    """Of one test of a candidate."""

    outcome: Outcome
    sigma: float
    """By how many standard deviations the data speak for a planet; negative if against. NaN without a test."""
    remark: str = ""
    """What a failure means, or which observation would make the test possible."""


class _Found(NamedTuple):
    row: float
    column: float
    flux: float
    flux_error: float
    false_alarm_probability: float
    x: float
    y: float
    x_error: float
    y_error: float


class Candidate(_Found):
    """A point source.

    Attributes:
        row, column: its place in `Result.image`, in pixels.
        flux, flux_error: its peak in photons per pixel per frame, over the throughput; and the standard error.
        snr: their ratio.
        false_alarm_probability: that Gaussian noise reaches this S/N anywhere in the dark hole.
        x, y, x_error, y_error: offsets from the star on the sky, in λ/D; in pixels if the sampling is unknown.
            One that moves is at the middle of its path, in the first visit that shows it.
        motion: x and y of that path, or of its way to the last visit; zeros unless it clearly moves.
        separation, separation_error: in arcseconds; NaN if the history has no `plate_scale`.
        position_angle, position_angle_error: in degrees east of north; NaN if the history has none.
        tests: each test against an impostor, by name. Its `outcome` is "passed", "failed" or "not possible",
            its `sigma` how far the data speak for a planet, and its `remark` what is wrong or would settle it.
        doubts: a sentence for each test that it failed; empty if there is none.
        advice: what would settle the tests that were not possible.

    Example:
        firm = [(each.x, each.y, each.flux) for each in result.candidates() if each.snr > 5 and not each.doubts]
    """

    _arcseconds = math.nan
    _north_up = False
    motion = (0.0, 0.0)
    tests: Mapping[str, Verdict] = {}

    def on(self, sky: Sky, motion: complex = 0, tests: Mapping[str, Verdict] | None = None) -> Self:
        """With that sky's plate scale and north, that motion and those tests."""
        placed = self._replace()
        placed.motion = (float(motion.real), float(motion.imag))
        placed.tests = tests or {}
        placed._arcseconds = (sky.plate_scale or math.nan) * (sky.pixels_per_lambda_over_d or 1)
        placed._north_up = sky.north_up
        return placed

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(test.remark for test in self.tests.values() if test.outcome == Outcome.FAILED)

    @property
    def advice(self) -> tuple[str, ...]:
        remarks = [test.remark for test in self.tests.values() if test.outcome == Outcome.NOT_POSSIBLE]
        return tuple(dict.fromkeys(remarks))

    @property
    def snr(self) -> float:
        return self.flux / self.flux_error

    @property
    def separation(self) -> float:
        return math.hypot(self.x, self.y) * self._arcseconds

    @property
    def separation_error(self) -> float:
        along = math.hypot(self.x * self.x_error, self.y * self.y_error)
        return float(ratio(along, math.hypot(self.x, self.y))) * self._arcseconds

    @property
    def position_angle(self) -> float:
        return math.degrees(math.atan2(-self.x, self.y)) % 360 if self._north_up else math.nan

    @property
    def position_angle_error(self) -> float:
        across = math.hypot(self.y * self.x_error, self.x * self.y_error)
        return math.degrees(ratio(across, self.x**2 + self.y**2)) if self._north_up else math.nan
