"""The paper's figures borrow the report's maps, so a change to those must not break them."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm

from hcil_sim import simulate
from tools.figures.instrument import figure2
from tools.runs import Runs


def test_the_dark_hole_is_drawn_on_a_logarithmic_scale(small_scenario, tmp_path):
    simulate(tmp_path / "closed-0.h5", scenario=small_scenario, optics="linear", set={"observation.frames": 20})
    drawing = figure2(Runs(tmp_path, [0]))
    drawing.figure.savefig(tmp_path / "figure2.png")
    picture = drawing.figure.axes[1].images[0]
    assert isinstance(picture.norm, LogNorm)
    assert np.ma.mean(picture.get_array()) == pytest.approx(1e-7, rel=0.2)
