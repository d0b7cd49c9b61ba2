"""The public result: a record, with its products as methods."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from estimator_tf.products.detection.matched_filter import Detection, contrast_curve, detect
from estimator_tf.products.photometry import Spectrum, forced_photometry, spectrum
from estimator_tf.products.places import as_places
from estimator_tf.record import Candidate, Record
from hcil_sim.core.errors import InputError
from hcil_sim.core.output import create_hdf5, require_writable

if TYPE_CHECKING:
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
        warnings: what casts doubt on the estimate; empty if nothing does.
        attributes, datasets: those of the result's file, by name.

    Example:
        sky = result.incoherent - result.dark_current
    """

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {len(self.incoherent)} pixels, {len(self.warnings)} warning(s)>"

    def image(self) -> np.ndarray:
        """(H, W) the estimate on the sky at roll 0, NaN outside the dark hole.

        With rolls the image grows, if it must, to hold all that the dark hole saw. With several rolls, a
        reference star or `starlight/images` it is without the dark current and the instrument's own light.

        Example:
            image = result.image()
        """
        views = self.views
        if views is None or not (len(views.roll) > 1 or views.roll.any() or views.starlight.declared.any()):
            return self._masked().sky.image(self.incoherent)
        return self._detection.sky.image(self._detection.image)

    def candidates(self, *, psf: ArrayLike | None = None, fwhm: float | None = None) -> list[Candidate]:
        """The point sources above 3.5σ, strongest first.

        Args:
            psf: (h, w) image of a point source on the camera's pixels, in place of the history's.
            fwhm: or the width of a Gaussian, in pixels.

        Example:
            best = result.candidates()[0]
        """
        return self._search(psf, fwhm).candidates

    def contrast_curve(
        self, *, psf: ArrayLike | None = None, fwhm: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The faintest source that would reach 5σ, by separation.

        Args:
            psf, fwhm: as in `candidates`.

        Returns:
            (S,) separations in λ/D, or in pixels if the sampling is unknown; and (S,) limits, as contrasts if
            the history has `photons_per_contrast`, and else in peak photons per pixel per frame.

        Example:
            separations, limits = result.contrast_curve()
        """
        separations, limits = contrast_curve(self._search(psf, fwhm))
        return separations, limits / (self.sky.photons_per_contrast or 1)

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
        flux, error = forced_photometry(self._search(psf, fwhm).scene, as_places(self.sky, x, y))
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
            colour.

        Example:
            passbands, flux, error = result.spectrum(5.0, 1.0)
        """
        return spectrum(self, self._search(psf, fwhm).scene, as_places(self.sky, x, y))

    def plot(self, *, psf: ArrayLike | None = None, fwhm: float | None = None) -> "Figure":
        """The page of `hcil-estimate report`.

        It belongs to no window: call its `savefig`, or show it in a notebook.

        Args:
            psf, fwhm: as in `candidates`.

        Example:
            result.plot().savefig("report.png")
        """
        from estimator_tf.products.report.page import make_report  # matplotlib is slow to load.

        return make_report([self.matched_to(psf, fwhm)], None, fwhm).figure

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the file that `hcil-estimate run` would.

        Args:
            path: of the HDF5 file.
            force: replace one that exists.

        Example:
            result.save("result.h5", force=True)
        """
        require_writable(Path(path), force)
        with create_hdf5(Path(path)) as file:
            self.write(file)

    def _masked(self) -> "Result":
        if self.sky.mask is None:
            raise InputError("The result has no mask, so its pixels make no image. Give the history a mask.")
        return self

    def _search(self, psf: ArrayLike | None, fwhm: float | None) -> Detection:
        if psf is None and fwhm is None:
            return self._detection
        return detect(self._masked().matched_to(psf, fwhm), fwhm)

    @cached_property
    def _detection(self) -> Detection:
        return detect(self._masked())
