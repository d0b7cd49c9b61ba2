"""Results whose views are drawn from the scene's model, with no fit."""

from dataclasses import replace

import numpy as np
from scipy.special import j1

from estimator_tf import Result
from estimator_tf.epochs import Epochs
from estimator_tf.record import KnownStarlight, Views
from hcil_sim.core.sky import Sky

SAMPLING, NOISE, PLANET = 2.3, 0.03, (4.0 + 2.0j, 0.4)
ROWS, COLUMNS = np.indices((35, 35)) - 17
PLANE = (COLUMNS + 1j * ROWS) / SAMPLING
MASK = (abs(PLANE) > 2.5) & (abs(PLANE) < 7)
PLACES = PLANE[MASK]
EMPTY = PLACES[(abs(PLACES - PLANET[0]) > 3) & (abs(PLACES) > 3) & (abs(PLACES) < 6.5)]


def airy(offsets):
    radius = 2.9 * np.abs(offsets) + 1e-9
    return (2 * j1(radius) / radius) ** 2


def speckles(seed, fall=2):
    """Of two incoherent fields, with a mean of 1."""
    generator = np.random.default_rng([seed, 5])
    pupil = np.hypot(*np.meshgrid(*[np.fft.fftfreq(35, 1 / SAMPLING)] * 2)) < 0.5
    fields = np.fft.ifft2(pupil * np.exp(2j * np.pi * generator.random((2, 35, 35))))
    light = np.sum(np.abs(fields) ** 2, axis=0)[MASK] * abs(PLACES) ** -fall
    return light / light.mean()


def observed(rolls, shares=None, starlight=0.0, seed=0, planet=PLANET, declared=None, sky=None):
    """A result whose views have those shares of the exposure. `starlight` is (N,), or (V, N)."""
    generator, rolls = np.random.default_rng(seed), np.array(rolls, float)
    count = len(rolls)
    variances = NOISE**2 / np.array(shares or [1 / count] * count)
    turned = PLACES * np.exp(-1j * np.radians(np.nan_to_num(rolls)))[:, None]
    on_sky = 0.1 + planet[1] * airy(turned - planet[0]) + (sky(turned) if sky else 0)
    shared = 0.2 * NOISE * np.array([speckles(100 + k, 0) - 1 for k in range(4)])[:, None] * np.ones((count, 1))
    values = (
        np.isfinite(rolls)[:, None] * on_sky + starlight + np.tensordot(generator.normal(size=4), shared, 1)
    )
    values += np.sqrt(variances)[:, None] * generator.standard_normal(values.shape)
    known = KnownStarlight.none(count, len(PLACES))
    if declared is not None:
        known = known._replace(images=declared[None], amounts=np.ones((count, 1)), declared=np.ones(1, bool))
    covariance = np.diag(variances)[..., None] * np.ones(len(PLACES))
    views = Views(values, covariance, 2 * shared, rolls, np.ones(count), np.zeros(4), known)
    camera = Sky(MASK, SAMPLING, (17, 17), airy(PLANE)[7:-7, 7:-7])
    return Result(values[0], 0 * values[0] + NOISE, values[0] > -9, 0 * values[0], 0, camera, {}, views=views)


def trusted(result):
    return [complex(each.x, each.y) for each in result.candidates() if each.snr > 5 and not each.doubts]


def in_time(sky, rolls=(0,) * 12, seed=0, mjd=61000.0, flicker=0.0):
    """A result of 12 epochs at those rolls, and their (12, N) images. `sky` takes places and the epoch."""
    generator = np.random.default_rng([seed, 9])
    angles, view = np.unique(rolls, return_inverse=True)
    cells = np.array([sky(PLACES * np.exp(-1j * np.radians(roll)), at) for at, roll in enumerate(rolls)])
    cells = 0.1 + cells + np.sqrt(12) * NOISE * generator.standard_normal((12, len(PLACES)))
    cells += flicker * np.array([speckles(200 + 12 * seed + at, 0) - 1 for at in range(12)])
    members = np.equal.outer(np.arange(len(angles)), view)
    averaging = members / members.sum(axis=1, keepdims=True)
    kept = np.eye(12) - averaging[view]
    information = np.full(cells.shape, 1 / (12 * NOISE**2))
    epochs = Epochs(
        epoch=np.arange(12),
        view=view,
        weight=np.full(12, 1 / 12),
        time=mjd + (np.arange(12) - 5.5) / 12,
        limits=mjd + np.array([-0.5, 0.5]),
        pull=information * (kept @ cells),
        information=information,
        kept=kept[..., None],
    )
    plain = observed(angles, list(members.mean(axis=1)))
    views = plain.views._replace(incoherent=averaging @ cells, errors=0 * plain.views.errors)
    dates = {"mjd": mjd, "mjd_start": mjd - 0.5, "mjd_end": mjd + 0.5}
    camera = replace(plain.sky, plate_scale=0.02, north_up=True)
    changes = {"incoherent": cells.mean(axis=0), "views": views, "epochs": epochs}
    return replace(plain, **changes, sky=camera, attributes=dates), cells


def failed(candidate):
    return [name for name, test in candidate.tests.items() if test.outcome == "failed"]
