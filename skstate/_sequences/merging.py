"""Move one column's cells to the rows of a grid, merging those that share a row.

A cell that is not merged is copied by its own library, and never passes through a float.
"""

import statistics
import sys
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import narwhals as nw
import numpy as np

from .._runtime.user_warnings import warn
from .._typing import AnyArray, Booleans, Integers
from .columns import MAX_EXACT, Column, is_pandas, read_column

AGGREGATES = ("mean", "median", "sum", "min", "max", "first", "last")
_EXACT_STATISTICS: dict[str, Any] = {
    "mean": statistics.mean,
    "median": statistics.median,
    "sum": sum,
}


@dataclass(frozen=True)
class Placement:
    """Where the rows of a table go."""

    #: (n_placed,): rows of the table, and the row of the grid for each, which never falls.
    rows: Integers
    targets: Integers
    n_targets: int

    def of(self, kept: Booleans) -> "Placement":
        """The placement of just the marked rows, of shape (n_placed,)."""
        return Placement(self.rows[kept], self.targets[kept], self.n_targets)

    def choose(self, last: bool) -> Integers:
        """For each row of the grid, the first or last of its rows, or -1."""
        is_end = np.diff(self.targets, append=-1) if last else np.diff(self.targets, prepend=-1)
        chosen = np.full(self.n_targets, -1)
        chosen[self.targets[is_end != 0]] = self.rows[is_end != 0]
        return chosen


def native_cells(table: Any, position: int) -> Any:
    """A column as a numpy array, a pandas array, or a polars or Arrow series."""
    if isinstance(table, np.ndarray):
        return table[:, position]
    if is_pandas(table, "DataFrame"):
        return table.iloc[:, position].array
    frame = nw.from_native(table, eager_only=True)
    return frame.get_column(frame.columns[position]).to_native()


def missing_cells(cells: Any) -> Booleans:
    """Which of the `native_cells` are missing."""
    if isinstance(cells, np.ndarray):
        return Column(None, cells).missing
    if _is_pandas_array(cells):
        return np.asarray(cells.isna() | (_numbers_are_nan(cells)))
    series = nw.from_native(cells, series_only=True)
    if series.dtype.is_float():
        return np.isnan(series.to_numpy())
    return np.asarray(series.is_null().to_numpy(), bool)


def take_cells(cells: Any, rows: Integers) -> Any:
    """The cells at those rows, missing at -1, in the same dtype or the nullable one like it."""
    absent = rows < 0
    if isinstance(cells, np.ndarray):
        taken = cells[rows]
        if absent.any():
            taken = taken if taken.dtype.kind == "f" else taken.astype(object)
            taken[absent] = np.nan
        return taken
    if _is_pandas_array(cells):
        pandas = sys.modules["pandas"]
        if absent.any() and cells.dtype.kind in "biu" and not hasattr(cells, "__arrow_array__"):
            cells = pandas.array(np.asarray(cells))
        return cells.take(rows, allow_fill=True)
    if nw.dependencies.is_polars_series(cells):
        return cells.gather(sys.modules["polars"].Series(rows).replace(-1, None))
    return cells.take(sys.modules["pyarrow"].array(rows, mask=absent))


def merge_cells(cells: Any, placement: Placement, aggregate: str, name: Any, asked: bool) -> Any:
    """The column on the grid. What holds no numbers takes its last cell, or its "first".

    If the aggregate was ``asked`` for this very column, it is an error that it does not apply.
    """
    observed = placement.of(~missing_cells(cells)[placement.rows])
    chosen = observed.choose(last=aggregate != "first")
    chosen = np.where(chosen < 0, placement.choose(last=True), chosen)
    if aggregate in ("first", "last"):
        return take_cells(cells, chosen)
    merged = observed.of(np.bincount(observed.targets)[observed.targets] > 1)
    values = _numbers(take_cells(cells, merged.rows)) if len(merged.rows) else None
    if values is None or (values.dtype.kind == "b" and aggregate not in ("min", "max")):
        if asked and len(merged.rows):
            raise ValueError(
                f"Column {name!r} holds no numbers, so it has no {aggregate}. Give it the "
                "aggregate 'first' or 'last', or convert it."
            )
        if len(merged.rows):
            _warn_of_numbers_as_text(take_cells(cells, merged.rows), name, aggregate)
        return take_cells(cells, chosen)

    order = np.lexsort((values, merged.targets))
    by_value = Placement(merged.rows[order], merged.targets, merged.n_targets)
    if aggregate in ("min", "max"):
        extreme = by_value.choose(last=aggregate == "max")
        return take_cells(cells, np.where(extreme < 0, chosen, extreme))
    values = values[order]
    targets, starts, counts = np.unique(merged.targets, return_index=True, return_counts=True)
    # The mean of equal values is that value, to the last digit.
    differs = (values[starts] != values[starts + counts - 1]) | (aggregate == "sum")
    if not differs.any():
        return take_cells(cells, chosen)
    results = _statistic(values, starts, counts, aggregate)[differs]
    return _put(take_cells(cells, chosen), targets[differs], results)


