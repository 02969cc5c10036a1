import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from skstate.datasets import erase_cells, erase_rows, erase_runs, make_lorenz63

from .data import long_frame, waves


@pytest.mark.parametrize("dt", [0.01, 0.05])
def test_lorenz_equals_scipys_integration(dt):
    def slope(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    times = dt * np.arange(1, 21)
    expected = solve_ivp(slope, (0, times[-1]), [1, 1, 20], t_eval=times, rtol=1e-11, atol=1e-11)
    assert_allclose(
        make_lorenz63(15, dt=dt, start=[1, 1, 20], spin_up=5), expected.y.T[5:], atol=1e-3
    )


def test_lorenz_follows_its_seed():
    first, again, other = (make_lorenz63(10, random_state=seed) for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_runs_have_their_length_and_fraction():
    missing = np.isnan(erase_runs(waves(1000), 0.2, 25, random_state=0))
    assert_array_equal(missing.sum(axis=0), 200)
    edges = np.flatnonzero(np.diff(missing[:, 0], prepend=False, append=False))
    assert not (np.diff(edges)[::2] % 25).any()
    assert (missing[:, 0] != missing[:, 1]).any()


def test_rows_go_whole():
    missing = np.isnan(erase_rows(waves(1000), 0.1, 5, random_state=0))
    assert missing.all(axis=1).sum() == missing.any(axis=1).sum() == 100


def test_containers_keys_and_the_original_are_kept():
    table = long_frame([waves(50), waves(50)]).reset_index()
    keys = {"id_column": "site", "time_column": "date", "random_state": 0}
    erased = erase_cells(table, 0.3, **keys)
    assert erased.isna().sum().tolist() == [0, 0, 30, 30, 30]
    pd.testing.assert_frame_equal(erased.fillna(table), table)
    assert isinstance(erase_cells(pl.from_pandas(table), **keys), pl.DataFrame)
    assert [each.shape for each in erase_cells([waves(5), waves(7)])] == [(5, 3), (7, 3)]


@pytest.mark.parametrize(
    "options", [{"fraction": 10}, {"length": 0}, {"length": 99}, {"length": 30}]
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        erase_runs(waves(50), **options)
