"""What an imputer's validation says of each column, in a few figures."""

import numpy as np

from .._core.summary import SummaryTable
from .._typing import AnyArray, Floats, Integers
from ._contest import Report
from ._gap_kinds import KNOT_NAMES

NOTE = (
    "The errors are estimates, from training cells that were hidden in further gaps like the "
    "table's own, or singly if it has none. Unless a column is real, both are measured on the "
    "model's own scale, and only roughly in its units."
)


def error_columns(rmse: Floats, feature: Integers, n_features: int) -> SummaryTable:
    """``rmse`` has the imputer's and interpolation's, for columns that belong to each feature."""
    table = {}
    for heading, errors in zip(["RMSE", "RMSE of interpolation"], rmse, strict=True):
        known = ~np.isnan(errors)
        counts = np.bincount(feature[known], minlength=n_features)
        squares = np.bincount(feature[known], errors[known] ** 2, n_features)
        table[heading] = np.sqrt(squares / np.where(counts, counts, np.nan)).tolist()
    return table


def validation_table(
    report: Report, columns: AnyArray, scale: Floats, names: list[str]
) -> dict[str, AnyArray]:
    """One row for each column, depth of gap and estimate, as ``DataFrame`` takes it."""
    column, knot, estimate = entry = np.nonzero(~np.isnan(report.rmse))
    return {
        "column": columns[column],
        "gap": np.array(KNOT_NAMES)[knot],
        "estimate": np.array([*names, "blend"])[estimate],
        "weight": report.weight[entry],
        "rmse": report.rmse[entry] * scale[column],
    }


def estimate_weights(validation: dict[str, AnyArray]) -> str:
    """Each estimate with its mean weight, the largest first."""
    weights = {
        name: validation["weight"][validation["estimate"] == name].mean()
        for name in dict.fromkeys(validation["estimate"].tolist())
        if name != "blend"
    }
    ranked = sorted(weights, key=lambda name: -weights[name])
    return ", ".join(f"{name} {weights[name]:.2f}" for name in ranked) or "not validated"
