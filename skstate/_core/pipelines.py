"""Take fitted pipelines and searches apart into their steps, and run a table through them."""

from inspect import signature
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted


def fitted_steps(estimator: Any) -> list[Any]:
    """Every step, however pipelines, searches and frozen estimators are nested."""
    estimator = _innermost_estimator(estimator)
    if not isinstance(estimator, Pipeline):
        return [estimator]
    active = [step for _, step in estimator.steps if step not in (None, "passthrough")]
    return [inner for step in active for inner in fitted_steps(step)]


def transformer_steps(estimator: Any) -> list[Any]:
    """The steps that have ``transform``, for the scorer."""
    return [step for step in fitted_steps(estimator) if hasattr(step, "transform")]


def nested_estimators(estimator: Any) -> list[Any]:
    """Those among its parameters at any depth, such as the branches of a ColumnTransformer."""
    if not hasattr(estimator, "get_params"):
        return []
    found = [each for each in estimator.get_params().values() if isinstance(each, BaseEstimator)]
    frozen = [each for each in found if isinstance(each, FrozenEstimator)]  # these hide theirs
    return found + [inner for each in frozen for inner in nested_estimators(each.estimator)]


def transform_through(steps: list[Any], X: Any, sequence_ids: Any) -> Any:
    """Transform ``X`` by each step in turn, passing ``sequence_ids`` to those that take it."""
    for step in steps:
        if sequence_ids is not None and "sequence_ids" in signature(step.transform).parameters:
            X = step.transform(X, sequence_ids=sequence_ids)
        else:
            X = step.transform(X)
    return X


def _innermost_estimator(estimator: Any) -> Any:
    """What is inside any number of frozen estimators and searches, which must be refitted."""
    if isinstance(estimator, FrozenEstimator):
        return _innermost_estimator(estimator.estimator)
    if hasattr(estimator, "refit") and hasattr(estimator, "cv"):
        check_is_fitted(estimator)
        if not hasattr(estimator, "best_estimator_"):
            raise ValueError("The search kept no model. Fit it with refit=True.")
        return _innermost_estimator(estimator.best_estimator_)
    return estimator
