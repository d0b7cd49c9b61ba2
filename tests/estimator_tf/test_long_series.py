"""Long series are solved in narrower batches."""

import pytest

from estimator_tf.pixelwise import optimizer
from synthetic import estimate, observe


def test_narrow_batches_find_the_same_minimum(tmp_path, monkeypatch):
    wide = estimate(tmp_path, observe(), "newton")
    monkeypatch.setattr(optimizer, "_LONG_FRAMES", 0)
    narrow = estimate(tmp_path, observe(), "newton")
    assert narrow["converged"].all()
    assert narrow["cost"] == pytest.approx(wide["cost"], abs=0.05)
    assert narrow["incoherent"] == pytest.approx(wide["incoherent"], abs=2e-3)
