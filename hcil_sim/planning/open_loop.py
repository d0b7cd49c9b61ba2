"""The variance of a planet's flux when the loop is open, with a dither, with probes, or with neither.

Each view, a roll or the reference star, gives one mean image. A planet's flux in it has photon noise, and the
starlight that the fit leaves there. To find that, the plan's noise-free frames are cleared of all that the fit
could know at their S/N. The views are then weighed against each other.
"""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.scales import ratio
from hcil_sim.planning.field_knowledge import FieldKnowledge
from hcil_sim.planning.places import Camera, Ring

_MOST_ROWS = 2048
"""As in the fit, which sums a longer run in stretches."""
_MOST_PATTERNS = 100
_FIELD_DRAWS = 4
_FREE = 1e6
"""The variance of a pixel's steady starlight where nothing bounds it, over all its other errors'."""


class Run(NamedTuple):
    """t frames that stand for all. Light is in photons per frame, at unit flux and exposure."""

    exposure: np.ndarray
    """(t,) of all the frames that each stands for."""
    frames: np.ndarray
    """(t,) their number."""
    flux: np.ndarray
    view: np.ndarray
    """(t,) the index of its roll."""
    rolls: np.ndarray
    """(V,) degrees; NaN for the reference star."""
    drifts: np.ndarray
    """(d, N, 2L, t) draws of the drift's field."""
    declared: np.ndarray
    """(t, N) starlight that no dither beats with, and of which the fit is given a model."""
    hidden: np.ndarray
    """(t, N) and of which it is not."""

    @property
    def on_target(self) -> np.ndarray:
        """(V,) bool."""
        return np.isfinite(self.rolls)


class Light(NamedTuple):
    static: np.ndarray
    """(N, 2L) the field before the drift."""
    dark: float
    sky: float
    excess_noise: float
    read_variance: float


class Dither(NamedTuple):
    """Mean intensities."""

    on_target: float
    on_reference: float


class Errors(NamedTuple):
    """Of the V views' mean images."""

    information: np.ndarray
    """(V, N) from the photons."""
    patterns: np.ndarray
    """(d, k, N) at their r.m.s. size. The fit takes their amounts from the images, at some cost to a planet."""
    left: np.ndarray
    """(m, V, N) draws of the starlight that is left, and that another visit would not repeat."""
    lasting: np.ndarray
    """(N,) steady starlight that passes for sky; NaN where it is free, so that only the views tell."""


def errors_of(run: Run, light: Light, dither: Dither, knowledge: FieldKnowledge, camera: Camera) -> Errors:
    generator = np.random.default_rng(0)
    dithers = np.where(run.on_target[run.view], dither.on_target, dither.on_reference)
    by_view = np.equal.outer(np.arange(len(run.rolls)), run.view)
    shares = by_view * run.exposure / (by_view @ run.exposure)[:, None]
    probes = (
        knowledge.dithers(len(dithers)) * np.sqrt(dithers, dtype=np.float32) if dithers.any() else np.zeros(1)
    )
    information = []
    patterns = []
    left = []
    for drift in run.drifts:
        undithered = light.static[..., None] + drift
        coherent = np.sum(undithered**2, axis=1).T
        fields = undithered + probes
        weights = _frame_information(run, light, np.sum(fields**2, axis=1).T + run.declared + run.hidden)
        information.append(by_view @ weights)
        unknown = run.hidden if dithers.any() else run.hidden + coherent
        found, rest = _principal_components(run, unknown, weights, shares, camera, generator)
        if not dithers.any():
            patterns.append(found)
            left.append(rest)
            continue
        if dither.on_target:
            patterns.append(np.vstack([found, _tracked_beats(light.static, drift, weights, dither)]))
        else:
            patterns.append(np.vstack([found, _strongest(coherent, weights)]))
        # Dark frames count most, and in those the dither has cancelled a part of the field.
        mean_fields = (fields * weights.T[:, None]) @ by_view.T / information[-1].T[:, None]
        evidence = np.sum(weights.T * np.sum(probes**2, axis=1), axis=1)
        left.extend(rest + _light_of_errors(mean_fields, knowledge.errors(evidence, _FIELD_DRAWS, generator)))
    lasting = shares[run.on_target].mean(axis=0) @ run.hidden
    lasting = lasting - np.median(lasting) if dither.on_target else np.full_like(lasting, np.nan)
    return Errors(np.mean(information, axis=0), np.array(patterns), np.array(left), lasting)


def _frame_information(run: Run, light: Light, starlight: np.ndarray) -> np.ndarray:
    """(t, N) on light that follows the star."""
    steady = light.dark + light.sky * run.on_target[run.view]
    photons = run.exposure[:, None] * (steady[:, None] + run.flux[:, None] * starlight)
    variance = light.excess_noise * photons + light.read_variance * run.frames[:, None]
    return np.asarray((run.exposure * run.flux)[:, None] ** 2 / variance)