def _warn_of_numbers_as_text(cells: Any, name: Any, aggregate: str) -> None:
    """Say that cells to be merged are text that looks like numbers, such as "2,6"."""
    if _is_pandas_array(cells):
        cells = sys.modules["pandas"].Series(cells)
    elif not (isinstance(cells, np.ndarray) or _is_string_series(cells)):
        return
    column = read_column(name, cells)
    if column.kind() == "number_as_text":
        warn(
            f"Column {name!r} is text, holding {column.example()}, so merged rows get its last "
            f"cell and not the {aggregate}. Convert it: read_csv takes decimal=',', thousands= "
            "and na_values=. If these are labels, give it the aggregate 'last'."
        )


def _is_string_series(cells: Any) -> bool:
    return bool(nw.from_native(cells, series_only=True).dtype == nw.String)


def _is_pandas_array(cells: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(cells, pandas.api.extensions.ExtensionArray)


def _numbers_are_nan(cells: Any) -> Booleans | bool:
    """A nullable float may hold NaN beside its nulls."""
    return cells.dtype.kind == "f" and np.isnan(cells.to_numpy(np.float64, na_value=np.nan))


def _numbers(cells: Any) -> AnyArray | None:
    """Cells without gaps as booleans or floats, or as objects if those would lose digits.

    None if they are no numbers.
    """
    if _is_pandas_array(cells):
        if isinstance(cells.dtype, sys.modules["pandas"].CategoricalDtype):
            return None
        values = np.asarray(cells)
    elif isinstance(cells, np.ndarray):
        values = cells
    else:
        series = nw.from_native(cells, series_only=True)
        if not (series.dtype.is_numeric() or series.dtype == nw.Boolean):
            return None
        values = np.array(series.to_list()) if series.dtype == nw.Decimal else series.to_numpy()
    if values.dtype.kind == "O":
        if all(isinstance(cell, bool | np.bool_) for cell in values):
            return values.astype(bool)
        return values if read_column(None, values).kind() == "number" else None
    if values.dtype.kind in "iu" and np.abs(values.astype(np.float64)).sum() >= MAX_EXACT:
        return values.astype(object)
    if values.dtype.kind in "iuf":
        return values.astype(np.result_type(values, np.float64))
    return values if values.dtype.kind == "b" else None


def _statistic(values: AnyArray, starts: Integers, counts: Integers, aggregate: str) -> AnyArray:
    """Of each group of sorted values; in exact arithmetic if they are objects."""
    if values.dtype.kind == "O":
        groups = np.split(values, starts[1:])
        return np.array([_exact_statistic(group.tolist(), aggregate) for group in groups], object)
    if aggregate == "median":
        return np.asarray((values[starts + (counts - 1) // 2] + values[starts + counts // 2]) / 2)
    with np.errstate(invalid="ignore"):  # infinities of both signs
        sums = np.add.reduceat(values, starts)
    return sums if aggregate == "sum" else sums / counts


def _exact_statistic(cells: list[Any], aggregate: str) -> Any:
    statistic = _EXACT_STATISTICS[aggregate]
    if all(isinstance(cell, Decimal) for cell in cells):
        return statistic(cells)
    if not all(isinstance(cell, int | np.integer) for cell in cells):
        return statistic([float(cell) for cell in cells])
    result = statistic([Fraction(int(cell)) for cell in cells])
    return round(result) if result.denominator == 1 or abs(result) >= MAX_EXACT else float(result)


def _put(cells: Any, rows: Integers, results: AnyArray) -> Any:
    """Write merged values into a fresh column, whose dtype widens only if it must."""
    if isinstance(cells, np.ndarray):
        cells = cells if cells.dtype.kind == "f" else cells.astype(object)
        cells[rows] = results
        return cells
    is_pandas_array = _is_pandas_array(cells)
    series = sys.modules["pandas"].Series(cells, dtype=cells.dtype) if is_pandas_array else cells
    wrapped = nw.from_native(series, series_only=True)
    values = results.tolist()
    if wrapped.dtype.is_integer():
        wrapped, values = _fit_integers(wrapped, values)
    elif wrapped.dtype == nw.Decimal:
        native = cells.dtype if hasattr(cells, "dtype") else cells.type
        scale = getattr(native, "pyarrow_dtype", native).scale
        values = [Decimal(f"{value:.{scale}f}") for value in values]
    if not is_pandas_array:
        return wrapped.scatter(rows.tolist(), values).to_native()
    array = wrapped.to_native().array.copy()
    array[rows] = values
    return array


def _fit_integers(series: nw.Series[Any], values: list[Any]) -> tuple[nw.Series[Any], list[Any]]:
    """An integer column and new values for it, as floats if those have fractions.

    If floats would cost the column digits, the values are rounded instead.
    """
    largest = max(abs(int(series.min())), abs(int(series.max())))
    if any(value % 1 for value in values) and largest < MAX_EXACT:
        return series.cast(nw.Float64), values
    values = [round(value) for value in values]
    for dtype in (series.dtype, nw.Int64()):
        name = str(dtype).lower()
        limits = np.iinfo("int64" if "128" in name else name)
        if limits.min <= min(values) and max(*values, largest - 1) <= limits.max:
            return series.cast(dtype), values
    raise ValueError(
        f"A sum of {max(values, key=abs)} does not fit 64 bits. Convert that column to floats, or "
        "choose another aggregate for it."
    )
