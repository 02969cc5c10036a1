"""Multinomial logistic regression that turns a category's linear estimate into probabilities.

A level is often a threshold on another column, such as "heating" on the temperature. A linear model
blurs that step, and can never favour a middle level.
"""

from dataclasses import dataclass
from warnings import catch_warnings

import numpy as np
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from ..._saving.records import saved
from ..._sequences.packed import Packed
from ..._stats.scaling import Scaling
from ..._typing import Booleans, Floats, Integers

N_PREDICTORS = 4
#: Fewer masked cells than this leave the linear estimate as it is.
MIN_CELLS = 40
#: Weak, since a threshold needs steep slopes; the held-out comparison guards against too steep.
INVERSE_PENALTY = 30.0


@saved("types.classifier")
@dataclass(frozen=True)
class LevelClassifier:
    """For one category's indicators ``slots``, at the steps that show the first of ``predictors``.

    Its features are the model's means of ``slots`` and then of ``predictors``.
    """

    slots: Integers
    predictors: Integers
    scaling: Scaling
    #: (n_levels, n_features) and (n_levels,). The level without an indicator comes first.
    coefficients: Floats
    intercepts: Floats

    def sharpen(self, mean: Floats, encoded: Floats) -> None:
        """Replace the indicators' ``mean`` by probabilities, where they are missing."""
        rows = np.isnan(encoded[:, self.slots[0]]) & ~np.isnan(encoded[:, self.predictors[0]])
        if rows.any():
            mean[np.ix_(rows, self.slots)] = self._probabilities(mean[rows])[:, 1:]

    def _probabilities(self, mean: Floats) -> Floats:
        features = self.scaling.standardise(mean[:, np.append(self.slots, self.predictors)])
        return softmax(features @ self.coefficients.T + self.intercepts, axis=1)


def learn_classifier(
    slots: Integers, candidates: Integers, truth: Packed, hidden: Booleans, mean: Floats
) -> LevelClassifier | None:
    """From the model's ``mean`` with the category ``hidden`` at those steps; None if no better.

    The comparison is by the Brier score on each half of the cells, when fitted to the other.
    """
    predictors = _related_columns(truth.values, slots, candidates)
    if not len(predictors):
        return None
    rows = hidden & truth.observed[:, slots[0]] & truth.observed[:, predictors[0]]
    if rows.sum() < MIN_CELLS:
        return None
    indicators = truth.values[np.ix_(rows, slots)]
    levels = (indicators @ np.arange(1, len(slots) + 1)).astype(np.int64)
    mean = mean[rows]
    first_half = np.arange(len(levels)) < len(levels) // 2
    held_out = np.empty(indicators.shape)
    for half in (first_half, ~first_half):
        classifier = _fit(slots, predictors, mean[~half], levels[~half])
        held_out[half] = classifier._probabilities(mean[half])[:, 1:]
    linear = mean[:, slots].clip(0, 1)
    if np.sum((held_out - indicators) ** 2) >= np.sum((linear - indicators) ** 2):
        return None
    return _fit(slots, predictors, mean, levels)


def _related_columns(encoded: Floats, slots: Integers, candidates: Integers) -> Integers:
    """Those most correlated with an indicator, and most often there when the category is not."""
    standard = np.nan_to_num(Scaling.learn(encoded).standardise(encoded))
    strength = np.abs(standard[:, slots].T @ standard[:, candidates]).max(axis=0, initial=0)
    shown = ~np.isnan(encoded[np.isnan(encoded[:, slots[0]])][:, candidates])
    strength *= (shown.sum(axis=0) + 1) / (len(shown) + 1)
    best = np.argsort(-strength, kind="stable")[:N_PREDICTORS]
    return candidates[best[strength[best] > 0]]


def _fit(slots: Integers, predictors: Integers, mean: Floats, levels: Integers) -> LevelClassifier:
    """Each level also gets one average row, so that a rare one is never ruled out."""
    features = mean[:, np.append(slots, predictors)]
    scaling = Scaling.learn(features)
    n_levels = len(slots) + 1
    design = np.vstack([scaling.standardise(features), np.zeros((n_levels, features.shape[1]))])
    with catch_warnings(action="ignore", category=ConvergenceWarning):
        model = LogisticRegression(C=INVERSE_PENALTY).fit(design, np.r_[levels, range(n_levels)])
    # Of two levels, scikit-learn gives the second's log odds alone.
    n_implied = n_levels - len(model.intercept_)
    coefficients = np.pad(model.coef_, [(n_implied, 0), (0, 0)])
    intercepts = np.pad(model.intercept_, (n_implied, 0))
    return LevelClassifier(slots, predictors, scaling, coefficients, intercepts)
