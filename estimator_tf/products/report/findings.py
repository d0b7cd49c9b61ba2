"""All that the outputs of a result show: its search, the vetted candidates, their spectra, and any disk."""

from functools import cached_property

import numpy as np

from estimator_tf.candidate import Candidate
from estimator_tf.products.detection.matched_filter import Detection, detect
from estimator_tf.products.disk import DiskGeometry, measure_disk
from estimator_tf.products.places import as_places
from estimator_tf.products.spectra import Filters, Spectrum
from estimator_tf.products.vetting.battery import vetted
from estimator_tf.record import Record


class Findings:
    def __init__(self, result: Record, fwhm: float | None, detection: Detection | None = None) -> None:
        """The result has a mask. It is searched, unless its `detection` is at hand."""
        self.result = result
        self.detection = detection or detect(result, fwhm)
        self.candidates = vetted(self.detection)

    @property
    def is_the_cameras_view(self) -> bool:
        """Whether the sky's image is the estimate itself."""
        images = self.detection.scene.images
        return images.as_camera and not images.visits[0].shows_sky

    @property
    def sky(self) -> np.ndarray:
        """The sky's light on the detection's grid, always without the dark current."""
        pedestal = self.detection.scene.images.visits[0].pedestal
        return np.asarray(
            self.detection.image - (self.result.dark_current if self.is_the_cameras_view else pedestal)
        )

    @cached_property
    def filters(self) -> Filters:
        return Filters(self.result, self.detection.scene)

    def filters_at(self, place: np.ndarray) -> Filters:
        scene = self.detection.scene_at(place)
        return self.filters if scene is self.detection.scene else Filters(self.result, scene)

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """Of each candidate; empty unless there were several filters."""
        if len(self.result.passbands) == 1:
            return []
        return [self.filters.spectrum(as_places(self.result.sky, each.x, each.y)) for each in self.candidates]

    @property
    def wavelengths(self) -> np.ndarray:
        """(F,) the filters' middles."""
        passbands = self.result.passbands
        return np.asarray(passbands @ self.result.datasets["spectrum/wavelengths"] / passbands.sum(axis=1))

    @cached_property
    def disk(self) -> DiskGeometry | None:
        return measure_disk(self.detection.scene)

    def is_fake(self, candidate: Candidate) -> bool:
        """Whether an injected planet lies within its width."""
        x, y, _ = self.result.injected.T
        width = self.detection.template.width / (self.result.sky.pixels_per_lambda_over_d or 1)
        return bool(np.any(np.hypot(x - candidate.x, y - candidate.y) < width))


def all_warnings(result: Record, findings: Findings | None) -> list[str]:
    """The result's, and those of the PSF that it was searched with."""
    return list(dict.fromkeys([*result.warnings, *(findings.detection.template.faults if findings else ())]))


def is_corrected(result: Record) -> bool:
    """For the throughput."""
    return result.sky.has_throughput or any(visit.sky.throughput is not None for visit in result.visits)
