"""Roll and reference subtraction of the mean images, as an observer would do them without a model of
the field.
"""

from pathlib import Path

import numpy as np

from estimator_tf.record import KnownStarlight, Record, Views
from hcil_sim.core.history import History


def subtraction(path: Path, with_reference: bool) -> Record:
    """A result that the matched filter can search, with errors from the map's own scatter.

    The two rolls are subtracted from each other or, `with_reference`, the reference star from each.
    """
    with History(path) as history:
        conditions, counts, dark = history.conditions, history.counts(), history.dark_current
        angles = np.unique(conditions.roll[~conditions.reference])
        groups = [
            *(~conditions.reference & (conditions.roll == angle) for angle in angles),
            conditions.reference,
        ]
        exposures = np.array([[conditions.exposure[group].sum()] for group in groups])
        photons = [
            group.sum() * history.detector.photons(counts[group].mean(axis=0, dtype=float)) for group in groups
        ]
        images, flux = photons / exposures, np.array([conditions.flux[group].mean() for group in groups])
        variances = images / exposures
        if (
            with_reference
        ):  # Declaring the reference free of noise makes it, not the other roll, what is subtracted.
            variances[:-1] += variances[-1] / flux[-1] ** 2
            variances[-1] *= 1e-6
        kept = slice(len(angles) + with_reference)
        covariance = (variances * np.eye(len(groups))[..., None])[kept, kept]
        views = Views(
            images[kept],
            covariance,
            np.zeros((0, *images[kept].shape)),
            np.append(angles, np.nan)[kept],
            flux[kept],
            None,
            KnownStarlight.none(*images[kept].shape),
        )
        return Record(images[0], None, np.isfinite(images[0]), dark, 0, history.sky, {}, views=views)
