"""Wide tables get a factor model, and sparse ones the lags that they can afford."""

import numpy as np
from numpy.testing import assert_allclose

from skstate import KalmanImputer
from skstate._autoregression.lags import max_candidate_lag
from skstate._autoregression.regression import Shrinkage, gram_matrix, shrink_covariance
from skstate._autoregression.shrinkage import choose_shrinkage
from skstate._sequences.packed import Packed
from skstate.datasets import erase_cells

from ..data import rmse


def factors(n_steps, n_columns, rank, noise=0.3):
    rng = np.random.default_rng(0)
    common = rng.normal(size=(n_steps, rank)) @ rng.normal(size=(rank, n_columns))
    return common + noise * rng.normal(size=common.shape)


def test_shrinkage_keeps_the_leading_components_and_the_variances():
    covariance = np.cov(factors(50, 8, 2).T)
    std = np.sqrt(covariance.diagonal())
    left, singular, _ = np.linalg.svd(covariance / np.outer(std, std))
    common = (left[:, :2] * singular[:2]) @ left[:, :2].T * np.outer(std, std)
    expected = np.where(np.eye(8), covariance, 0.75 * common + 0.25 * covariance)
    assert_allclose(shrink_covariance(covariance, Shrinkage(1.0, False, 0.75, 2)), expected)


def test_the_search_finds_the_factors():
    values = factors(90, 60, 4)
    folds = np.array_split(np.arange(1, 90), 3)
    grams = [gram_matrix(values, fold, np.array([1]), np.ones(len(fold))) for fold in folds]
    chosen = choose_shrinkage(grams, 60)
    assert chosen.rank == 4
    assert chosen.decorrelation >= 0.8


def test_more_columns_than_rows_are_filled_nearly_down_to_their_own_noise():
    truth = factors(80, 120, 4)
    table = erase_cells(truth, 0.1, random_state=0)
    gaps = np.isnan(table)
    assert rmse(KalmanImputer().fit_transform(table)[gaps], truth[gaps]) < 1.2 * 0.3


def test_the_emptier_a_table_the_shorter_its_lags():
    values = np.zeros((20_000, 30))
    longest = [
        max_candidate_lag(Packed.single(erase_cells(values, fraction, random_state=0)))
        for fraction in (0.05, 0.4, 0.8)
    ]
    assert longest[0] == 23 > longest[1] > longest[2] >= 2
