"""The hold-out, its rule, and the weights that follow from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import sem

from skstate._sequences.packed import Packed
from skstate.impute._blend import Cells, Evidence, Weights, fit_weights
from skstate.impute._gap_kinds import (
    BEFORE,
    BRIDGED,
    LEVEL_OUTAGE,
    OPEN,
    OUTAGE,
    Distances,
    Places,
)
from skstate.impute._holdout import N_CLUSTERS, HoldOut, improves

from ..data import gappy, waves


def test_the_rule_is_that_of_one_standard_error():
    gains = np.random.default_rng(0).normal(0.2, 1, (30, 200))
    expected = gains.mean(axis=0) > sem(gains)
    assert 0.2 < expected.mean() < 0.8
    assert_array_equal(improves(-gains, 0 * gains), expected)
    assert not improves(np.zeros(30), np.eye(30)[0] * 1e6)


@pytest.mark.parametrize("n_steps", [4, 13, 59, 60, 700, 9000])
def test_a_table_of_any_length_is_judged_on_cells_that_are_withheld(n_steps):
    values = gappy(np.arange(3.0 * n_steps).reshape(-1, 3))
    trials = HoldOut(Packed.single(values)).trials()
    assert len(trials) == (4 if n_steps < 1000 else 1)
    for trial in trials:
        assert np.isnan(trial.masked.values[trial.judged]).all()
        steps = trial.truth[trial.judged].astype(int) // 3
        assert trial.fold.withheld[steps].all()
        assert trial.fold.withheld.mean() < 0.35
    assert sum(trial.judged.sum() for trial in trials) > min(n_steps, 1000)


def test_sequences_that_share_their_stamps_are_withheld_together():
    time = np.tile(np.arange(40.0), 5)
    packed = Packed(waves(200), np.arange(6) * 40, time)
    for fold in HoldOut(packed, by_time=True).folds:
        assert not np.ptp(fold.withheld.reshape(5, 40) * 1, axis=0).any()


def test_the_unit_of_an_error_follows_its_own_sequence():
    values = np.vstack([waves(100), 1000 * waves(100)])
    trial = HoldOut(Packed(values, np.array([0, 100, 200]))).trials()
    units = np.concatenate([each.unit[each.judged] for each in trial])
    is_large = np.concatenate([np.abs(each.truth[each.judged]) > 10 for each in trial])
    assert np.median(units[is_large]) / np.median(units[~is_large]) == pytest.approx(1000, rel=0.3)


def test_each_gap_has_its_kind_and_depth():
    nan = np.nan
    values = np.array(
        [[nan, nan, 1, nan, nan, nan, 2, nan, 2, nan], [nan, 1, 2, 3, nan, 5, 6, nan, 8, 9]]
    )
    step = np.array([0, 1, 3, 4, 7, 9])
    distances = Distances.of(Packed.single(values.T))
    places = Places.of(distances, step, 0 * step, causal=False)
    assert_array_equal(places.kind, [BEFORE, OPEN, BRIDGED, OUTAGE, LEVEL_OUTAGE, OPEN])
    assert_allclose(places.depth, [1, 1, 1.5, 1, 1, 1])
    assert_allclose(Places.of(distances, step, 0 * step, causal=True).depth[2:], [1, 1, 1, 1])


def evidence_of(errors, kind=OUTAGE, depth=5.0):
    n_cells = len(errors)
    ones = np.ones(n_cells)
    places = np.zeros(n_cells, int), np.full(n_cells, kind), depth * ones
    cells = Cells(*places, errors, np.ones(errors.shape), ones)
    return Evidence(cells, 0 * ones, 10 * ones, np.arange(n_cells) % N_CLUSTERS)


ERRORS = np.random.default_rng(0).normal(size=(20_000, 3)) * [2, 1, 30]


def test_with_much_evidence_the_weights_are_those_of_least_squares():
    evidence = evidence_of(ERRORS)
    assert_allclose(Weights.learn(evidence, 1).at(evidence.cells)[0], [0.2, 0.8, 0], atol=0.04)


@pytest.mark.parametrize(("kind", "depth"), [(BRIDGED, 5.0), (OUTAGE, 1.0), (OUTAGE, 500.0)])
def test_gaps_unlike_the_hidden_ones_keep_the_first_expert(kind, depth):
    weights = Weights.learn(evidence_of(ERRORS), 1)
    assert weights.at(evidence_of(ERRORS, kind, depth).cells)[:, 0].min() > 0.95


def test_so_does_an_estimate_that_departs_as_it_never_did():
    weights = Weights.learn(evidence_of(ERRORS), 1)
    assert abs(weights.moments(evidence_of(np.array([[0, 1e4, 0]])).cells)[0]) < 0.1


def test_cross_fitted_errors_are_not_flattered_by_the_choice():
    """Twenty experts guess at random around a first one, which nothing can improve."""
    rng = np.random.default_rng(1)
    squares = []
    for _ in range(20):
        first = rng.normal(size=(N_CLUSTERS, 1))
        evidence = evidence_of(np.hstack([first, first + rng.normal(size=(N_CLUSTERS, 20))]))
        in_sample = Weights.learn(evidence, 1).moments(evidence.cells)[0]
        squares.append(
            np.square([in_sample, first[:, 0], fit_weights(evidence, 1)[1]]).mean(axis=1)
        )
    in_sample, alone, cross = np.mean(squares, axis=0)
    assert in_sample < alone < cross
