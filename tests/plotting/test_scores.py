import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skstate.plotting import ScoreMapDisplay

from .drawn import ticks


class Scored(BaseEstimator):
    """Its score spells out its parameters."""

    def __init__(self, n_neighbors=0, sigma=0, lags=(0,)):
        self.n_neighbors = n_neighbors
        self.sigma = sigma
        self.lags = lags

    def fit(self, X, y=None):
        self.fitted_ = True
        return self

    def score(self, X, y=None):
        return self.n_neighbors + (0.9 if self.sigma == "std" else self.sigma) + 100 * self.lags[0]


def search(grid, estimator=None, **options):
    return GridSearchCV(estimator or Scored(), grid, cv=2, **options).fit(np.zeros((4, 1)))


def test_mixed_values_behind_a_prefix_and_the_best_of_other_parameters():
    grid = {"n_neighbors": [10, 5], "sigma": ["std", 0.5, 0.1], "lags": [[1], [0]]}
    fitted = search({f"scored__{k}": v for k, v in grid.items()}, make_pipeline(Scored()))
    display = ScoreMapDisplay.from_estimator(fitted)
    assert_allclose(display.im_.get_array(), [[105.1, 105.5, 105.9], [110.1, 110.5, 110.9]])
    ax = display.ax_
    assert (ticks(ax.yaxis), ticks(ax.xaxis)) == (["5", "10"], ["0.1", "0.5", "std"])
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("n_neighbors", "sigma")
    assert display.best_.get_xy() == (1.5, 0.5)
    assert (display.text_[1].get_text(), display.text_[1].get_position()) == ("105.5", (1, 0))
    other = ScoreMapDisplay.from_estimator(fitted, parameters=("lags", "scored__n_neighbors"))
    assert other.row_values == [[1], [0]]


def test_any_two_varied_parameters_with_untried_pairs_blank():
    grids = [{"lags": [[1]], "sigma": [1, 2]}, {"lags": [[2]], "sigma": [2]}]
    display = ScoreMapDisplay.from_estimator(search(grids))
    assert_allclose(display.scores, [[101, 102], [np.nan, 202]])
    assert len(display.text_) == 3


def test_several_metrics():
    grid = {"n_neighbors": [1, 2], "sigma": [0]}
    scoring = {"up": lambda model, X: model.score(X), "down": lambda model, X: -model.score(X)}
    fitted = search(grid, scoring=scoring, refit="down")
    assert_allclose(ScoreMapDisplay.from_estimator(fitted).scores, [[-1], [-2]])
    assert_allclose(ScoreMapDisplay.from_estimator(fitted, metric="up").scores, [[1], [2]])
    with pytest.raises(ValueError, match="Set metric"):
        ScoreMapDisplay.from_estimator(search(grid, scoring=scoring, refit=False))


def test_errors():
    with pytest.raises(ValueError, match="needs a fitted search"):
        ScoreMapDisplay.from_estimator(GridSearchCV(Scored(), {}))
    for parameters in [None, "sigma", ("sigma", "sigma"), ("sigma", "alpha")]:
        with pytest.raises(ValueError, match=r"two parameters, and the search has \['sigma'\]"):
            ScoreMapDisplay.from_estimator(search({"sigma": [1, 2]}), parameters=parameters)
    with pytest.raises(ValueError, match="No candidate sets both"):
        ScoreMapDisplay.from_estimator(search([{"sigma": [1]}, {"n_neighbors": [1]}]))
