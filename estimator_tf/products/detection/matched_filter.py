"""The matched filter's S/N map, its candidates and its contrast curve.

A flux is the planet's peak intensity above the background, in photons per pixel per frame.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.background import Background, level_only
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.search import FIRM_SNR, TRUSTED_SCATTER, Search
from estimator_tf.products.detection.sources import Sources, fit_sources
from estimator_tf.products.detection.template import Template, make_template
from estimator_tf.record import Candidate, Record

DETECTION_SNR = 5.0
_CANDIDATE_SNR = 3.5
_SHOWS_WIDTH = 40.0
"""A source this significant would be split in several by a guessed width that is a tenth off."""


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
    snr: np.ndarray
    """(N,) of a planet centred on each pixel."""
    flux_error: np.ndarray
    """(N,)."""
    background: float
    candidates: list[Candidate]
    template: Template
    noise: str
    """Where the errors come from, in words."""
    defects: list[int]
    """Pixels that stand out alone."""
    extended: tuple[str, ...]
    """What the background holds beside its level."""
    roughness: float
    """The scatter of what is left, over that which the errors allow; 1 unless clearly more."""
    image: np.ndarray
    """(N,) the sky at roll 0; without rolls or a reference star, the estimate itself."""
    sigma: np.ndarray | None
    scene: Scene


def detect(result: Record, fwhm: float | None = None) -> Detection:
    """Search a result that has a mask."""
    images, template = Images(result), make_template(result.sky, fwhm)
    search = Search(images, template, result.sigma is not None)
    if (
        fwhm is None
        and result.sky.psf is None
        and np.nan_to_num(search.snr(images.values)).max() > _SHOWS_WIDTH
    ):
        template = _as_wide_as_the_brightest(search, result)
        search = Search(images, template, result.sigma is not None)
    # A bright planet passes for clouds and a ring for planets, so either gets its turn to go first.
    models = [search.refine()]
    if search.background.parts:
        search.start(level_only(images), np.zeros(0, complex))
        search.extract(FIRM_SNR)
        models.append(search.refine())
    _, background, sources = min(models, key=lambda model: model[0])
    search.start(Background(images, background.functions, background.parts), sources.places)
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
    sky = np.isfinite(images.on_sky) & np.repeat(images.usable, len(diffuse) // len(images.usable))
    image, sigma = _derotated(search, firm, diffuse) if images.separates else (result.incoherent, result.sigma)
    return Detection(
        snr=search.flux(images.values - diffuse) / search.error / search.scale,
        flux_error=search.scale * search.error,
        background=float(np.median(diffuse[sky])) if sky.any() else 0.0,
        candidates=_candidates(search, result),
        template=template,
        noise=noise,
        defects=search.defects,
        extended=search.background.parts,
        roughness=roughness,
        image=image,
        sigma=sigma,
        scene=Scene(images, template, search.background, firm.places, search.scale),
    )


def _as_wide_as_the_brightest(search: Search, result: Record) -> Template:
    images = search.images
    place = images.pixels[[np.nan_to_num(search.snr(images.values)).argmax()]]
    templates = [
        make_template(result.sky, width) for width in result.sky.resolution * np.geomspace(0.75, 1.5, 15)
    ]
    return min(templates, key=lambda template: fit_sources(images, template, search.background, place).misfit)


def _candidates(search: Search, result: Record) -> list[Candidate]:
    """The sources, strongest first, but for those that a brighter one's wings could have made."""
    (places, fluxes, errors, *_), template, sky = search.sources, search.template, result.sky
    brighter = fluxes[:, None] < fluxes
    wings = np.max(brighter * fluxes * template.wings(np.abs(places[:, None] - places)), axis=1, initial=0)
    candidates = []
    for place, flux, (error, *across), wing in zip(places, fluxes, search.scale * errors.T, wings):
        if flux > wing + _CANDIDATE_SNR * min(error, wing):
            chance = template.false_alarm_probability(flux / error, search.images.mask)
            offsets = (
                *sky.offsets(place.imag, place.real),
                *np.divide(across, sky.pixels_per_lambda_over_d or 1),
            )
            candidates.append(Candidate(*map(float, (place.imag, place.real, flux, error, chance, *offsets))))
    return sorted(candidates, key=lambda candidate: -candidate.snr)


def _roughness(search: Search) -> float:
    """Pixel by pixel, with an allowance for the sources' wings, and by the median so that a few do not
    count.
    """
    images, sources = search.images, search.sources
    weights = images.noise.precision.diagonal
    if not (seen := weights > 1e-6 * weights.max()).any():
        return 1.0
    distances = np.abs(np.nan_to_num(images.on_sky, nan=np.inf) + images.center - sources.places[:, None])
    wings = np.max(sources.fluxes[:, None] * search.template.wings(distances), axis=0, initial=0) / 3
    scatter = 1.4826 * np.median(np.abs(search.scores() / np.sqrt(1 + weights * wings**2))[seen])
    return float(scatter) if scatter > max(TRUSTED_SCATTER, 1 + 5 / np.sqrt(seen.sum())) else 1.0


def _derotated(search: Search, sources: Sources, diffuse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model at roll 0, plus what it leaves, turned back. So a planet has no negative twins."""
    images = search.images
    pixels = images.sources(None, images.pixels)
    filters = pixels @ images.noise.alone.blocks
    power, seen = filters.multiply(pixels).sum(axis=1), pixels.sum(axis=1)
    power = np.where(power > 1e-3 * np.median(power), power, np.nan)
    model = sources.fluxes @ search.template.at(images.pixels - sources.places[:, None])
    rest = filters @ (images.values - sources.image - diffuse) / power
    return model + pixels @ diffuse / np.maximum(seen, 1) + rest, np.sqrt(
        images.noise.variances(filters)
    ) / power


def contrast_curve(result: Record, detection: Detection) -> tuple[np.ndarray, np.ndarray]:
    """Separations in the sky's unit, and the median 5σ flux in the one-pixel annulus at each."""
    assert result.sky.mask is not None
    separation = np.hypot(*result.sky.offsets(*np.nonzero(result.sky.mask)))
    known = np.isfinite(detection.flux_error)
    annulus = np.where(known, np.rint(separation * (result.sky.pixels_per_lambda_over_d or 1)), -1)
    rings = [annulus == ring for ring in np.unique(annulus[known])]
    limits = [DETECTION_SNR * np.median(detection.flux_error[ring]) for ring in rings]
    return np.array([separation[ring].mean() for ring in rings]), np.array(limits)
