"""StateDisplay: the filtered or smoothed estimate of a continuous state."""

from typing import Any, Self

import numpy as np

from .._core.continuous import ContinuousEstimator
from .._core.pipelines import fitted_steps
from .._sequences.targets import read_states
from .._typing import Floats
from ..jump import JumpFilter
from ._drawing import (
    INK,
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
        """Draw, and return the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, that of a new figure.
        """
        estimate = check_series("estimate", self.estimate, self.time)
        lower = check_series("lower", self.lower, self.time)
        upper = check_series("upper", self.upper, self.time)
        ax = axes_for(ax)
        x = set_time_axis(ax, self.time, self.time_name)
        self.truth_line_ = None
        if self.truth is not None:
            truth = check_series("truth", self.truth, self.time)
            self.truth_line_ = draw_line(ax, x, truth, color=INK, lw=1, label="truth")
        self.line_ = draw_line(ax, x, estimate, lw=1.6, label=self.name)
        label = interval_label(self.coverage)
        self.band_ = draw_band(ax, x, lower, upper, color=self.line_.get_color(), label=label)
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
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sequence : label, optional
            Which sequence to show, if there are several: its label, a tuple if it has several
            keys, or its position in a list or 3-D array.
        ax : matplotlib Axes, optional
            By default, those of a new figure.

        Returns
        -------
        StateDisplay
        """
        requirement = (
            "StateDisplay needs a model of a continuous state, such as PairwiseKalman "
            "(RegimeDisplay shows discrete ones)"
        )
        data = read_input(
            fitted_steps(estimator),
            X,
            sequence_ids,
            sequence,
            model_types=ContinuousEstimator,
            requirement=requirement,
        )
        timeline = data.timeline
        lower, upper = map(timeline.of_rows, data.call("predict_interval", coverage=coverage))
        names = _state_names(data, lower.shape[1])
        index = 0 if column is None else find_column(names, column)
        return cls(
            time=timeline.time,
            estimate=timeline.of_rows(data.call("predict"))[:, index],
            lower=lower[:, index],
            upper=upper[:, index],
            truth=None if y is None else _read_truth(data, y, names, index),
            coverage=coverage,
            name=name or ("filtered" if data.model.inference == "filter" else "smoothed"),
            column_name=axis_label(names[index], "state"),
            time_name=timeline.name,
        ).plot(ax)


def _state_names(data: ModelInput, n_states: int) -> list[Any]:
    """The names of the columns that the states denoise, or of ``y`` at fit, or else numbers."""
    model = data.model
    if isinstance(model, IMPUTERS):
        return data.feature_names()
    if isinstance(model, JumpFilter):
        if "state_cov" not in model.params_:
            return data.feature_names()
    elif _denoises(model):
        return data.observed_names()
    elif model.regressor_columns is not None:  # only its regressor's name tells a coefficient apart
        return list(model.get_feature_names_out())
    # Blanks take the place of scikit-learn's x0, x1, ..., which are no names of the caller's.
    blanks = None if hasattr(model, "feature_names_in_") else [""] * model.n_features_in_
    names = model.get_feature_names_out(blanks)[:n_states].tolist()
    unnamed = names[0] in ("", f"{type(model).__name__.lower()}0")
    return list(range(n_states)) if unnamed else names


def _denoises(model: Any) -> bool:
    """Whether a PairwiseKalman took for its state each observed column without its noise."""
    if model.motion_:
        return True
    if model.n_components is not None or model.init or model.regressor_columns is not None:
        return False
    return np.array_equal(model.params_.get("observation"), np.eye(model.n_components_))


def _read_truth(data: ModelInput, y: Any, names: list[Any], index: int) -> Floats:
    """The true values of the state ``names[index]``, found in ``y`` by name or else by position."""
    targets = read_states(y, data.timeline.layout, data.schema.missing_value)
    y_names = targets.names or []
    n_columns = targets.values.shape[1]
    if names[index] in y_names:
        column = y_names.index(names[index])
    elif set(y_names) & set(names) or n_columns not in (1, len(names)):
        raise ValueError(
            f"y has no column for the state {names[index]!r}. Give it all of {names[:20]} or just "
            "that one, or choose another with column=."
        )
    else:
        column = 0 if n_columns == 1 else index
    return data.timeline.of_steps(targets.values)[:, column]