def _whitened(images: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of (t, N) images: (k,) singular values under unit noise, (k, N) unit vectors, and the (N,) scale."""
    pixels = np.sqrt(weights.mean(axis=0))
    rows = np.sqrt(np.mean(weights / pixels**2, axis=1))
    table = images * rows[:, None] * pixels
    squares, axes = np.linalg.eigh(table @ table.T)
    strengths = np.sqrt(np.maximum(squares[::-1][:_MOST_PATTERNS], 0))
    vectors = ratio(axes[:, ::-1][:, :_MOST_PATTERNS].T @ table, strengths[:, None])
    return strengths, vectors, pixels


def _strongest(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(k, N) the patterns by which (t, N) images change, at their r.m.s. size."""
    strengths, vectors, pixels = _whitened(images - images.mean(axis=0), weights)
    return np.asarray(strengths[:, None] * vectors / pixels / np.sqrt(len(images)))


def _tracked_beats(static: np.ndarray, drift: np.ndarray, weights: np.ndarray, dither: Dither) -> np.ndarray:
    """(k, N) those of the drift's error, where a dither on the target measures it. Its square is negligible."""
    mean_field = static + drift.mean(axis=2)
    beats = _strongest(2 * np.einsum("nl,nlt->tn", mean_field, drift), weights)
    # The dither's beat tells as much of a mode as that of a static field of the same brightness would.
    information = beats**2 @ weights.sum(axis=0) * ratio(dither.on_target, np.sum(mean_field**2, axis=1).mean())
    return np.asarray(beats / np.sqrt(1 + information)[:, None])


def _principal_components(
    run: Run,
    images: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    camera: Camera,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The (k, N) patterns that the frames' covariance shows, and what they leave of (V, N) changes."""
    means = shares @ images
    strengths, vectors, pixels = _whitened(images - means[run.view], weights)
    columns = camera.smooth_functions
    overlaps = found_shares(strengths, min(run.frames.sum(), _MOST_ROWS), columns)
    noise = generator.standard_normal(vectors.shape) / np.sqrt(columns)
    seen = np.sqrt(overlaps)[:, None] * vectors + np.sqrt(1 - overlaps)[:, None] * noise

    changes = (means - means[run.on_target].mean(axis=0)) * pixels
    rest = changes - (changes @ vectors.T * np.sqrt(overlaps)) @ seen
    sizes = strengths * (overlaps > 0) / np.sqrt(len(images))
    return sizes[:, None] * vectors / pixels, rest / pixels


def found_shares(strengths: np.ndarray, rows: float, columns: float) -> np.ndarray:
    """The squared overlap of each true right singular vector with the one found in a table with unit noise."""
    return np.asarray(
        np.maximum(ratio(strengths**4 - rows * columns, strengths**4 + columns * strengths**2), 0)
    )


def _light_of_errors(fields: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(m, V, N) by which the views' starlight is misjudged, for (N, 2L, V) fields and (N, 2L, m) errors."""
    squares = np.sum(errors**2, axis=1).T
    beats = 2 * np.einsum("nlv,nlm->mvn", fields, errors)
    return np.asarray(beats - (squares - squares.mean(axis=0))[:, None])


def flux_variances(
    errors: Errors, rolls: np.ndarray, ring: Ring, camera: Camera, visits: float = 1.0
) -> np.ndarray:
    """(m,) of a faint planet's peak at the ring's places, after that many such visits."""
    on_target = np.isfinite(rolls)
    if np.isnan(errors.lasting).any() and len(rolls) == 1:
        return np.full(len(ring.images), np.inf)
    photons = np.stack([_photon_variances(each, errors.patterns, ring) for each in errors.information], axis=1)

    filters = ring.images * errors.information[on_target].sum(axis=0)
    filters /= np.sum(filters * ring.images, axis=1, keepdims=True)
    outputs = np.einsum("dvn,mn->dmv", errors.left, filters).reshape(-1, len(rolls))
    covariance = (photons[..., None] * np.eye(len(rolls)) + outputs.T @ outputs / len(outputs)) / visits
    steady = np.mean((filters @ errors.lasting) ** 2)
    covariance += _FREE * covariance.max() if np.isnan(steady) else steady

    precision = np.linalg.inv(covariance)[:, on_target][..., on_target]
    information = np.sum(precision * camera.overlaps(ring.separation, rolls[on_target]), axis=(1, 2))
    return np.asarray(1 / information)


def _photon_variances(information: np.ndarray, patterns: np.ndarray, ring: Ring) -> np.ndarray:
    """(m,) in one view with that (N,) information, beside a free level and the (d, k, N) patterns."""
    root = np.sqrt(information)
    planets = ring.images * root
    variances = []
    for drawn in patterns:
        rivals = np.vstack([np.sqrt(_FREE) * root / np.linalg.norm(root), drawn * root])
        overlaps = planets @ rivals.T
        taken = np.sum(
            overlaps * np.linalg.solve(np.eye(len(rivals)) + rivals @ rivals.T, overlaps.T).T, axis=1
        )
        variances.append(1 / (np.sum(planets**2, axis=1) - taken))
    return np.asarray(np.mean(variances, axis=0))
