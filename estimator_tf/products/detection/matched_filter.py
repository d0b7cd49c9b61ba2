"""The matched filter's S/N map, its candidates and its contrast curve.

A flux is the planet's peak intensity above the background, in photons per pixel per frame.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimator_tf.candidate import Candidate
from estimator_tf.products.detection.as_points import AsPoints, as_points
from estimator_tf.products.detection.background import PENALTY, level_only
from estimator_tf.products.detection.defects import SHARPER
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.listing import CANDIDATE_SNR, DETECTION_SNR, Listed, list_sources
from estimator_tf.products.detection.noise import Noise
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.search import FIRM_SNR, SOURCES_AT_ONCE, Search
from estimator_tf.products.detection.sources import Sources, fit_sources
from estimator_tf.products.detection.template import Template, make_template
from estimator_tf.products.detection.tracks import Track, at_rest
from estimator_tf.record import Record
from hcil_sim.core.significance import threshold
from hcil_sim.core.sky import Sky

_SHOWS_WIDTH = 10.0
"""A fainter source does not tell its width to a tenth."""
_GUESSED_WIDTH = threshold(0.01) ** 2
"""In χ², for a width in place of one that was only a guess. A wrong change costs little."""
_SAME_WIDTH = 0.05
"""A source whose width is off by less is not worth a warning."""


class Detection(NamedTuple):
    """Its maps run over the pixels of `sky`."""

    snr: np.ndarray
    """Of a planet centred on each pixel."""
    flux_error: np.ndarray
    background: float
    candidates: list[Candidate]
    """They have no tests until they are vetted."""
    listed: list[Listed]
    """The same, as the search has them."""
    set_aside: list[str]
    """A sentence for each firm peak that is no candidate."""
    template: Template
    noise: str
    """Where the errors come from, in words."""
    defects: list[int]
    """The camera's pixels that stand out alone."""
    extended: tuple[str, ...]
    """What the background holds beside its level."""
    image: np.ndarray
    """The sky at roll 0; without rolls, a reference star or declared starlight, the estimate itself."""
    sigma: np.ndarray | None
    scene: Scene
    rest: np.ndarray
    """The scene's values less its sources."""
    spoiled: bool
    """Whether a warning stands of a fault that lets starlight pass for sky."""
    as_points: AsPoints | None
    """If the extended light may as well be point sources."""

    @property
    def sky(self) -> Sky:
        return self.scene.images.sky

    def scene_at(self, place: np.ndarray) -> Scene:
        """In which to measure a point source there."""
        if self.as_points and self.as_points.stands_at(place).all():
            return self.as_points.scene
        return self.scene


def detect(result: Record, fwhm: float | None = None) -> Detection:
    """Search a result that has a mask."""
    measured = result.sigma is not None
    followed = _followed(result)
    guessed = result.sky.psf is None and fwhm is None
    points_first = _points_first(Search(Images.of(result), make_template(result.sky, fwhm), followed=followed))
    search = _settled(points_first)
    # A source that is wider than the template may have become a ring.
    fitted = _as_wide_as_the_brightest(search if search.sources.tracks else points_first.search, guessed)
    if fitted is not None:
        start = Search(search.images.without_starlight(), fitted, search.defects, followed=followed)
        rival = _settled(_points_first(start))
        if _is_likelier(rival, search, _GUESSED_WIDTH if guessed else PENALTY):
            search = rival
    for _ in range(0 if search.images.exact else 2):
        search.rescale(measured)
        search.keep(FIRM_SNR)
        search.extract(FIRM_SNR)
    search.weigh_sources_as_speckles()
    firm = search.sources
    unresolved = as_points(search)
    search.extract(CANDIDATE_SNR)

    images = search.images
    scene = search.scene._replace(tracks=firm.tracks)
    rest = images.values - firm.image
    diffuse, instrument = search.background.light(rest)
    on_sky = np.isfinite(images.on_sky) & images.usable
    image = result.incoherent
    sigma = result.sigma
    if not images.as_camera or images.visits[0].shows_sky:
        starlight = instrument + images.starlight(search.background.weigh(rest))
        image, sigma = _derotated(search, firm, diffuse, starlight)
    listed, set_aside = list_sources(search, unresolved)
    return Detection(
        snr=(search.snr(rest) + search.flux(firm.image) / search.error) / search.scale,
        flux_error=search.scale * search.error,
        background=float(np.median(diffuse[on_sky])) if on_sky.any() else 0.0,
        candidates=[each.candidate for each in listed],
        listed=listed,
        set_aside=set_aside,
        template=search.template,
        noise=_origin_of_errors(search, measured),
        defects=list(search.defects),
        extended=search.background.parts,
        spoiled=any(visit.attributes.get("spoiled") for visit in result.visits or [result]),
        image=image,
        sigma=sigma,
        scene=scene,
        rest=rest,
        as_points=unresolved,
    )


