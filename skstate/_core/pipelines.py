"""Take fitted pipelines and searches apart into their steps, and run a table through them."""

from collections.abc import Callable
from inspect import signature
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted


def fitted_steps(estimator: Any) -> list[Any]:
    """Every step, however pipelines, searches and frozen estimators are nested. For the plots."""
    return _flatten(estimator, _innermost_estimator)


def transformer_steps(estimator: Any) -> list[Any]:
    """The steps that have ``transform``, for the scorer. A frozen pipeline stays one step."""
    steps = _flatten(estimator, lambda step: getattr(step, "best_estimator_", step))
    return [step for step in steps if hasattr(step, "transform")]


def transform_through(steps: list[Any], X: Any, sequence_ids: Any) -> Any:
    """Transform ``X`` by each step in turn, passing ``sequence_ids`` to those that take it."""
    for step in steps:
        if sequence_ids is not None and "sequence_ids" in signature(step.transform).parameters:
            X = step.transform(X, sequence_ids=sequence_ids)
        else:
            X = step.transform(X)
    return X


def _flatten(estimator: Any, unwrap: Callable[[Any], Any]) -> list[Any]:
    """The active steps of nested pipelines. ``unwrap`` gives the estimator inside a wrapper."""
    estimator = unwrap(estimator)
    if not isinstance(estimator, Pipeline):
        return [estimator]
    active = [step for _, step in estimator.steps if step not in (None, "passthrough")]
    return [inner for step in active for inner in _flatten(step, unwrap)]


def _innermost_estimator(estimator: Any) -> Any:
    """What is inside any number of frozen estimators and searches, which must be refitted."""
    if isinstance(estimator, FrozenEstimator):
        return _innermost_estimator(estimator.estimator)
    if hasattr(estimator, "refit") and hasattr(estimator, "cv"):
        check_is_fitted(estimator)
        if not hasattr(estimator, "best_estimator_"):
            raise ValueError("The search kept no model to plot. Fit it with refit=True.")
        return _innermost_estimator(estimator.best_estimator_)
    return estimator
