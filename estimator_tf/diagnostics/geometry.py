"""Whether another sign of the roll, or the star's centre with its axes swapped, fits the sources better."""

from collections.abc import Iterator

import numpy as np

from estimator_tf.products.detection.background import PENALTY
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.search import FIRM_SNR, SOURCES_AT_ONCE, Search


def geometry_faults(scene: Scene) -> Iterator[str]:
    """A wrong geometry splits a planet between the rolls. One roll cannot show it."""
    (visit,) = scene.images.visits
    if visit.target.sum() < 2:
        return
    row, column = visit.sky.center
    sign = "the opposite sign of the roll. Check which way --roll turns: the angles are the sky's on the camera"
    if visit.sky.north_up:
        side = "does not show" if visit.sky.east_right else "shows"
        sign = (
            f"the opposite sign of the roll. Either the camera {side} the sky's mirror image (--east-right), "
            "or --position-angle turns the wrong way. The counts cannot tell which, and the two give other "
            "position angles, so check a known binary"
        )
    center = (
        f"the star's centre at ({column:g}, {row:g}), with its axes swapped. --star-center is row, then column"
    )
    rivals = {(True, False): sign, (False, True): center, (True, True): f"{center}; and with {sign}"}

    def searched(opposite: bool, swapped: bool) -> Search:
        search = Search(Images([visit.mirrored(opposite, swapped)]), scene.template, ghosts=scene.ghosts)
        search.scale = scene.scale
        search.extract(FIRM_SNR, SOURCES_AT_ONCE)
        if scene.background.parts:
            search.choose_background()
            search.keep(FIRM_SNR)
        return search

    searches = {rival: searched(*rival) for rival in rivals if not rival[1] or abs(row - column) > 0.5}
    best = min(searches, key=lambda rival: searches[rival].cost)
    if not len(searches[best].sources.places):
        return
    better = searched(False, False).cost - searches[best].cost
    if better > PENALTY / 2:
        yield (
            f"The sources fit better, by {np.sqrt(better):.0f}σ, with {rivals[best]}. Places and fluxes are "
            "then wrong."
        )
