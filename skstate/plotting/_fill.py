"""FillDisplay: an imputer's fill of one column, with its prediction interval."""

from typing import Any, Self

import numpy as np

from .._core.pipelines import fitted_steps, transform_through
from .._sequences.source import gather
from .._sequences.table import refuse_infinity
from .._typing import AnyArray, Booleans, Floats
from ._drawing import (
    INK,
    TRUTH,
    axes_for,
    check_series,
    draw_band,
    draw_legend,
    draw_line,
    interval_label,
    set_time_axis,
)
from ._reading import ModelInput, axis_label, find_column, read_input
from ._schema import IMPUTERS


class FillDisplay:
    """One column of a table, with its gaps filled and a band around the fill.

    Make one with `from_estimator`.

    Parameters
    ----------
    time : array-like of shape (n_steps,)
        Dates, durations or numbers, in rising order.
    observed : array of shape (n_steps,)
        NaN in the gaps.
    filled, lower, upper : array of shape (n_steps,)
        The fill and its bounds. Only their values in the gaps are drawn.
    truth : array of shape (n_steps,), optional
        What the gaps really held.
    coverage : float, optional
        The probability of the band, for the legend.
    column_name, time_name : str, default="value" and "time"
        The labels of the axes.

    Attributes
    ----------
    line_, observed_line_ : matplotlib Line2D
        The fill, and the observed values.
    truth_line_ : matplotlib Line2D or None
    band_ : matplotlib PolyCollection
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> import numpy as np
    >>> from skstate import KalmanImputer
    >>> from skstate.plotting import FillDisplay
    >>> X = np.sin(np.arange(300) / 5)[:, None]
    >>> X[100:120] = np.nan
    >>> FillDisplay.from_estimator(KalmanImputer().fit(X), X).band_.get_label()
    '90% interval'
    """

    def __init__(
        self,
        *,
        time: Any,
        observed: Any,
        filled: Any,
        lower: Any,
        upper: Any,
        truth: Any = None,
        coverage: float | None = None,
        column_name: str = "value",
        time_name: str = "time",
    ) -> None:
        self.time = time
        self.observed = observed
        self.filled = filled
        self.lower = lower
        self.upper = upper
        self.truth = truth
        self.coverage = coverage
        self.column_name = column_name
        self.time_name = time_name

    def plot(self, ax: Any = None) -> Self:
        """Draw, and return the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, that of a new figure.
        """
        observed = check_series("observed", self.observed, self.time)
        filled = check_series("filled", self.filled, self.time)
        lower = check_series("lower", self.lower, self.time)
        upper = check_series("upper", self.upper, self.time)
        ax = axes_for(ax)
        x = set_time_axis(ax, self.time, self.time_name)
        gaps = np.isnan(observed)
        self.observed_line_ = draw_line(ax, x, observed, color=INK, lw=1, label="observed")
        self.truth_line_ = None
        if self.truth is not None:
            truth = check_series("truth", self.truth, self.time)
            truth_x, truth = _gap_segments(x, truth, observed, gaps)
            self.truth_line_ = draw_line(ax, truth_x, truth, color=TRUTH, lw=1, label="truth")

        filled_gaps = gaps & ~np.isnan(filled)
        fill_x, filled = _gap_segments(x, filled, observed, filled_gaps)
        _, lower = _gap_segments(x, lower, observed, filled_gaps)
        _, upper = _gap_segments(x, upper, observed, filled_gaps)
        self.line_ = draw_line(ax, fill_x, filled, color="C0", lw=1.6, label="filled")
        label = interval_label(self.coverage)
        self.band_ = draw_band(ax, fill_x, lower, upper, color="C0", label=label)
        ax.set_ylabel(self.column_name)
        draw_legend(ax)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        column: Any = None,
        coverage: float = 0.9,
        sequence_ids: Any = None,
        sequence: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot what an imputer's ``transform`` and ``predict_interval`` give for one column.

        The lines break at an absent stamp, since ``transform`` adds no row for it.

        Parameters
        ----------
        estimator : fitted imputer, or a pipeline or search that ends in one
            After a scaler, the plot is in the scaled units, as the pipeline's output is.
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            The table with gaps.
        y : table, optional
            The same rows and columns with the true values in the gaps.
        column : label, optional
            A name or a position. By default, the first column with a filled gap.
        coverage : float, default=0.9
            The probability of the band.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sequence : label, optional
            Which sequence to show, if there are several: its label, a tuple if it has several
            keys, or its position in a list or 3-D array.
        ax : matplotlib Axes, optional
            By default, those of a new figure.

        Returns
        -------
        FillDisplay
        """
        data = read_input(
            fitted_steps(estimator),
            X,
            sequence_ids,
            sequence,
            model_types=IMPUTERS,
            requirement="FillDisplay needs an AnalogHMMImputer or a KalmanImputer",
        )
        timeline = data.timeline
        names = data.feature_names()
        observed = data.features()
        index = None if column is None else find_column(names, column)
        truth = None if y is None else _read_truth(data, y)
        lower, upper = map(timeline.of_rows, data.call("predict_interval", coverage=coverage))
        output = gather(data.call("transform"))
        filled = timeline.of_rows(output.numbers(data.schema.features))
        if index is None:
            has_fill = (np.isnan(observed) & ~np.isnan(filled)).any(axis=0)
            index = int(np.argmax(has_fill))
        return cls(
            time=timeline.time,
            observed=observed[:, index],
            filled=filled[:, index],
            lower=lower[:, index],
            upper=upper[:, index],
            truth=None if truth is None else truth[:, index],
            coverage=coverage,
            column_name=axis_label(names[index]),
            time_name=timeline.name,
        ).plot(ax)


def _read_truth(data: ModelInput, y: Any) -> Floats:
    """The complete table, in the units that reach the imputer: shape (n_points, n_features)."""
    if len(getattr(y, "shape", ())) == 1:
        raise ValueError("y must be X without its gaps, but it is 1-D. Give it all the columns.")
    source = gather(transform_through(data.transformers, y, data.sequence_ids), "y")
    expected = data.table.layout.source
    renamed = source.is_frame and expected.is_frame and source.names != expected.names
    if source.table.shape != expected.table.shape or renamed:
        raise ValueError(
            f"y must be X without its gaps: {expected.n_rows} rows of the columns "
            f"{expected.names[:20]}. It has {source.n_rows} rows of {source.names[:20]}."
        )
    rows = source.numbers(data.schema.features, marker=data.schema.missing_value)
    refuse_infinity(rows, data.schema.feature_names, "y")
    return data.timeline.of_rows(rows)


def _gap_segments(
    x: AnyArray, values: Floats, observed: Floats, gaps: Booleans
) -> tuple[Any, Floats]:
    """``values`` in the gaps, tied to the observation on each side so that one cell shows too."""
    padded = np.pad(gaps, 1)
    ends = ~gaps & (padded[:-2] | padded[2:])
    values = np.where(gaps, values, np.where(ends, observed, np.nan))
    cuts = np.flatnonzero(ends[:-1] & ends[1:]) + 1  # between one segment and the next
    return np.insert(x, cuts, x[cuts]), np.insert(values, cuts, np.nan)
