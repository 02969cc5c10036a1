"""FillDisplay."""

from typing import Any, Self

import numpy as np

from .._sequences.source import gather
from .._sequences.table import refuse_infinity
from .._typing import AnyArray, Booleans, Floats
from ..impute._base import BaseImputer
from ._drawing import INK, TRUTH, axes_for, band, interval_label, legend, line, series, time_axis
from ._reading import Reading, place, read, steps_of, through, title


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
        """Draw on ``ax``, or on a new figure, and return the display."""
        observed, filled, lower, upper = (
            series(name, getattr(self, name), self.time)
            for name in ("observed", "filled", "lower", "upper")
        )
        ax = axes_for(ax)
        x, gaps = time_axis(ax, self.time, self.time_name), np.isnan(observed)
        self.observed_line_ = line(ax, x, observed, color=INK, lw=1, label="observed")
        self.truth_line_ = None
        if self.truth is not None:
            truth = _bridges(x, series("truth", self.truth, self.time), observed, gaps)
            self.truth_line_ = line(ax, *truth, color=TRUTH, lw=1, label="truth")
        gaps &= ~np.isnan(filled)
        (at, filled), (_, lower), (_, upper) = (
            _bridges(x, values, observed, gaps) for values in (filled, lower, upper)
        )
        self.line_ = line(ax, at, filled, color="C0", lw=1.6, label="filled")
        self.band_ = band(ax, at, lower, upper, color="C0", label=interval_label(self.coverage))
        ax.set_ylabel(self.column_name)
        legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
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
        need = "FillDisplay needs an AnalogHMMImputer or a KalmanImputer"
        reading = read(steps_of(estimator), X, sequence_ids, sequence, BaseImputer, need)
        timeline, names, observed = reading.timeline, reading.feature_names(), reading.features()
        at = None if column is None else place(names, column)
        truth = None if y is None else _read_truth(reading, y)
        lower, upper = map(timeline.of_rows, reading.call("predict_interval", coverage=coverage))
        filled = timeline.of_rows(
            gather(reading.call("transform")).numbers(reading.schema.features)
        )
        if at is None:
            at = int(np.argmax((np.isnan(observed) & ~np.isnan(filled)).any(axis=0)))
        return cls(
            time=timeline.time,
            observed=observed[:, at],
            filled=filled[:, at],
            lower=lower[:, at],
            upper=upper[:, at],
            truth=None if truth is None else truth[:, at],
            coverage=coverage,
            column_name=title(names[at]),
            time_name=timeline.name,
        ).plot(ax)


def _read_truth(reading: Reading, y: Any) -> Floats:
    if len(getattr(y, "shape", ())) == 1:
        raise ValueError("y must be X without its gaps, but it is 1-D. Give it all the columns.")
    source, schema = gather(through(reading.before, y, reading.sequence_ids), "y"), reading.schema
    expected = reading.table.layout.source
    renamed = source.is_frame and expected.is_frame and source.names != expected.names
    if source.table.shape != expected.table.shape or renamed:
        raise ValueError(
            f"y must be X without its gaps: {expected.n_rows} rows of the columns "
            f"{expected.names[:20]}. It has {source.n_rows} rows of {source.names[:20]}."
        )
    rows = refuse_infinity(
        source.numbers(schema.features, marker=schema.missing_value), schema.feature_names, "y"
    )
    return reading.timeline.of_rows(rows)


def _bridges(x: AnyArray, values: Floats, observed: Floats, gaps: Booleans) -> tuple[Any, Floats]:
    """``values`` in the gaps, tied to the observation on each side so that one cell shows too."""
    padded = np.pad(gaps, 1)
    ends = ~gaps & (padded[:-2] | padded[2:])
    values = np.where(gaps, values, np.where(ends, observed, np.nan))
    cuts = np.flatnonzero(ends[:-1] & ends[1:]) + 1  # the end of one bridge, the start of the next
    return np.insert(x, cuts, x[cuts]), np.insert(values, cuts, np.nan)
