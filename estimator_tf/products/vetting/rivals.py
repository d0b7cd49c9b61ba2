"""Setting a source against other explanations of its light [16].

Each of the two is fitted with the other free. The one that is still needed then, and needed more, has won.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.candidate import Outcome, Verdict
from estimator_tf.products.detection.background import Background
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.projection import Projection
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.sources import inverse
from estimator_tf.products.detection.template import with_airy_rings
from estimator_tf.products.detection.tracks import Track
from hcil_sim.core.significance import TO_DOUBT, threshold

LIMIT = threshold(TO_DOUBT)
_ALIKE = 1e-4
"""Of a shape's information. One that keeps less beside another is the same shape."""
_RINGS = 4
_MOST_CAMERA_PLACES = 8
_RESOLVED = 0.55
"""The σ of the light of a source that is clearly no point, over the PSF's width. It looks 1.6 times as wide."""
_STREAKS = 4
_TOUCHING = 1.5
"""Widths of the PSF. Points that a search puts on one smooth light are no further apart."""
_BLOB_NODES = 9


class Subject(NamedTuple):
    """A candidate in its scene."""

    scene: Scene
    track: Track
    background: Background
    """With the other firm sources."""
    weighted: np.ndarray
    """(N V,) the values, times the inverse covariance under that."""
    image: np.ndarray
    """(N V,) its own, at unit flux."""
    variance_factor: float
    """The true variance of a χ²'s terms. It is 1 unless the errors are not `exact`."""

    @classmethod
    def of(cls, scene: Scene, track: Track, flux_error: float) -> "Subject":
        background = scene.beside(scene.source_near(np.array([track.place]))[0])
        image = track.image(scene.images, scene.template)
        factor = 1.0 if scene.images.exact else flux_error**2 * background.products(image[None]).item()
        return cls(scene, track, background, background.weigh(scene.images.values), image, factor)

    def along(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m, m) information on the amounts of (m, N V) shapes, and the (m,) pull on them."""
        return self.background.products(
            shapes
        ) / self.variance_factor, shapes @ self.weighted / self.variance_factor


def duel(subject: Subject, rivals: np.ndarray, failure: str, advice: str) -> Verdict:
    """Against the best of (m, N V) rivals, whose light cannot be negative."""
    information, pull = subject.along(np.vstack([subject.image, rivals]))
    sizes = np.sqrt(np.maximum(np.diag(information), _ALIKE**2 * information[0, 0]))
    scores = pull / sizes
    best = 1 + int(scores[1:].argmax())
    overlap = information[0, best] / (sizes[0] * sizes[best])
    if 1 - overlap**2 < _ALIKE:
        return Verdict(Outcome.NOT_POSSIBLE, np.nan, advice)
    source_needed = (scores[0] - overlap * scores[best]) / np.sqrt(1 - overlap**2)
    rival_needed = (scores[best] - overlap * scores[0]) / np.sqrt(1 - overlap**2)
    if scores[best] > scores[0]:
        failed = rival_needed > LIMIT
        return Verdict(Outcome.FAILED, -rival_needed, failure) if failed else undecided(-rival_needed, advice)
    return (
        Verdict(Outcome.PASSED, float(source_needed))
        if source_needed > LIMIT
        else undecided(source_needed, advice)
    )


def undecided(sigma: float, advice: str) -> Verdict:
    return Verdict(Outcome.NOT_POSSIBLE, float(sigma), advice)


def fixed_on_camera(subject: Subject) -> np.ndarray:
    """Light that stays where a view of the target has the source, or between them. The reference lacks it."""
    images = subject.scene.images
    track = subject.track
    centers = [
        visit.on_camera(track.place_in(index))[visit.target] for index, visit in enumerate(images.visits)
    ]
    if len(track.places) > 1:  # Each visit may have a ghost of its own.
        choices = np.transpose([[own[0], own[-1], own.mean()] for own in centers])
    else:
        seen_at = np.concatenate(centers)
        some = seen_at[:: -(-len(seen_at) // _MOST_CAMERA_PLACES)]
        choices = np.outer(np.append(some, seen_at.mean()), np.ones(len(centers)))
    rivals = []
    for choice in choices:
        pairs = zip(images.visits, choice)
        parts = [
            visit.at_centers(subject.scene.template, np.array([at])).T * visit.target for visit, at in pairs
        ]
        rivals.append(np.concatenate([part.ravel() for part in parts]))
    return np.array(rivals)


def on_reference_too(subject: Subject) -> np.ndarray:
    """The source itself, and on the reference star as much of that star's light in the same place."""
    parts = []
    for index, visit in enumerate(subject.scene.images.visits):
        center = visit.on_camera(subject.track.place_in(index))[visit.target].mean()
        light = visit.on_detector(subject.scene.template, center) * ~visit.target
        parts.append(light.ravel() / visit.noise.views.flux[visit.target].mean())
    return np.asarray(subject.image + np.concatenate(parts))[None]


