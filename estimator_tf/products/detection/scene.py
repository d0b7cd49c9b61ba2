"""The scene: each view as one linear Gaussian model, and what it says of the instrument's starlight.

image = sources + extended light, turned by the view's roll
      + flux · the instrument's starlight
      + the fit's errors
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimator_tf.products.detection.background import Background, freed
from estimator_tf.products.detection.disk_search import RingScan
from estimator_tf.products.detection.ghosts import Ghost
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.noise import Noise
from estimator_tf.products.detection.starlight import Kind
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.tracks import Track, at_rest, distances, places_of
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import FIVE_SIGMA, threshold

STARLIGHT_CAUSES = (
    "polarisation, the star's diameter, jitter, colours that the dither does not reach, or a long drift that "
    "has outdated the instrument's model"
)
NOTABLE_SHARE = 0.36
"""Of a flux's variance. It widens the error by a quarter."""
_SAMPLED_PLACES = 48
_SAME_SOURCE = 0.75
"""Of the PSF's width. A source this near to the place asked is the one that is being measured."""
_SEPARATED = 0.25
"""Of a source's information. Views that keep so much beside any steady starlight at most double its error."""


class Scene(NamedTuple):
    """What a search has settled on, against which any further place can be measured."""

    images: Images
    template: Template
    background: Background
    tracks: tuple[Track, ...]
    """Of the firm sources."""
    ghosts: tuple[Ghost, ...]
    """The background holds their images."""
    scale: float
    """On the errors."""
    scan: RingScan

    @property
    def sources(self) -> np.ndarray:
        """Their places."""
        return places_of(self.tracks)

    def source_near(self, places: np.ndarray) -> np.ndarray:
        """(m,) the source that each place is of; −1 for none."""
        apart = np.vstack([distances(self.tracks, places), np.full(len(places), np.inf)])
        return np.where(apart.min(axis=0) < _SAME_SOURCE * self.template.width, apart.argmin(axis=0), -1)

    def track_through(self, place: complex) -> Track:
        """At rest, unless a source that moves is at that place."""
        source = self.source_near(np.array([place]))[0]
        if source < 0:
            return at_rest(place)
        track = self.tracks[source]
        return track.shifted(min((place - own for own in track.places), key=abs))

    def beside(self, source: int = -1) -> Background:
        """The background, with all sources but that one."""
        others = [
            each.shapes(self.images, self.template) for at, each in enumerate(self.tracks) if at != source
        ]
        return self.background.beside(np.vstack(others)) if others else self.background

    @property
    def sampled_places(self) -> np.ndarray:
        """Spread over the dark hole."""
        grid = self.images.grid
        return np.asarray(grid[np.linspace(0, len(grid) - 1, _SAMPLED_PLACES).astype(int)])


class Shares(NamedTuple):
    """(m,) of the variance of a source's flux, that steady speckles make.

    They are 0 where the views tell any such light from a source, so that nothing rests on its prior.
    """

    unexplained: np.ndarray
    """By those of which only the map tells."""
    speckles: np.ndarray
    """With those that the fit expects, and were they all as sharp as a source. It can pass 1."""


def speckle_shares(scene: Scene, places: np.ndarray) -> Shares:
    images = scene.images
    chromatic = any(visit.noise.views.starlight.chromatic.any() for visit in images.visits)
    if not (len(places) and (chromatic or any(images.starlight_in_use))):
        return Shares(np.zeros(len(places)), np.zeros(len(places)))
    shapes = images.sources(scene.template, places)
    beside_any = images.summed(lambda noise, own: noise.beside_any_starlight.power(own), shapes)
    beside_none = images.summed(lambda noise, own: noise.alone.power(own), shapes)
    sources = shapes.toarray()
    filters = scene.background.weigh(sources)
    whole = np.sum(filters * sources, axis=1)
    unexplained = images.summed(Noise.unexplained_variance, filters)
    # The filter shuns the usual speckle by its shape. One that is as sharp as a source passes whole.
    plain_filters = ratio(sources * whole[:, None], np.sum(sources**2 * images.usable, axis=1, keepdims=True))
    speckles = images.summed(Noise.unexplained_variance, plain_filters)
    speckles += images.summed(Noise.chromatic_variance, filters)
    unsure = beside_any <= _SEPARATED * beside_none
    return Shares(unsure * np.minimum(ratio(unexplained, whole), 1), unsure * ratio(speckles, whole))


def sure_snr(share: float) -> float:
    """The S/N that is as rare as 5σ, if that share of the variance is a speckle's, which is exponential."""
    size = np.sqrt(share)
    normal = threshold(FIVE_SIGMA)
    if normal * size < 1 - share:  # The normal part's tail is still the longer one.
        return normal
    return max(float(size * (-np.log(FIVE_SIGMA) - 1) + max(1 - share, 0) / (2 * size)), normal)


def declared_amounts(scene: Scene, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (M,) factors that one visit's data put on its declared images, and their errors."""
    (visit,) = scene.images.visits
    known = visit.noise.views.starlight
    images = known.in_views(known.declared)
    sizes = ratio(np.abs(freed(visit, images)).sum(axis=1), np.abs(images).sum(axis=1))
    rows = len(scene.background.sky) + np.arange(len(images))
    errors = np.sqrt(np.diag(scene.background.covariance)[rows])
    return sizes * scene.background.amounts(rest)[rows], np.where(sizes > 0, sizes * errors, np.inf)


def left_in_map(scene: Scene, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What one visit's starlight means for the target's mean image on the camera.

    Returns the (N,) light that the fit has left there, and the (N,) variance of all that nobody declared.
    """
    (visit,) = scene.images.visits
    prior = visit.noise.starlight
    pixels = len(visit.pixels)
    flux = visit.noise.views.flux
    shares = visit.target / visit.target.sum()
    less_reference = shares - ~visit.target * (shares @ flux) / flux

    def in_map(contrast: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(prior.shapes @ sparse.kron(sparse.eye_array(pixels), contrast[:, None]))

    # Only whole images are taken off. A blob's posterior mean would take the sky's own light with it.
    pull = prior.shapes @ scene.background.weigh(rest)
    light = (prior.variances[Kind.FITTED] * pull) @ in_map(less_reference)
    steady = prior.variances[Kind.UNEXPLAINED] + prior.variances[Kind.CHROMATIC]
    variance = steady @ in_map(shares).power(2) + prior.variances[Kind.VARYING] @ in_map(less_reference).power(
        2
    )
    return light, variance
