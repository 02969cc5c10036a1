"""A PairwiseKalman's matrices, under the names of its states and columns."""

from typing import Any

from .._core.summary import SummaryTable, matrix_table
from .._stats.student import FREEDOM
from .._typing import Floats

#: The parameters whose columns stand for observations, apart from their covariance.
ON_OBSERVATIONS = ("feedback", "observation_feedback")


def parameter_tables(
    params: dict[str, Floats], hidden: list[Any], observed: list[Any], controls: list[Any]
) -> dict[str, SummaryTable]:
    """One for each parameter that is constant in time, and not all zeros."""
    tables = {}
    for name, value in params.items():
        is_vector = name.endswith(("_offset", "_mean")) or name == FREEDOM
        if not value.any() or value.ndim != 2 - is_vector:
            continue
        rows = observed if "observation" in name or name == FREEDOM else hidden
        columns = hidden
        if is_vector:
            columns = ["value"]
        elif name.endswith("_cov"):
            columns = rows
        elif name.endswith("control"):
            columns = controls
        elif name in ON_OBSERVATIONS:
            n_lags = value.shape[1] // len(observed)
            columns = [f"{each} lag {lag}" for lag in range(1, n_lags + 1) for each in observed]
        matrix = value.reshape(len(value), -1)
        row_labels, column_labels = (
            labels if len(labels) == size else range(size)
            for labels, size in zip((rows, columns), matrix.shape, strict=True)
        )
        tables[name] = matrix_table(matrix, row_labels, column_labels)
    return tables
