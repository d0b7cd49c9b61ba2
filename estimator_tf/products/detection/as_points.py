"""The scene's other reading: point sources, in place of extended light that the data do not resolve.

The ends of a ring that is edge-on look just like planets. The search takes the simpler of the two, but that
choice rests on its penalties alone. So the other is kept, named, and used where a point is asked for.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.defects import SHARPER
from estimator_tf.products.detection.extended import WINGS
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.search import FIRM_SNR, MOST_SOURCES, Search


class AsPoints(NamedTuple):
    scene: Scene
    further: np.ndarray
    """(k,) which of its sources the chosen scene lacks."""
    snr: np.ndarray
    """(k,) of those."""

    def stands_at(self, places: np.ndarray) -> np.ndarray:
        """Whether each place is of one of the further sources."""
        return np.isin(self.scene.source_near(places.ravel()), self.further).reshape(places.shape)


def as_points(search: Search) -> AsPoints | None:
    """None unless points alone fit about as well as the search's extended light."""
    kept = tuple(part for part in search.background.on_sky if part.name in ("", WINGS))
    if len(kept) == len(search.background.on_sky) or not search.images.exact:
        return None
    to_reach = search.sources.misfit + SHARPER
    other = copy(search)
    other.start(search.background.with_sky(kept), search.sources.tracks)
    for room in reversed(range(MOST_SOURCES - len(search.sources.tracks))):
        before = other.sources
        other.extract(FIRM_SNR, 1)
        gain = before.misfit - other.sources.misfit
        hopeless = other.sources.misfit - room * gain > to_reach  # The strongest come first.
        if hopeless or len(other.sources.tracks) <= len(before.tracks):
            break
    if other.images is not search.images or other.sources.misfit > to_reach:
        return None
    further = np.flatnonzero(search.scene.source_near(other.sources.places) < 0)
    return AsPoints(other.scene, further, other.sources.snr[further]) if len(further) else None
