"""A disk's geometry and flux, from the scene."""

from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.disk_search import fit_disk
from estimator_tf.products.detection.disks import FLUX, SIZE, Disk, within
from estimator_tf.products.detection.projection import Projection
from estimator_tf.products.detection.scene import Scene
from hcil_sim.core.significance import threshold

_DRAWS = 1000
"""They give an error to 3%."""


class DiskGeometry(NamedTuple):
    """A thin disk about the star. Each error is half of a 95% interval, over 1.96."""

    kind: str
    """"ring", or "smooth" for light that falls as a power of the radius."""
    radius: float
    """In λ/D, in the disk's plane: a ring's own, or the mean of a smooth disk's light."""
    radius_error: float
    inclination: float
    """Degrees from face-on."""
    inclination_error: float
    position_angle: float
    """Of the long axis, from 0 to 180 degrees east of north. If north is unknown, from y toward −x at roll 0.
    """
    position_angle_error: float
    flux: float
    """That of a point source with as much light: all of a ring's, and a smooth disk's between the radii of the
    dark hole's inner and outer edge.
    """
    flux_error: float
    offset: float
    """Of a ring's centre from the star on the sky, in λ/D; 0, with no error, unless it is significant."""
    offset_error: float
    snr: float


def measure_disk(scene: Scene) -> DiskGeometry | None:
    """With the sources and all other parts free, and so with what the disk's model misses among its errors."""
    start = scene.background.disk
    if start is None:
        return None
    projection = scene.scan.projection
    background = scene.beside()
    others = background.with_sky(tuple(part for part in background.on_sky if not part.disk))
    fit = fit_disk(projection, others, scene.images.values, start)
    if fit is None:
        return None
    best = _figures(projection, fit.disk)
    sizes = np.sqrt(np.diag(fit.covariance))
    correlation = fit.covariance / np.outer(sizes, sizes)
    normals = np.random.default_rng(0).multivariate_normal(0 * sizes, correlation, _DRAWS, check_valid="ignore")
    draws = fit.disk.parameters + scene.scale * sizes * normals
    misses = np.array([_figures(projection, fit.disk._replace(parameters=draw)) for draw in draws]) - best
    misses[:, 2] = (misses[:, 2] + 90) % 180 - 90
    errors = np.quantile(np.abs(misses), 0.95, axis=0) / threshold(0.025)

    sampling = scene.images.sky.pixels_per_lambda_over_d or 1
    units = [sampling, 1, 1, 1, sampling]
    pairs = np.column_stack([best / units, errors / units]).ravel().tolist()
    image = fit.disk.image(projection)
    level = others.with_sky(tuple(part for part in others.on_sky if not part.name))
    snr = float(np.sqrt(level.products(image[None]).item()) / scene.scale)
    return DiskGeometry._make(["ring" if fit.disk.is_ring else "smooth", *pairs, snr])


def _figures(projection: Projection, disk: Disk) -> np.ndarray:
    """The radius in pixels, the inclination, the position angle, the flux, and the offset in pixels."""
    tilt = disk.tilt
    stretch = 1 + abs(tilt)
    inclination = np.degrees(np.arccos(abs(1 - abs(tilt)) / stretch))
    angle = (np.degrees(np.angle(tilt)) / 2 - 90) % 180
    if disk.is_ring:
        radius = stretch * np.exp(disk.parameters[SIZE])
        return np.array([radius, inclination, angle, disk.parameters[FLUX], abs(disk.offset)])
    radii, shares = disk.profile(projection)
    shares = shares * within(stretch * radii, projection.inner, projection.outer)
    radius = stretch * radii @ shares / shares.sum()
    return np.array([radius, inclination, angle, disk.parameters[FLUX] * shares.sum(), 0])
