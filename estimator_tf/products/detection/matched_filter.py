"""The matched filter's S/N map, its candidates and its contrast curve.

A flux is the planet's peak intensity above the background, in photons per pixel per frame.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimator_tf.products.detection.background import PENALTY, Background, level_only
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.noise import Noise
from estimator_tf.products.detection.search import FIRM_SNR, TRUSTED_SCATTER, Search
from estimator_tf.products.detection.sources import Sources, fit_sources
from estimator_tf.products.detection.template import Template, make_template
from estimator_tf.record import Candidate, Record
from hcil_sim.core.sky import Sky

DETECTION_SNR = 5.0
_CANDIDATE_SNR = 3.5
_SHOWS_WIDTH = 10.0
"""A fainter source does not tell its width to a tenth."""
_SAME_WIDTH = 0.05
"""A source whose width is off by less is not worth a warning."""


class Scene(NamedTuple):
    """What a search has settled on, against which any further place can be measured."""

    images: Images
    template: Template
    background: Background
    sources: np.ndarray
    """The firm ones' places."""
    scale: float
    """On the errors."""


class Detection(NamedTuple):
    """Its maps run over the pixels of `sky`."""

    snr: np.ndarray
    """Of a planet centred on each pixel."""
    flux_error: np.ndarray
    background: float
    candidates: list[Candidate]
    template: Template
    noise: str
    """Where the errors come from, in words."""
    defects: list[int]
    """The camera's pixels that stand out alone."""
    extended: tuple[str, ...]
    """What the background holds beside its level."""
    roughness: float
    """The scatter of what is left, over that which the errors allow; 1 unless clearly more."""
    image: np.ndarray
    """The sky at roll 0; without rolls or a reference star, the estimate itself."""
    sigma: np.ndarray | None
    scene: Scene

    @property
    def sky(self) -> Sky:
        return self.scene.images.sky


def detect(result: Record, fwhm: float | None = None) -> Detection:
    """Search a result that has a mask."""
    images, template = Images.of(result), make_template(result.sky, fwhm)
    search = _settled(Search(images, template, result.sigma is not None))
    if (fitted := _as_wide_as_the_brightest(search, result.sky.psf is None and fwhm is None)) is not None:
        rival = _settled(Search(images, fitted, result.sigma is not None, search.defects))
        search = min((search, search.cost), (rival, rival.cost + PENALTY), key=lambda pair: pair[1])[0]
    for _ in range(2):
        search.rescale()
        search.keep(search.sources.places, FIRM_SNR)
        search.extract(FIRM_SNR)
    firm, roughness, rest = search.sources, _roughness(search), search.rest
    search.extract(_CANDIDATE_SNR)
    if result.sigma is None:
        noise = "the map's own scatter, too small if the method clips at the dark current or leaves speckles"
    else:
        noise = "the estimate's σ" + f", times {search.scale:.2f} to match the map's scatter" * (
            search.scale > 1
        )
    diffuse = search.background.amounts(rest) @ search.background.functions
    sky, plain = np.isfinite(images.on_sky) & images.usable, images.as_camera and not images.visits[0].separates
    image, sigma = (result.incoherent, result.sigma) if plain else _derotated(search, firm, diffuse)
    return Detection(
        snr=search.flux(images.values - diffuse) / search.error / search.scale,
        flux_error=search.scale * search.error,
        background=float(np.median(diffuse[sky])) if sky.any() else 0.0,
        candidates=_candidates(search),
        template=search.template,
        noise=noise,
        defects=search.defects,
        extended=search.background.parts,
        roughness=roughness,
        image=image,
        sigma=sigma,
        scene=Scene(images, search.template, search.background, firm.places, search.scale),
    )


def _settled(search: Search) -> Search:
    """A bright planet passes for clouds and a ring for planets, so either gets its turn to go first."""
    search.extract(FIRM_SNR)
    models = [search.refine()]
    if search.background.parts or len(search.sources.places) > 1:
        search.start(level_only(search.images), np.zeros(0, complex))
        models.append(search.refine())
    _, background, sources = min(models, key=lambda model: model[0])
    search.start(Background(search.images, background.functions, background.parts), sources.places)
    return search


