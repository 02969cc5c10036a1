"""GapDisplay."""

from typing import Any, Self

import numpy as np

from .._core.base import SequenceEstimator
from .._sequences.schema import learn_schema
from .._sequences.source import gather
from .._sequences.table import read_table
from .._sequences.timeline import Timeline, read_timeline
from .._typing import Floats
from ._drawing import INK, axes_for, bars, edges, grid, legend, require_matplotlib, time_axis
from ._reading import place, read, steps_to_first_model, title


class GapDisplay:
    """Where a table has gaps: a lane for each column, dark where it is missing.

    Make one with `from_table` or `from_estimator`. An absent stamp is a gap in every column.

    Parameters
    ----------
    time : array-like of shape (n_steps,)
        Dates, durations or numbers, in rising order.
    missing : boolean array of shape (n_steps, n_columns)
        True in a gap.
    column_names : list of str
        The label of each lane.
    time_name : str, default="time"
        The label of the horizontal axis.

    Attributes
    ----------
    bars_ : list of matplotlib PolyCollection
        The gaps of each column.
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skstate.plotting import GapDisplay
    >>> GapDisplay.from_table([[1, 2], [None, 3], [None, None]]).missing.sum(axis=0)
    array([2, 1])
    """

    def __init__(
        self, *, time: Any, missing: Any, column_names: Any, time_name: str = "time"
    ) -> None:
        self.time = time
        self.missing = missing
        self.column_names = column_names
        self.time_name = time_name

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        missing = grid("missing", self.missing, time=self.time, column_names=self.column_names) > 0
        lanes = range(missing.shape[1])
        ax = axes_for(ax, (9, min(1.2 + 0.3 * len(lanes), 30)))
        bounds = edges(time_axis(ax, self.time, self.time_name))
        ax.barh(lanes, np.ptp(bounds), 0.8, bounds[0], color="0.88", label="observed")
        self.bars_ = [
            bars(ax, bounds, missing[:, lane], (lane - 0.4, 0.8), color=INK, label="missing")
            for lane in lanes
        ]
        ax.set_yticks(lanes, self.column_names)
        ax.set_ylim(len(lanes) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)
        legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_table(
        cls,
        X: Any,
        *,
        columns: Any = None,
        missing_values: Any = np.nan,
        id_column: Any = None,
        time_column: Any = None,
        time_step: Any = "auto",
        sequence_ids: Any = None,
        sequence: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the gaps of a table, in its numbers and in its text.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            Any table that an estimator takes.
        columns : list of labels, optional
            The names or positions of the columns to show. By default, all.
        missing_values, id_column, time_column, time_step
            As for `~skstate.AnalogHMMImputer`.
        sequence_ids, sequence, ax
            As for `FillDisplay.from_estimator`.

        Returns
        -------
        GapDisplay
        """
        require_matplotlib()
        source = gather(X)
        schema = learn_schema(
            source,
            id_column=id_column,
            time_column=time_column,
            time_step=time_step,
            missing_values=missing_values,
            keep_text=time_column is not None,  # or else a column of dates is a forgotten one
            read_labels=True,
        )
        table = read_table(source, schema, sequence_ids)
        timeline = read_timeline(table.layout, schema, sequence)
        return cls._of(timeline, table.rows, schema.feature_names, columns).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        columns: Any = None,
        sequence_ids: Any = None,
        sequence: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the gaps that a fitted estimator sees, by its own time step and missing marker.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
            In a pipeline, the first of skstate's models reads the table.
        X, columns, sequence_ids, sequence, ax
            As for `from_table`.

        Returns
        -------
        GapDisplay
        """
        need = "Use GapDisplay.from_table, or give one of skstate's models"
        steps = steps_to_first_model(estimator)
        reading = read(steps, X, sequence_ids, sequence, SequenceEstimator, need)
        names = reading.feature_names()
        return cls._of(reading.timeline, reading.table.rows, names, columns).plot(ax)

    @classmethod
    def _of(cls, timeline: Timeline, rows: Floats, names: list[Any], columns: Any) -> Self:
        wanted = names if columns is None else [columns] if np.isscalar(columns) else list(columns)
        if not wanted:
            raise ValueError("columns is empty. Name some, or leave it out to show them all.")
        places = [place(names, column, "columns") for column in wanted]
        return cls(
            time=timeline.time,
            missing=np.isnan(timeline.of_rows(rows[:, places])),
            column_names=[title(names[at]) for at in places],
            time_name=timeline.name,
        )
