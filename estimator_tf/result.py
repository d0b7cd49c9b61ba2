"""The public result: a record, with its products as methods."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from estimator_tf.candidate import Candidate
from estimator_tf.products import light_curves, surface
from estimator_tf.products.astrometry import Calibration, astrometry
from estimator_tf.products.detection.matched_filter import Detection, contrast_curve, detect
from estimator_tf.products.disk import DiskGeometry, measure_disk
from estimator_tf.products.photometry import point_photometry
from estimator_tf.products.places import as_places
from estimator_tf.products.report.curves import table_of
from estimator_tf.products.report.findings import Findings
from estimator_tf.products.spectra import Spectrum
from estimator_tf.record import Record
from hcil_sim.core.errors import InputError
from hcil_sim.core.output import claimed, create_hdf5

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result(Record):
    """An estimate of N pixels, in photons per pixel per frame, and what can be made from it.

    Attributes:
        incoherent: (N,) with the dark current, in the camera's frame; NaN where a pixel has no sample.
        sigma: (N,) its standard error; None if the method has none.
        converged: (N,) whether the pixel's estimate had stopped moving.
        dark_current: (N,) as the history stated it.
        cosmic_rays: how many samples were left out as hits.
        warnings: the faults that the data show. Some faults cannot show, such as a ghost in a single view.
        mjd: the middle of the target's frames; None if the history had no dates.
        injected: (k, 3) x, y and flux of the fake planets that it holds.
        attributes, datasets: those of the result's file, by name.

    Example:
        sky = result.incoherent - result.dark_current
    """

    def __repr__(self) -> str:
        fakes = f", {len(self.injected)} fake planet(s)" if len(self.injected) else ""
        return (
            f"<Result of {self.method}: {len(self.incoherent)} pixels, {len(self.warnings)} warning(s){fakes}>"
        )

    def image(self) -> np.ndarray:
        """(H, W) the estimate on the sky at roll 0, NaN outside the dark hole.

        With rolls the image grows, if it must, to hold all that the dark hole saw. With several rolls, a
        reference star or `starlight/images` it is without the dark current and the instrument's own light.

        Example:
            image = result.image()
        """
        views = self.views
        changed = views and (len(views.roll) > 1 or views.roll.any() or views.starlight.declared.any())
        if not (changed or self.sky.east_right):
            return self._masked().sky.image(self.incoherent)
        return self._detection.sky.image(self._detection.image)

    def candidates(self, *, psf: ArrayLike | None = None, fwhm: float | None = None) -> list[Candidate]:
        """The point sources above 3.5σ, strongest first, each tested against what could mimic it.

        Args:
            psf: (h, w) image of a point source on the camera's pixels, in place of the history's.
            fwhm: or the width of a Gaussian, in pixels.

        Example:
            best = result.candidates()[0]
        """
        return list(self._findings(psf, fwhm).candidates)

    def set_aside(self, *, psf: ArrayLike | None = None, fwhm: float | None = None) -> list[str]:
        """A sentence for each firm peak that is no candidate, such as a ghost: where it is, and why.

        Args:
            psf, fwhm: as in `candidates`.

        Example:
            print(*result.set_aside(), sep="\\n")
        """
        return self._search(psf, fwhm).set_aside

    def contrast_curve(
        self, *, psf: ArrayLike | None = None, fwhm: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The faintest source that would reach 5σ, by separation.

        Args:
            psf, fwhm: as in `candidates`.

        Returns:
            (S,) separations in λ/D, or in pixels if the sampling is unknown; and (S,) limits, as flux ratios
            over the target if the history has `photons_per_contrast`, and else in peak photons per pixel per
            frame.

        Example:
            separations, limits = result.contrast_curve()
        """
        separations, limits = contrast_curve(self._search(psf, fwhm))
        return separations, limits / (self.photons_per_flux_ratio or 1)

    def photometry(
        self, x: ArrayLike, y: ArrayLike, *, psf: ArrayLike | None = None, fwhm: float | None = None
    ) -> tuple[Any, Any]:
        """The flux of a point source at the places asked, whether or not one is there, and its standard error.

        Args:
            x, y: offsets from the star on the sky in λ/D, as in `Candidate`; numbers, or arrays of one shape.
            psf, fwhm: as in `candidates`.

        Returns:
            The peak photons per pixel per frame, and its error, shaped like `x`. Both are NaN outside the dark
            hole.

        Example:
            flux, error = result.photometry(5.0, 1.0)
        """
        flux, error = point_photometry(self._search(psf, fwhm), as_places(self.sky, x, y))
        return (flux, error) if flux.ndim else (float(flux), float(error))

    def spectrum(
        self, x: float, y: float, *, psf: ArrayLike | None = None, fwhm: float | None = None
    ) -> Spectrum:
        """A point source's flux in each of the F filters through which the target was seen.

        Args:
            x, y: one offset from the star on the sky, in λ/D.
            psf, fwhm: as in `candidates`.

        Returns:
            `passbands` (F, L), and `flux` and `error` (F,). The fluxes are equal for a planet of the star's
            colour. Its attribute `covariance` is (F, F).

        Example:
            passbands, flux, error = result.spectrum(5.0, 1.0)
        """
        place = as_places(self.sky, x, y)
        return self._findings(psf, fwhm).filters_at(place).spectrum(place)

    def light_curve(
        self,
        x: float,
        y: float,
        *,
        bins: int | None = None,
        psf: ArrayLike | None = None,
        fwhm: float | None = None,
    ) -> light_curves.LightCurve:
        """A point source's flux in bins of time. It follows a candidate that moves.

        Args:
            x, y: one offset from the star on the sky, in λ/D.
            bins: at most so many in each visit. A result keeps 12, or at least 6 of a short run.
            psf, fwhm: as in `candidates`.

        Returns:
            Each bin's `time`, as an MJD if the history had dates; its `flux`, `error` and `visit`; and the
            fluxes' `covariance`.

        Example:
            curve = result.light_curve(5.0, 1.0)
        """
        place = as_places(self.sky, x, y)
        return light_curves.light_curve(self._search(psf, fwhm).scene_at(place), place, bins)

    def disk(self, *, psf: ArrayLike | None = None, fwhm: float | None = None) -> DiskGeometry | None:
        """The ring or the smooth disk about the star that the data show; None if they show none.

        Args:
            psf, fwhm: as in `candidates`.

        Returns:
            Its `kind` and `snr`; and its `radius` in λ/D, its `inclination` and `position_angle` in degrees and
            its `flux` and its centre's `offset`, each with its `_error`. The flux is that of a point source
            with as much light.

        Example:
            disk = result.disk()
        """
        return measure_disk(self._search(psf, fwhm).scene)

    def surface_brightness(self, x: float, y: float, radius: float) -> tuple[float, float]:
        """The sky's mean light in a round aperture, without the dark current, and its standard error.

        It holds any source there, and is not corrected for the PSF's blur or the throughput.

        Args:
            x, y, radius: the aperture's offset from the star on the sky, and its radius, in λ/D.

        Returns:
            Photons per pixel per frame, in the part that the dark hole saw; NaN if it saw none.

        Example:
            brightness, error = result.surface_brightness(5.0, 1.0, 1.5)
        """
        size = as_places(self.sky, radius, 0).real
        return surface.in_aperture(self._detection.scene, as_places(self.sky, x, y), size)

    def radial_profile(self, step: float | None = None) -> surface.Profile:
        """The same in annuli about the star.

        Args:
            step: their width in λ/D. By default half the PSF's.

        Returns:
            Each one's `separation`, `brightness` and `error`, and their `covariance`.

        Example:
            profile = result.radial_profile()
        """
        width = None if step is None else as_places(self.sky, step, 0).real
        return surface.radial_profile(self._detection.scene, width)

    def astrometry(
        self,
        candidates: Sequence[int] | None = None,
        *,
        star_center_error: float = 0.0,
        plate_scale_error: float = 0.0,
        north_error: float = 0.0,
    ) -> "Table":
        """The table that orbitize! reads, with a row for each source in each visit that shows it.

        The histories need `mjd`, `position_angle`, `plate_scale` and the star's centre.

        Args:
            candidates: their numbers, from 1. By default those above 5σ that are not doubted.
            star_center_error: in pixels. These three standard errors are added to each row's own.
            plate_scale_error: in arcseconds per pixel.
            north_error: in degrees.

        Returns:
            An astropy table of `epoch` (MJD), `object`, `sep` and `sep_err` (mas), `pa` and `pa_err` (degrees),
            and `seppa_corr`.

        Example:
            result.astrometry(north_error=0.1).write("orbit.csv")
        """
        calibration = Calibration(star_center_error, plate_scale_error, north_error)
        return astrometry(self, self._detection, self.candidates(), candidates, calibration)

    def plot(
        self,
        panel: str | None = None,
        axes: "Axes | None" = None,
        *,
        candidate: int = 1,
        psf: ArrayLike | None = None,
        fwhm: float | None = None,
    ) -> "Figure":
        """The page of `hcil-estimate report`, or one panel for a paper.

        A new figure belongs to no window: call its `savefig`, or show it in a notebook.

        Args:
            panel: "sky", "snr", "sigma", "contrast", "profile", "light_curve", "spectrum", "camera",
                "residuals" or "gains". By default the whole page.
            axes: your own, to draw the panel on.
            candidate: whose light curve or spectrum, counted from 1.
            psf, fwhm: as in `candidates`.

        Example:
            result.plot("contrast").savefig("contrast.pdf")
        """
        # matplotlib is slow to load.
        from estimator_tf.products.report.page import make_report, panel_axes
        from estimator_tf.products.report.panels import draw_panel

        if panel is None and axes is not None:
            raise InputError("The whole page does not fit on one axes. Name a panel, such as 'sky'.")
        if panel is None:
            return make_report([self.matched_to(psf, fwhm)], None, fwhm).figure
        axes = axes or panel_axes()
        draw_panel(axes, panel, self, partial(self._findings, psf, fwhm), candidate)
        return cast("Figure", axes.figure.figure)

    def table(
        self, name: str, *, candidate: int = 1, psf: ArrayLike | None = None, fwhm: float | None = None
    ) -> "Table":
        """The numbers of a panel's curve, or the candidates, as an astropy table.

        Args:
            name: "candidates", "contrast", "profile", "light_curve", "spectrum", "residuals" or "gains".
            candidate: whose light curve or spectrum, counted from 1.
            psf, fwhm: as in `candidates`.

        Example:
            result.table("contrast").write("contrast.csv")
        """
        return table_of(name, self, partial(self._findings, psf, fwhm), candidate)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the file that `hcil-estimate run` would.

        Args:
            path: of the HDF5 file.
            force: replace one that exists.

        Example:
            result.save("result.h5", force=True)
        """
        with claimed(Path(path), force), create_hdf5(Path(path)) as file:
            self.write(file)

    def _masked(self) -> "Result":
        if self.sky.mask is None:
            raise InputError("The result has no mask, so its pixels make no image. Give the history a mask.")
        return self

    def _search(self, psf: ArrayLike | None, fwhm: float | None) -> Detection:
        if psf is None and fwhm is None:
            return self._detection
        return detect(self._masked().matched_to(psf, fwhm), fwhm)

    def _findings(self, psf: ArrayLike | None, fwhm: float | None) -> Findings:
        if psf is None and fwhm is None:
            return self._plain_findings
        return Findings(self._masked().matched_to(psf, fwhm), fwhm)

    @cached_property
    def _plain_findings(self) -> Findings:
        return Findings(self, None, self._detection)

    @cached_property
    def _detection(self) -> Detection:
        return detect(self._masked())


def as_result(record: Record, detection: Detection | None = None) -> Result:
    """A search that was made already is not made again."""
    result = Result(**{each.name: getattr(record, each.name) for each in fields(Record)})
    if detection:
        vars(result)["_detection"] = detection
    return result