def extended_sources(subject: Subject) -> np.ndarray:
    """A round blob, streaks in several directions, smooth disks, and the likeliest rings through it."""
    scene = subject.scene
    projection = scene.scan.projection
    scores = scene.scan.scores(subject.weighted)
    through = scene.scan.scores(subject.background.weigh(subject.image))
    scores[through < through.max() / 2] = -np.inf
    rings = [scene.scan.ring(index).image(projection) for index in np.argsort(-scores)[:_RINGS]]
    return np.vstack([*rings, scene.scan.halo_images, _blurred(subject)])


def _blurred(subject: Subject) -> np.ndarray:
    """Sums of the source's own image, so that a path or a change between visits stays as it is."""
    scene = subject.scene
    steps = np.sqrt(3) * _RESOLVED * scene.template.width * np.exp(1j * np.pi * np.arange(_STREAKS) / _STREAKS)

    def at(step: complex) -> np.ndarray:
        return subject.track.shifted(step).image(scene.images, scene.template)

    # Points at ±√3 σ with a sixth of the light each have a normal's first five moments.
    streaks = np.array([(at(step) + at(-step) + 4 * subject.image) / 6 for step in steps])
    return np.vstack([streaks, 2 * streaks.mean(axis=0) - subject.image])


def cluster_of(scene: Scene, track: Track) -> list[int]:
    """The firm sources at rest whose cores touch that one's, or each other's; none unless there are several."""
    places = scene.sources
    touching = np.abs(places - places[:, None]) < _TOUCHING * scene.template.width
    touching &= np.array([each.at_rest for each in scene.tracks], bool)
    members = np.arange(len(places)) == scene.source_near(np.array([track.place]))[0]
    for _ in places:
        members = touching[members].any(axis=0)
    return np.flatnonzero(members).tolist() if track.at_rest and members.sum() > 1 else []


def as_one_blob(subject: Subject, members: list[int]) -> tuple[Subject, np.ndarray]:
    """Some sources as one subject, and the Gaussian light that has their centre and their extent."""
    scene = subject.scene
    tracks = [scene.tracks[index] for index in members]
    others = tuple(track for track in scene.tracks if track not in tracks)
    background = scene._replace(tracks=others).beside()
    weighted = background.weigh(scene.images.values)
    shapes = np.array([track.image(scene.images, scene.template) for track in tracks])
    fluxes = inverse(background.products(shapes)) @ shapes @ weighted

    places = scene.sources[members]
    shares = np.abs(fluxes) / np.abs(fluxes).sum()
    variances, axes = np.linalg.eigh(np.cov([places.real, places.imag], aweights=shares, bias=True))
    first, second = np.sqrt(np.maximum(variances, 0)) * ([1, 1j] @ axes)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_BLOB_NODES)
    points = shares @ places + np.add.outer(first * nodes, second * nodes)
    blob = scene.scan.projection.light(points.ravel(), np.outer(weights, weights).reshape(1, -1))
    return subject._replace(background=background, weighted=weighted, image=fluxes @ shapes), blob


def source_beyond(subject: Subject, projection: Projection, images: Images) -> np.ndarray:
    """The likeliest source outside the dark hole; none if no such place is within reach."""
    place, score = projection.likeliest_beyond(subject.weighted)
    template = subject.scene.template
    if score <= 0:
        return np.zeros((0, len(images.values)))
    return images.source(with_airy_rings(template) if template.guessed else template, place)[None]
