import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate._sequences.gaps import find_runs, gap_lengths, interpolate, sample_gap_mask
from skstate._sequences.packed import Packed

from ..data import gappy, waves


def test_gaps_stop_at_the_end_of_a_sequence():
    missing = np.array([[0, 1, 1, 1, 0, 1]], bool).T
    assert_array_equal(gap_lengths(missing, np.array([0, 3, 6]))[:, 0], [0, 2, 2, 1, 0, 1])


def test_interpolation_equals_pandas_on_each_sequence():
    packed = Packed(gappy(waves(60), 0.6), np.array([0, 1, 20, 22, 60]))
    groups = pd.DataFrame(packed.values).groupby(np.repeat(range(4), packed.lengths))
    lines = groups.transform(lambda column: column.interpolate(limit_direction="both"))
    assert_allclose(interpolate(packed), lines.fillna(0))
    assert_allclose(interpolate(packed, causal=True), groups.ffill().fillna(0))


def test_hidden_cells_copy_the_shape_of_the_tables_gaps():
    X = waves(5000)
    X[100:112, :2] = X[900:912, :2] = np.nan
    packed = Packed.single(X)
    hidden = sample_gap_mask(packed, 0.1, np.random.default_rng(0))
    assert not hidden[:, 2].any()
    assert not hidden[np.isnan(X)].any()
    assert_array_equal(hidden[:, 0], hidden[:, 1])
    assert np.median(find_runs(hidden, packed.bounds).length) == 12
    assert hidden[:, 0].mean() == pytest.approx(0.1, abs=0.02)


def test_a_complete_table_gets_cells_runs_and_rows():
    packed = Packed.single(waves(5000))
    hidden = sample_gap_mask(packed, 0.1, np.random.default_rng(0))
    assert hidden.mean() == pytest.approx(0.1, abs=0.02)
    assert hidden.all(axis=1).sum() > 100
    assert {1, 20} <= set(find_runs(hidden, packed.bounds).length)


def test_something_is_hidden_however_little_there_is():
    X = np.full((50, 2), np.nan)
    X[7, 1] = 1.0
    assert_array_equal(
        sample_gap_mask(Packed.single(X), 0.1, np.random.default_rng(0)), ~np.isnan(X)
    )
