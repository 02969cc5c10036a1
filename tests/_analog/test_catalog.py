import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstate import AnalogHMMImputer
from skstate._analog.catalog import CatalogSettings, find_states
from skstate._analog.completion import interpolation_variance, learn_catalog
from skstate._analog.graph import kernel_weights
from skstate._analog.training_matches import find_training_matches
from skstate._sequences.gaps import interpolate
from skstate._sequences.packed import Packed

from ..data import gappy, rmse, waves


def test_no_pair_or_window_spans_two_trajectories_or_an_unusable_step():
    packed = Packed(np.zeros((10, 1)), np.array([0, 3, 4, 10]))
    steps, successors = find_states(packed, np.arange(10) != 6, n_lags=1)
    assert_array_equal(steps, [1, 2, 5, 8, 9])
    assert_array_equal(successors, [1, -1, -1, 4, -1])


@pytest.mark.parametrize("sigma", ["std", "median", 1e-300])
def test_tied_and_nearly_tied_distances_give_weights(sigma):
    distances = np.array([[0, 0, 0], [5, 5, 5], [40, 40 + 1e-9, 40 + 2e-9]], float)
    weights = kernel_weights(distances, sigma, None)
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(weights[:2], 1 / 3)


def test_a_kernel_that_reaches_no_analog_follows_the_nearest():
    weights = kernel_weights(np.array([[0.0, 0.5, 2], [3, 2, 4]]), 1.0, lambda scaled: scaled < 1)
    assert_array_equal(weights, [[0.5, 0.5, 0], [0, 1, 0]])


def test_a_long_outage_is_not_filled_with_invented_states():
    X = waves(300)
    X[100:150] = X[200:202] = np.nan
    catalog = learn_catalog(Packed.single(X), CatalogSettings(5, "std", 0), None)
    assert_array_equal(catalog.training_steps, np.r_[:100, 150:300])
    assert 100 not in catalog.graph.targets


def test_the_variance_of_interpolation_is_honest_on_a_random_walk():
    truth = np.random.default_rng(0).normal(size=(20_000, 1)).cumsum(axis=0)
    packed = Packed.single(gappy(truth, 0.7))
    missing = ~packed.observed
    ratio = (interpolate(packed) - truth)[missing] ** 2 / interpolation_variance(packed)[missing]
    assert ratio.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("n_columns", [3, 30])
def test_the_learnt_emission_std_follows_the_noise(n_columns):
    def emission_std(noise):
        X = np.tile(waves(2000, noise=0), n_columns // 3)
        X += noise * np.random.default_rng(0).normal(size=X.shape)
        return np.sqrt(AnalogHMMImputer(refine=None).fit(X).observation_noise_.diagonal())

    for noise in (0.05, 0.2):
        assert np.all((noise < emission_std(noise)) & (emission_std(noise) < 2.5 * noise))


def test_own_gaps_are_filled_from_other_stretches():
    truth = waves(1500)
    X = truth.copy()
    X[300:380, 0] = X[700:760, 1:] = np.nan
    filled = AnalogHMMImputer(refine=None).fit_transform(X)
    assert rmse(filled[np.isnan(X)], truth[np.isnan(X)]) < 0.15


def test_training_matches_are_found_through_other_gaps_and_flat_stretches():
    training = gappy(waves(300).round(1), 0.1)
    training[100:200] = 0.0
    table = np.vstack([waves(20, seed=5), gappy(training[80:250], 0.1, seed=1)])
    training_matches = find_training_matches(Packed.single(table), Packed.single(training))
    assert_array_equal(training_matches, np.r_[[-1] * 20, 80:250])


def test_equal_rows_alone_make_no_match():
    first, second = (waves(500, seed, noise=0.3)[:, :1].round(1) for seed in (0, 1))
    assert (find_training_matches(Packed.single(first), Packed.single(second)) < 0).all()