def _as_wide_as_the_brightest(search: Search, guessed: bool) -> Template | None:
    """The template at the width that fits the brightest source best, if that is clearly better than its own."""
    images, template, (places, fluxes, *_) = search.images, search.template, search.sources
    snr = np.nan_to_num(search.snr(images.values))
    if not len(places) or snr.max() < _SHOWS_WIDTH:
        return None
    # Sources near the brightest may be parts of it, and so may a background of clouds.
    brightest, background = places[np.abs(places - images.grid[snr.argmax()]).argmin()], level_only(images)
    near = np.abs(places - brightest) < 2 * template.width
    places = np.append(np.average(places[near], weights=np.abs(fluxes[near])), places[~near])

    def misfit(logarithm: float) -> float:
        return fit_sources(images, template.stretched(np.exp(logarithm)), background, places).misfit

    # A parabola through three widths shows, at little cost, whether a search for the best one could pay.
    low, middle, high = map(misfit, (-0.1, 0, 0.1))
    if (high - low) ** 2 < 8 * PENALTY * (low + high - 2 * middle) and not template.faults:
        return None
    from scipy.optimize import minimize_scalar  # It is slow to load, and seldom needed.

    best = minimize_scalar(
        misfit, bounds=(-2 if template.faults else -0.5, 1), method="bounded", options={"xatol": 5e-3}
    )
    if middle - best.fun < PENALTY:
        return None
    factor = float(np.exp(best.x))
    fitted = template.stretched(factor)
    if guessed:
        return replace(fitted, description=f"a Gaussian of FWHM {fitted.width:.3g} pixels")
    said = f"The brightest source is {factor:.2f} times as wide as the PSF, so that width was used."
    said += " Check the PSF's sampling and wavelength, unless the source is resolved or smeared."
    found = {"faults" if abs(factor - 1) > _SAME_WIDTH else "notes": (said,)}
    return replace(
        fitted,
        description=f"{template.description}, {factor:.2f} times as wide",
        ring=max(template.ring, min(abs(best.x) / 3, 0.12)),
        notes=template.notes + found.get("notes", ()),
        faults=template.faults + found.get("faults", ()),
    )


def _candidates(search: Search) -> list[Candidate]:
    """The sources, strongest first, but for those that a brighter one's wings could have made."""
    (places, fluxes, errors, *_), template, sky = search.sources, search.template, search.images.sky
    assert sky.mask is not None
    brighter = fluxes[:, None] < fluxes
    wings = np.max(brighter * fluxes * template.wings(np.abs(places[:, None] - places)), axis=1, initial=0)
    candidates = []
    for place, flux, (error, *across), wing in zip(places, fluxes, search.scale * errors.T, wings):
        if flux > wing + _CANDIDATE_SNR * min(error, wing):
            chance, (row, column) = template.false_alarm_probability(flux / error, sky.mask), sky.center
            offsets = np.divide([place.real, place.imag, *across], sky.pixels_per_lambda_over_d or 1)
            found = (row + place.imag, column + place.real, flux, error, chance, *offsets)
            candidates.append(Candidate(*map(float, found)).on(sky))
    return sorted(candidates, key=lambda candidate: -candidate.snr)


def _roughness(search: Search) -> float:
    """Pixel by pixel, with an allowance for the sources' wings, and by the median so that a few do not
    count.
    """
    images, sources = search.images, search.sources
    weights = images.diagonal
    if not (seen := weights > 1e-6 * weights.max()).any():
        return 1.0
    distances = np.abs(np.nan_to_num(images.on_sky, nan=np.inf) - sources.places[:, None])
    wings = np.max(sources.fluxes[:, None] * search.template.wings(distances), axis=0, initial=0) / 3
    scatter = 1.4826 * np.median(np.abs(search.scores() / np.sqrt(1 + weights * wings**2))[seen])
    return float(scatter) if scatter > max(TRUSTED_SCATTER, 1 + 5 / np.sqrt(seen.sum())) else 1.0


def _derotated(search: Search, sources: Sources, diffuse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model at roll 0, plus what it leaves, turned back. So a planet has no negative twins."""
    images = search.images
    pixels = images.sources(None, images.grid)
    filters = pixels @ sparse.block_diag([visit.noise.alone.blocks for visit in images.visits], format="csr")
    power, seen = filters.multiply(pixels).sum(axis=1), pixels.sum(axis=1)
    power = np.where(power > 1e-3 * np.median(power), power, np.nan)
    passed = np.mean(
        np.hstack([visit.passed(sources.places)[:, visit.target] for visit in images.visits]), axis=1
    )
    model = (passed * sources.fluxes) @ search.template.at(images.grid - sources.places[:, None])
    rest = filters @ (images.values - sources.image - diffuse) / power
    sigma = np.sqrt(images.summed(Noise.variances, filters)) / power
    return model + pixels @ diffuse / np.maximum(seen, 1) + rest, sigma


def contrast_curve(detection: Detection) -> tuple[np.ndarray, np.ndarray]:
    """Separations in the sky's unit, and the median 5σ flux in the one-pixel annulus at each."""
    radius, known = np.abs(detection.scene.images.grid), np.isfinite(detection.flux_error)
    annulus = np.where(known, np.rint(radius), -1)
    rings = [annulus == ring for ring in np.unique(annulus[known])]
    limits = [DETECTION_SNR * np.median(detection.flux_error[ring]) for ring in rings]
    separations = np.array([radius[ring].mean() for ring in rings]) / (
        detection.sky.pixels_per_lambda_over_d or 1
    )
    return separations, np.array(limits)
