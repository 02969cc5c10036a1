from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skstate._analog.buffers import NO_EXCLUDED_STATES
from skstate._analog.catalog import CatalogSettings, build_catalog
from skstate._analog.gap_regression import regress_gaps
from skstate._analog.local_dynamics import LocalDynamics
from skstate._analog.refined_model import RefinedAnalog
from skstate._sequences.packed import Packed
from skstate.datasets import make_lorenz63

from ..data import rmse

GAP = slice(30, 70)


def catalog_of(sequences):
    values = np.vstack(sequences)
    packed = Packed(values, np.cumsum([0, *map(len, sequences)]))
    usable = np.ones(len(values), bool)
    return build_catalog(packed, np.zeros(values.shape), usable, CatalogSettings(10, "std", 0))


def stride(rng):
    """A cycle with a pace and an amplitude of its own."""
    angle = rng.uniform(0, 2 * np.pi) + rng.uniform(0.08, 0.12) * np.arange(100)
    return rng.uniform(0.9, 1.1) * np.column_stack([np.sin(angle), np.cos(angle)])


def with_gap(truth):
    seen = truth.copy()
    seen[GAP] = np.nan
    return seen


@pytest.fixture(scope="module")
def strides():
    rng = np.random.default_rng(0)
    return catalog_of([stride(rng) for _ in range(60)])


def test_a_mirror_image_that_fits_as_well_is_averaged_in():
    """The Lorenz system's z says nothing of the sign of x, so one mode has twice the variance."""
    path = make_lorenz63(12_000, random_state=0)
    path = (path - path.mean(axis=0)) / path.std(axis=0)
    training, truth = np.split(path, [8000])
    seen = np.full_like(truth, np.nan)
    seen[::20, 2] = np.random.default_rng(0).normal(truth[::20, 2], 0.15)
    packed = Packed(seen, np.arange(0, len(seen) + 1, 200))
    catalog = catalog_of([training])
    local = LocalDynamics.learn(training[:-1], training[1:], catalog.forecast_mse)
    from_draws, from_mean = (
        RefinedAnalog(catalog, 0.15**2 * np.eye(3), local=each).estimates(packed, False).local
        for each in (local, replace(local, n_draws=0))
    )
    assert rmse(from_draws, truth) < 0.95 * rmse(from_mean, truth)


def test_the_edges_of_a_gap_tell_its_pace_and_amplitude(strides):
    rng = np.random.default_rng(1)
    truth = np.vstack([stride(rng) for _ in range(8)])
    seen = np.vstack([with_gap(each) for each in np.split(truth, 8)])
    packed = Packed(seen, np.arange(0, 801, 100))
    regressed = regress_gaps(strides, packed, NO_EXCLUDED_STATES)
    stepwise = RefinedAnalog(strides, None).estimates(packed, False).state
    gaps = np.isnan(seen)
    assert np.isnan(regressed[~gaps]).all()
    assert rmse(regressed[gaps], truth[gaps]) < 0.3 * rmse(stepwise[gaps], truth[gaps])


def test_excluded_states_have_no_part_in_a_regression(strides):
    packed = Packed.single(with_gap(strides.values[:100]))
    excluded = np.tile([40, 60], (100, 1))
    spoiled = strides.values.copy()
    spoiled[40:60] += 1
    assert_allclose(
        regress_gaps(replace(strides, values=spoiled), packed, excluded)[GAP],
        regress_gaps(strides, packed, excluded)[GAP],
        equal_nan=False,
    )


@pytest.mark.parametrize("case", ["saved earlier", "noisy", "sparse edge", "two sequences", "long"])
def test_a_gap_is_not_regressed_without_good_edges_and_windows(strides, case):
    seen = with_gap(stride(np.random.default_rng(1)))
    bounds = [0, 100]
    if case == "saved earlier":
        strides = replace(strides, trajectory_ends=None)
    elif case == "noisy":
        strides = replace(strides, forecast_mse=np.full(2, 0.5))
    elif case == "sparse edge":
        seen[71:80] = np.nan
    elif case == "two sequences":
        bounds = [0, 50, 100]
    else:
        seen[5:95] = np.nan
    packed = Packed(seen, np.array(bounds))
    assert np.isnan(regress_gaps(strides, packed, NO_EXCLUDED_STATES)).all()
