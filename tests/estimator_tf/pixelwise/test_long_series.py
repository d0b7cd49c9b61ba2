"""Long series are solved in narrower batches."""

import numpy as np
import pytest

from estimator_tf.pixelwise import optimizer
from estimator_tf.pixelwise.cost import Problem
from synthetic import estimate, observe


@pytest.mark.parametrize(("frames", "widths"), [(2000, [32, 32]), (20_000, [16, 16, 16])])
def test_a_long_series_gets_narrow_batches(frames, widths):
    series = np.zeros((frames, 40), np.float32)
    batches = optimizer._pack(np.arange(40), Problem(*[series] * len(Problem._fields)), series)
    assert [batch.state.shape[-1] for batch in batches] == widths


@pytest.mark.slow
def test_narrow_batches_find_the_same_minimum(tmp_path, monkeypatch):
    wide = estimate(tmp_path, observe(), "newton")
    monkeypatch.setattr(optimizer, "_LONG_FRAMES", 0)
    narrow = estimate(tmp_path, observe(), "newton")
    assert narrow["converged"].all()
    assert narrow["cost"] == pytest.approx(wide["cost"], abs=0.05)
    assert narrow["incoherent"] == pytest.approx(wide["incoherent"], abs=2e-3)
