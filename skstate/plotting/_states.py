"""StateDisplay."""

from typing import Any, Self

from .._core.continuous import ContinuousEstimator
from .._sequences.targets import read_states
from .._typing import Floats
from ..impute._base import BaseImputer
from ..jump import JumpFilter
from ._drawing import INK, axes_for, band, interval_label, legend, line, series, time_axis
from ._innovations import observed_names
from ._reading import Reading, place, read, steps_of, title


class StateDisplay:
    """The estimate of one continuous state, with its band.

    Make one with `from_estimator`. Several on the same axes take successive colours.

    Parameters
    ----------
    time : array-like of shape (n_steps,)
        Dates, durations or numbers, in rising order.
    estimate, lower, upper : array of shape (n_steps,)
        The state and its bounds.
    truth : array of shape (n_steps,), optional
        The true state, or NaN where it is unknown.
    coverage : float, optional
        The probability of the band, for the legend.
    name : str, default="estimate"
        The line's label in the legend.
    column_name, time_name : str, default="state" and "time"
        The labels of the axes.

    Attributes
    ----------
    line_ : matplotlib Line2D
    truth_line_ : matplotlib Line2D or None
    band_ : matplotlib PolyCollection
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skstate import PairwiseKalman
    >>> from skstate.plotting import StateDisplay
    >>> model = PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55)
    >>> X, y = model.sample(100, random_state=0)
    >>> StateDisplay.from_estimator(model, X, y).line_.get_label()
    'filtered'
    """

    def __init__(
        self,
        *,
        time: Any,
        estimate: Any,
        lower: Any,
        upper: Any,
        truth: Any = None,
        coverage: float | None = None,
        name: str = "estimate",
        column_name: str = "state",
        time_name: str = "time",
    ) -> None:
        self.time = time
        self.estimate = estimate
        self.lower = lower
        self.upper = upper
        self.truth = truth
        self.coverage = coverage
        self.name = name
        self.column_name = column_name
        self.time_name = time_name

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        estimate, lower, upper = (
            series(name, getattr(self, name), self.time) for name in ("estimate", "lower", "upper")
        )
        ax = axes_for(ax)
        x, self.truth_line_ = time_axis(ax, self.time, self.time_name), None
        if self.truth is not None:
            truth = series("truth", self.truth, self.time)
            self.truth_line_ = line(ax, x, truth, color=INK, lw=1, label="truth")
        self.line_ = line(ax, x, estimate, lw=1.6, label=self.name)
        label = interval_label(self.coverage)
        self.band_ = band(ax, x, lower, upper, color=self.line_.get_color(), label=label)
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
        name: str | None = None,
        sequence_ids: Any = None,
        sequence: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot what ``predict`` and ``predict_interval`` give for one state.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
            It ends in a `~skstate.PairwiseKalman`, a `~skstate.JumpFilter` or an imputer.
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed.
        y : array-like of shape (n_rows,) or (n_rows, n_states), optional
            The true states, with any gaps, or just the one that is shown.
        column : label, optional
            The state's name or position. By default, the first. The names are those of ``y`` at
            ``fit``, or of ``X`` if the state is ``X`` without its noise.
        coverage : float, default=0.9
            The probability of the band.
        name : str, optional
            The line's label. By default "filtered" or "smoothed", as ``inference`` says.
        sequence_ids, sequence, ax
            As for `FillDisplay.from_estimator`.

        Returns
        -------
        StateDisplay
        """
        need = (
            "StateDisplay needs a model of a continuous state, such as PairwiseKalman "
            "(RegimeDisplay shows discrete ones)"
        )
        reading = read(steps_of(estimator), X, sequence_ids, sequence, ContinuousEstimator, need)
        timeline = reading.timeline
        lower, upper = map(timeline.of_rows, reading.call("predict_interval", coverage=coverage))
        names = _state_names(reading, lower.shape[1])
        at = 0 if column is None else place(names, column)
        return cls(
            time=timeline.time,
            estimate=timeline.of_rows(reading.call("predict"))[:, at],
            lower=lower[:, at],
            upper=upper[:, at],
            truth=None if y is None else _read_truth(reading, y, names, at),
            coverage=coverage,
            name=name or ("filtered" if reading.model.inference == "filter" else "smoothed"),
            column_name=title(names[at], "state"),
            time_name=timeline.name,
        ).plot(ax)


def _state_names(reading: Reading, count: int) -> list[Any]:
    model = reading.model
    if isinstance(model, BaseImputer):
        return reading.feature_names()
    if model._state_names:
        return list(model._state_names)
    if isinstance(model, JumpFilter):
        return list(range(count)) if "state_cov" in model.params_ else reading.feature_names()
    denoises = model._n_labelled is None and model.n_components is None and not model.init
    return observed_names(reading) if denoises else list(range(count))


def _read_truth(reading: Reading, y: Any, names: list[Any], at: int) -> Floats:
    values, own, _ = read_states(y, reading.timeline.layout, reading.schema.missing_value)
    if own and names[at] in own:
        at = own.index(names[at])
    elif (own and set(own) & set(names)) or values.shape[1] not in (1, len(names)):
        raise ValueError(
            f"y has no column for the state {names[at]!r}. Give it all of {names[:20]} or just "
            "that one, or choose another with column=."
        )
    return reading.timeline.of_steps(values)[:, min(at, values.shape[1] - 1)]