def _followed(result: Record) -> tuple[Track, ...]:
    """The sources that `combine` found in its single visits."""
    if "followed/places" not in result.datasets:
        return ()
    tracks = []
    for places, lead in zip(result.datasets["followed/places"] @ [1, 1j], result.datasets["followed/lead"]):
        kept = places if np.ptp(np.abs(places - places[0])) else places[:1]
        tracks.append(Track(tuple(map(complex, kept)), unequal=True, lead=int(lead)))
    return tuple(tracks)


def _origin_of_errors(search: Search, measured: bool) -> str:
    if not measured:
        return "the map's own scatter, too small if the method clips at the dark current or leaves speckles"
    if search.scale > 1:
        return f"the estimate's σ, times {search.scale:.2f} to match the map's scatter"
    if any(search.images.starlight_in_use):
        return "the estimate's σ, and the instrument's starlight as the map shows it"
    return "the estimate's σ"


class _Start(NamedTuple):
    search: Search
    took_some: bool
    """Whether it had sources before any extended light."""


def _points_first(search: Search) -> _Start:
    search.extract(FIRM_SNR, SOURCES_AT_ONCE)
    took_some = bool(search.sources.tracks)
    search.refine()
    return _Start(search, took_some)


def _settled(start: _Start) -> Search:
    """A bright planet passes for clouds, a ring for planets and starlight for a disk. Each gets to go first."""
    search, took_some = start
    if took_some and (search.background.parts or search.may_hide_a_ring()):
        other = search.with_background_first()
        search = other if _is_likelier(other, search) else search
    return search.with_starlight_first().with_more_sources()


def _is_likelier(model: Search, other: Search, penalty: float = 0.0) -> bool:
    """A tie goes to points, which the vetting can still doubt. A planet that has become a ring is lost."""
    more_points = np.sign(len(model.sources.tracks) - len(other.sources.tracks))
    fewer_parts = np.sign(len(other.background.parts) - len(model.background.parts))
    favour = SHARPER * more_points if more_points == fewer_parts else 0
    return bool(model.cost + penalty - favour < other.cost)


def _as_wide_as_the_brightest(search: Search, guessed: bool) -> Template | None:
    """The template at the width that fits the brightest source best, if that is clearly better than its own."""
    images = search.images
    template = search.template
    sources = search.sources
    places = sources.places
    snr = np.nan_to_num(search.snr(images.values))
    if not len(places) or template.field or snr.max() < _SHOWS_WIDTH:
        return None
    if (
        not all(track.at_rest for track in sources.tracks)
        or (images.depth_outside(places) > template.width / 2).any()
    ):
        return None
    # Sources near the brightest may be parts of it, and so may a background of clouds.
    brightest = places[np.abs(places - images.grid[snr.argmax()]).argmin()]
    background = level_only(images)
    if search.background.disk:
        background = search.background
    near = np.abs(places - brightest) < 2 * template.width
    places = np.append(np.average(places[near], weights=np.abs(sources.fluxes[near])), places[~near])

    def misfit(logarithm: float) -> float:
        return fit_sources(
            images, template.stretched(np.exp(logarithm)), background, list(map(at_rest, places))
        ).misfit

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
    fitted = replace(template.stretched(factor), fitted=True)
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


def _derotated(
    search: Search, sources: Sources, diffuse: np.ndarray, starlight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The model at roll 0, plus what it leaves, turned back. So a planet has no negative twins."""
    images = search.images
    pixels = images.sources(None, images.grid)
    filters = pixels @ sparse.block_diag([visit.noise.alone.blocks for visit in images.visits], format="csr")
    power = filters.multiply(pixels).sum(axis=1)
    seen = pixels.sum(axis=1)
    power = np.where(power > 1e-3 * np.median(power), power, np.nan)
    model = np.zeros(len(images.grid))
    for track, flux in zip(sources.tracks, sources.fluxes):
        for index, visit in enumerate(images.visits):
            light = visit.turned_back(search.template, track.place_in(index), track.path_in(index), images.grid)
            model += flux * light / len(images.visits)
    rest = filters @ (images.values - sources.image - diffuse - starlight) / power
    variances = images.summed(Noise.variances, filters) + images.summed(Noise.starlight_variances, filters)
    sigma = np.sqrt(variances) / power
    return model + pixels @ diffuse / np.maximum(seen, 1) + rest, sigma


def contrast_curve(detection: Detection) -> tuple[np.ndarray, np.ndarray]:
    """Separations in the sky's unit, and the median 5σ flux in the one-pixel annulus at each."""
    radius = np.abs(detection.scene.images.grid)
    known = np.isfinite(detection.flux_error)
    annulus = np.where(known, np.rint(radius), -1)
    rings = [annulus == ring for ring in np.unique(annulus[known])]
    limits = [DETECTION_SNR * np.median(detection.flux_error[ring]) for ring in rings]
    separations = np.array([radius[ring].mean() for ring in rings]) / (
        detection.sky.pixels_per_lambda_over_d or 1
    )
    return separations, np.array(limits)
