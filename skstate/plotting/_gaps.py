"""GapDisplay: the pattern of missing values in a table."""

from typing import Any, Self

import numpy as np

from .._core.pipelines import fitted_steps
from .._core.sequence_estimator import SequenceEstimator
from .._sequences.schema import learn_schema
from .._sequences.source import gather
from .._sequences.table import read_table
from .._sequences.timeline import Timeline, read_timeline
from .._typing import Floats
from ._drawing import (
    INK,
    axes_for,
    check_matrix,
    draw_legend,
    draw_runs,
    require_matplotlib,
    set_time_axis,
    step_edges,
)
from ._reading import axis_label, find_column, read_input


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
        """Draw, and return the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, that of a new figure.
        """
        missing = check_matrix(
            "missing", self.missing, time=self.time, column_names=self.column_names
        )
        lanes = range(missing.shape[1])
        ax = axes_for(ax, (9, min(1.2 + 0.3 * len(lanes), 30)))
        edges = step_edges(set_time_axis(ax, self.time, self.time_name))
        ax.barh(lanes, np.ptp(edges), 0.8, edges[0], color="0.88", label="observed")
        self.bars_ = [
            draw_runs(ax, edges, column > 0, (lane - 0.4, 0.8), color=INK, label="missing")
            for lane, column in enumerate(missing.T)
        ]
        ax.set_yticks(lanes, self.column_names)
        ax.set_ylim(len(lanes) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)
        draw_legend(ax)
        self.ax_ = ax
        self.figure_ = ax.figure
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
        missing_values : float, default=numpy.nan
            A number that means missing, besides NaN, None, null and masked cells.
        id_column : label or list of labels, optional
            The columns or index levels that tell the sequences apart.
        time_column : label, optional
            The column or index level that holds time. By default, a date, period or timedelta
            index.
        time_step : "auto", "opening_hours", None, str, timedelta, offset or float, default="auto"
            The time between two steps, such as "1h" or any pandas offset. "auto" learns it from
            ``X``. So does "opening_hours", for which the hours and weekdays that never have a row
            are no steps. None makes each row one step.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sequence : label, optional
            Which sequence to show, if there are several: its label, a tuple if it has several
            keys, or its position in a list or 3-D array.
        ax : matplotlib Axes, optional
            By default, those of a new figure.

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
        return cls._from_rows(timeline, table.rows, schema.feature_names, columns).plot(ax)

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
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            Any table that the estimator takes.
        columns : list of labels, optional
            The names or positions of the columns to show. By default, all.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sequence : label, optional
            Which sequence to show, if there are several: its label, a tuple if it has several
            keys, or its position in a list or 3-D array.
        ax : matplotlib Axes, optional
            By default, those of a new figure.

        Returns
        -------
        GapDisplay
        """
        data = read_input(
            _steps_to_first_model(estimator),
            X,
            sequence_ids,
            sequence,
            model_types=SequenceEstimator,
            requirement="Use GapDisplay.from_table, or give one of skstate's models",
        )
        names = data.feature_names()
        return cls._from_rows(data.timeline, data.table.rows, names, columns).plot(ax)

    @classmethod
    def _from_rows(cls, timeline: Timeline, rows: Floats, names: list[Any], columns: Any) -> Self:
        """A display, not yet drawn, of the NaN in the chosen ``columns`` of ``rows``."""
        if columns is None:
            columns = names
        labels = [columns] if np.isscalar(columns) else list(columns)
        if not labels:
            raise ValueError("columns is empty. Name some, or leave it out to show them all.")
        indexes = [find_column(names, label, "columns") for label in labels]
        return cls(
            time=timeline.time,
            missing=np.isnan(timeline.of_rows(rows[:, indexes])),
            column_names=[axis_label(names[index]) for index in indexes],
            time_name=timeline.name,
        )


def _steps_to_first_model(estimator: Any) -> list[Any]:
    """The steps up to and including the first of skstate's models, or all if there is none."""
    steps = fitted_steps(estimator)
    for i, step in enumerate(steps):
        if isinstance(step, SequenceEstimator):
            return steps[: i + 1]
    return steps
