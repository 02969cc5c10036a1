"""MaskedErrorScorer: the error of an imputer on cells that are hidden from it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from .._core.checks import check_choice, check_fraction, check_integer
from .._core.pipelines import nested_estimators, transform_through, transformer_steps
from .._core.scoring import mask_for_scoring
from .._sequences.output import rewrite
from .._sequences.schema import Schema
from .._sequences.source import gather
from .._sequences.table import read_table, refuse_infinity
from .._stats.scaling import Scaling
from .._typing import Booleans, Floats
from ._imputer_schema import holds_imputer, imputer_schema

#: Allows for a step that works in float32.
UNITS_TOLERANCE = 1e-5


@dataclass(frozen=True)
class MaskedErrorScorer:
    """Score any imputer by hiding observed cells and comparing its fill with them.

    Pass it as ``scoring=``. Every candidate gets the same cells, in gaps shaped like the table's
    own. The score is minus the error, in standard deviations of each column of the scored table;
    a cell left empty counts as filled with the column's mean. Score rows that were not in
    ``fit``, as cross-validation does, or an imputer may recall the answer.

    In a pipeline, the imputer is the first step that has ``missing_values``, other than `RowWise`
    and the estimators of states, or else the last transformer. Cells are hidden in what reaches it,
    and later steps are not run. It may be inside a ColumnTransformer, in a branch whose other steps
    at most change each column's units. The imputers of all branches must share ``missing_values``.

    Parameters
    ----------
    metric : {"rmse", "mae"}, default="rmse"
        The root mean squared error, or the mean absolute error.
    fraction : float, default=0.1
        About what fraction of the observed cells to hide, in the columns that have gaps.
    random_state : int, default=0
        Seeds the choice of cells.

    Examples
    --------
    >>> import numpy as np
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
        """Minus the standardised error of ``estimator`` on ``X``. ``y`` is ignored."""
        *transformers, imputer = _steps_to_imputer(estimator)
        source = gather(transform_through(transformers, X, sequence_ids))
        schema = imputer_schema(imputer, source)
        table = read_table(source, schema, sequence_ids)
        hidden_steps = mask_for_scoring(table.packed, self.fraction, self.random_state)
        hidden = table.layout.rows(hidden_steps, blank=False)
        masked = np.where(hidden | np.isnan(table.rows), schema.missing_value, table.rows)
        filled = transform_through([imputer], rewrite(table.layout, schema, masked), sequence_ids)
        scaling = Scaling.learn(table.rows)
        estimates = _align(imputer, filled, schema)
        if any(isinstance(each, Pipeline) for each in nested_estimators(imputer)):
            estimates = _in_units_of(table.rows, estimates, hidden, schema.feature_names)
        estimates = np.nan_to_num(scaling.standardise(estimates))
        errors = (estimates - scaling.standardise(table.rows))[hidden]
        if self.metric == "rmse":
            return -float(np.sqrt(np.mean(errors**2)))
        return -float(np.abs(errors).mean())

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sequence_ids`` when metadata routing is on."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sequence_ids", alias=True)
        return request


def _steps_to_imputer(estimator: Any) -> list[Any]:
    """The transformers of a pipeline, up to and including its imputer."""
    steps = transformer_steps(estimator)
    if not steps:
        raise TypeError(
            f"{type(estimator).__name__} has no transform, so it fills no gaps. Give "
            "MaskedErrorScorer an imputer, or a pipeline that holds one."
        )
    for i, step in enumerate(steps):
        if holds_imputer(step):
            return steps[: i + 1]
    return steps


def _in_units_of(truth: Floats, output: Floats, hidden: Booleans, names: list[Any]) -> Floats:
    """Undo any change of units, which shows in the cells that were not hidden."""
    output = output.copy()
    for column in np.flatnonzero(hidden.any(axis=0)):
        shown = ~(hidden[:, column] | np.isnan(truth[:, column] + output[:, column]))
        before = truth[shown, column]
        after = output[shown, column]
        if np.array_equal(before, after):
            continue
        slope = (
            before.std() / (after.std() or 1.0) * np.sign(np.cov(before, after, bias=True)[0, 1])
        )
        output[:, column] = before.mean() + slope * (output[:, column] - after.mean())
        if np.abs(output[shown, column] - before).max() > UNITS_TOLERANCE * np.abs(before).max():
            raise ValueError(
                f"The steps around the imputer change column {names[column]!r} by more than its "
                "units, so its fills cannot be compared with its cells. Score the imputer alone, "
                "or make it a step of the outer pipeline."
            )
    return output


def _align(imputer: Any, filled: Any, schema: Schema) -> Floats:
    """The imputer's output as (n_rows, n_features), with NaN for a feature that it dropped.

    Columns are matched by name, since imputers drop, add and move them. Of several copies, the
    fullest is taken.
    """
    source = gather(filled)
    n_columns = len(schema.names)
    names = list(getattr(imputer, "feature_names_in_", [f"x{i}" for i in range(n_columns)]))
    if hasattr(imputer, "get_feature_names_out"):
        names_out = [_without_prefixes(name, names) for name in imputer.get_feature_names_out()]
    else:
        names_out = names if len(source.names) == n_columns else []
    feature_names = [names[position] for position in schema.features]
    if not set(feature_names) & set(names_out):
        raise ValueError(
            f"No column that {type(imputer).__name__} returns matches a column of its input. "
            "Score the imputer, or a pipeline that ends with it."
        )
    values = np.full((source.n_rows, len(schema.features)), np.nan)
    for place, name in enumerate(feature_names):
        if positions := tuple(at for at, each in enumerate(names_out) if each == name):
            copies = source.numbers(positions, marker=schema.missing_value)
            values[:, place] = copies[:, np.isnan(copies).sum(axis=0).argmin()]
    return refuse_infinity(values, schema.feature_names, "The imputer's output")


def _without_prefixes(name: str, names: list[str]) -> str:
    """Each ColumnTransformer puts the name of its step before that of the column."""
    while name and name not in names:
        name = name.partition("__")[2]
    return name
