"""MaskedErrorScorer."""

from dataclasses import KW_ONLY, dataclass
from inspect import signature
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from .._core.checks import check_choice, check_fraction, check_integer
from .._core.em_estimator import EMEstimator
from .._core.scoring import mask_for_scoring
from .._sequences.output import rewrite
from .._sequences.schema import Schema, learn_schema
from .._sequences.source import gather
from .._sequences.table import read_table, refuse_infinity
from .._stats.scaling import Scaling
from .._typing import Floats
from ..preprocessing import RowWise


@dataclass(frozen=True)
class MaskedErrorScorer:
    """Score any imputer by hiding observed cells and comparing its fill with them.

    Pass it as ``scoring=``. Every candidate gets the same cells, in gaps shaped like the table's
    own. The score is minus the error, in standard deviations of each column of the scored table;
    a cell left empty counts as filled with the column's mean. Score rows that were not in
    ``fit``, as cross-validation does, or an imputer may recall the answer.

    In a pipeline, the imputer is the first step that has ``missing_values``, other than `RowWise`
    and the estimators of states, or else the last transformer. Cells are hidden in what reaches it,
    and later steps are not run.

    Parameters
    ----------
    metric : {"rmse", "mae"}, default="rmse"
    fraction : float, default=0.1
        About what share of the observed cells to hide, in the columns that have gaps.
    random_state : int, default=0

    Examples
    --------
    >>> from sklearn.impute import SimpleImputer
    >>> from sklearn.model_selection import cross_val_score
    >>> X = np.random.default_rng(0).normal(size=(3000, 2))
    >>> round(cross_val_score(SimpleImputer(), X, scoring=MaskedErrorScorer()).mean())
    -1
    """

    metric: str = "rmse"
    _: KW_ONLY
    fraction: float = 0.1
    random_state: int = 0

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, "rmse", "mae")
        check_fraction("fraction", self.fraction)
        check_integer("random_state", self.random_state, 0)

    def __call__(self, estimator: Any, X: Any, y: Any = None, *, sequence_ids: Any = None) -> float:
        *before, imputer = _steps_to_imputer(estimator)
        for step in before:
            X = _transform(step, X, sequence_ids)
        source = gather(X)
        schema = learn_schema(
            source,
            id_column=getattr(imputer, "id_column", None),
            time_column=getattr(imputer, "time_column", None),
            time_step=None,  # other imputers know no steps, and all must get the same cells
            missing_values=getattr(imputer, "missing_values", np.nan),
            keep_text=True,
        )
        table = read_table(source, schema, sequence_ids)
        hidden = mask_for_scoring(table.packed, self.fraction, self.random_state)
        hidden = table.layout.rows(hidden, blank=False)
        masked = np.where(hidden | np.isnan(table.rows), schema.missing_value, table.rows)
        filled = _transform(imputer, rewrite(table.layout, schema, masked), sequence_ids)
        scaling = Scaling.learn(table.rows)
        guesses = np.nan_to_num(scaling.standardise(_align(imputer, filled, schema)))
        errors = (guesses - scaling.standardise(table.rows))[hidden]
        return -float(
            np.sqrt(np.mean(errors**2)) if self.metric == "rmse" else np.abs(errors).mean()
        )

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sequence_ids`` when metadata routing is on."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sequence_ids", alias=True)
        return request


def _flatten(estimator: Any) -> list[Any]:
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        return [inner for _, step in estimator.steps for inner in _flatten(step)]
    return [estimator] if hasattr(estimator, "transform") else []


def _steps_to_imputer(estimator: Any) -> list[Any]:
    steps = _flatten(estimator)
    if not steps:
        raise TypeError(
            f"{type(estimator).__name__} has no transform, so it fills no gaps. Give "
            "MaskedErrorScorer an imputer, or a pipeline that holds one."
        )
    marked = [
        number
        for number, step in enumerate(steps)
        if hasattr(step, "missing_values") and not isinstance(step, RowWise | EMEstimator)
    ]
    return steps[: marked[0] + 1] if marked else steps


def _transform(step: Any, X: Any, sequence_ids: Any) -> Any:
    if sequence_ids is not None and "sequence_ids" in signature(step.transform).parameters:
        return step.transform(X, sequence_ids=sequence_ids)
    return step.transform(X)


def _align(imputer: Any, filled: Any, schema: Schema) -> Floats:
    """The output column of each feature, by name: imputers drop, add and move columns."""
    source = gather(filled)
    n_columns = len(schema.names)
    names = list(getattr(imputer, "feature_names_in_", [f"x{i}" for i in range(n_columns)]))
    if hasattr(imputer, "get_feature_names_out"):
        out = [
            name if name in names else name.partition("__")[2]
            for name in imputer.get_feature_names_out()
        ]
    else:
        out = names if len(source.names) == n_columns else []
    found = {i: out.index(names[at]) for i, at in enumerate(schema.features) if names[at] in out}
    if not found:
        raise ValueError(
            f"No column that {type(imputer).__name__} returns matches a column of its input. "
            "Score the imputer, or a pipeline that ends with it."
        )
    values = np.full((source.n_rows, len(schema.features)), np.nan)
    values[:, list(found)] = source.numbers(tuple(found.values()), marker=schema.missing_value)
    return refuse_infinity(values, schema.feature_names, "The imputer's output")
