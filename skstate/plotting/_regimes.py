"""RegimeDisplay: the filtered or smoothed probabilities of discrete states."""

from typing import Any, Self

import numpy as np

from .._core.pipelines import fitted_steps
from .._sequences.columns import read_column
from .._sequences.targets import read_classes
from .._typing import AnyArray, Floats
from ..hmm import DiscreteHMM
from ..jump import JumpFilter
from ._drawing import (
    INK,
    axes_for,
    check_matrix,
    check_series,
    draw_legend,
    draw_runs,
    set_time_axis,
    step_edges,
)
from ._reading import ModelInput, read_input

#: The height of a probability of 1, where lanes are 1 apart.
HEIGHT = 0.75


class RegimeDisplay:
    """The probability of each regime or discrete state: a lane for each, which is full at 1.

    Make one with `from_estimator`.

    Parameters
    ----------
    time : array-like of shape (n_steps,)
        Dates, durations or numbers, in rising order.
    proba : array of shape (n_steps, n_regimes)
        NaN at an absent step.
    labels : array-like of shape (n_regimes,)
        The label of each lane.
    truth : array-like of shape (n_steps,), optional
        The true labels, or None where unknown, drawn as bars under the lanes. One that is not among
        ``labels`` gets a lane of its own, so regimes learnt without labels can be compared too.
    time_name : str, default="time"
        The label of the horizontal axis.

    Attributes
    ----------
    areas_ : list of matplotlib PolyCollection
        The probability of each regime.
    truth_bars_ : list of matplotlib PolyCollection, or None
        The true stretches in each lane.
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skstate import DiscreteHMM
    >>> from skstate.plotting import RegimeDisplay
    >>> X, y = [["dry"], ["dry"], ["wet"], ["wet"]] * 5, ["sun", "sun", "rain", "rain"] * 5
    >>> RegimeDisplay.from_estimator(DiscreteHMM().fit(X, y), X, y).labels.tolist()
    ['rain', 'sun']
    """

    def __init__(
        self, *, time: Any, proba: Any, labels: Any, truth: Any = None, time_name: str = "time"
    ) -> None:
        self.time = time
        self.proba = proba
        self.labels = labels
        self.truth = truth
        self.time_name = time_name

    def plot(self, ax: Any = None) -> Self:
        """Draw, and return the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, that of a new figure.
        """
        proba = check_matrix("proba", self.proba, time=self.time, labels=self.labels)
        lanes = read_column("labels", self.labels).values.tolist()
        true_lanes = None
        if self.truth is not None:
            truth = read_column("truth", self.truth)
            lanes += [label for label in truth.distinct().tolist() if label not in lanes]
            true_lanes = check_series("truth", truth.encode(np.fromiter(lanes, object)), self.time)

        ax = axes_for(ax, (9, min(1.2 + 0.6 * len(lanes), 30)))
        edges = step_edges(set_time_axis(ax, self.time, self.time_name))
        floors = -np.arange(len(lanes), dtype=np.float64)
        self.areas_ = [
            _draw_lane(ax, edges, probabilities, floors[lane], f"C{lane}")
            for lane, probabilities in enumerate(proba.T)
        ]
        self.truth_bars_ = None
        if true_lanes is not None:
            style = {"color": INK, "label": "truth"}
            self.truth_bars_ = [
                draw_runs(ax, edges, true_lanes == lane, (floor - 0.12, 0.08), **style)
                for lane, floor in enumerate(floors)
            ]
            draw_legend(ax)

        middles = floors + np.where(np.arange(len(lanes)) < proba.shape[1], HEIGHT / 2, -0.08)
        ax.set_yticks(middles, list(map(str, lanes)))
        ax.set(ylim=(floors[-1] - 0.2, HEIGHT + 0.08), ylabel="probability")
        ax.tick_params(axis="y", length=0)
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
        sequence_ids: Any = None,
        sequence: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the probabilities, filtered or smoothed as the model's ``inference`` says.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
            It ends in a `~skstate.DiscreteHMM` or a `~skstate.JumpFilter`.
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed.
        y : array-like of shape (n_rows,), optional
            The true label of each row, with any gaps. For a `~skstate.JumpFilter`, its regime.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sequence : label, optional
            Which sequence to show, if there are several: its label, a tuple if it has several
            keys, or its position in a list or 3-D array.
        ax : matplotlib Axes, optional
            By default, those of a new figure.

        Returns
        -------
        RegimeDisplay
        """
        data = read_input(
            fitted_steps(estimator),
            X,
            sequence_ids,
            sequence,
            model_types=(DiscreteHMM, JumpFilter),
            requirement="RegimeDisplay needs a DiscreteHMM or a JumpFilter",
        )
        truth = None if y is None else _read_truth(data, y)
        if isinstance(data.model, JumpFilter):
            proba = data.call("predict_regime_proba")
            labels = data.model.regimes_
        else:
            proba = data.call("predict_proba")
            labels = data.model.classes_
        return cls(
            time=data.timeline.time,
            proba=data.timeline.of_rows(proba),
            labels=labels,
            truth=truth,
            time_name=data.timeline.name,
        ).plot(ax)


def _draw_lane(ax: Any, edges: Floats, probabilities: Floats, floor: float, color: str) -> Any:
    """Draw one regime's probability as a staircase above ``floor``, and return its area."""
    corners = np.repeat(edges, 2)[1:-1]
    heights = HEIGHT * np.repeat(probabilities, 2)
    # The pale track is as high as certainty, and stops where a step is absent.
    track = np.where(np.isfinite(heights), floor + HEIGHT, np.nan)
    ax.fill_between(corners, floor, track, alpha=0.12, color=color, linewidth=0)
    return ax.fill_between(corners, floor, floor + heights, color=color, linewidth=0)


def _read_truth(data: ModelInput, y: Any) -> AnyArray:
    """The true label at each point of the timeline, or None."""
    classes, codes = read_classes(y, data.timeline.layout, None, "y", data.schema.missing_value)
    codes = np.nan_to_num(data.timeline.of_steps(codes[:, None])[:, 0], nan=-1)
    return np.array([*classes.tolist(), None], dtype=object)[codes.astype(np.int64)]
