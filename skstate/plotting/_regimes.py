"""RegimeDisplay."""

from typing import Any, Self

import numpy as np

from .._sequences.columns import read_column
from .._sequences.targets import read_classes
from ..hmm import DiscreteHMM
from ..jump import JumpFilter
from ._drawing import INK, axes_for, bars, edges, grid, legend, series, time_axis
from ._reading import read, steps_of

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
        """Draw on ``ax``, or on a new figure, and return the display."""
        proba = grid("proba", self.proba, time=self.time, labels=self.labels)
        lanes, true_lanes = read_column("labels", self.labels).values.tolist(), None
        if self.truth is not None:
            truth = read_column("truth", self.truth)
            lanes += [label for label in truth.distinct().tolist() if label not in lanes]
            true_lanes = series("truth", truth.encode(np.fromiter(lanes, object)), self.time)
        ax = axes_for(ax, (9, min(1.2 + 0.6 * len(lanes), 30)))
        bounds = edges(time_axis(ax, self.time, self.time_name))
        corners, floors = np.repeat(bounds, 2)[1:-1], -np.arange(len(lanes), dtype=np.float64)
        self.areas_, self.truth_bars_ = [], None
        for lane, chances in enumerate(np.repeat(proba, 2, axis=0).T):
            floor, style = floors[lane], {"color": f"C{lane}", "linewidth": 0}
            # The pale track is as high as certainty, and stops where a step is absent.
            ax.fill_between(corners, floor, floor + HEIGHT + 0 * chances, alpha=0.12, **style)
            self.areas_.append(ax.fill_between(corners, floor, floor + HEIGHT * chances, **style))
        if true_lanes is not None:
            self.truth_bars_ = [
                bars(ax, bounds, true_lanes == lane, (floor - 0.12, 0.08), color=INK, label="truth")
                for lane, floor in enumerate(floors)
            ]
            legend(ax)
        middles = floors + np.where(np.arange(len(lanes)) < proba.shape[1], HEIGHT / 2, -0.08)
        ax.set_yticks(middles, list(map(str, lanes)))
        ax.set(ylim=(floors[-1] - 0.2, HEIGHT + 0.08), ylabel="probability")
        ax.tick_params(axis="y", length=0)
        self.ax_, self.figure_ = ax, ax.figure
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
        sequence_ids, sequence, ax
            As for `FillDisplay.from_estimator`.

        Returns
        -------
        RegimeDisplay
        """
        need, kinds = "RegimeDisplay needs a DiscreteHMM or a JumpFilter", (DiscreteHMM, JumpFilter)
        reading = read(steps_of(estimator), X, sequence_ids, sequence, kinds, need)
        model, timeline, truth = reading.model, reading.timeline, None
        if y is not None:
            classes, places = read_classes(
                y, timeline.layout, None, "y", reading.schema.missing_value
            )
            places = np.nan_to_num(timeline.of_steps(places[:, None])[:, 0], nan=-1)
            truth = np.array([*classes.tolist(), None], dtype=object)[places.astype(np.int64)]
        jumps = isinstance(model, JumpFilter)
        proba = reading.call("predict_regime_proba" if jumps else "predict_proba")
        return cls(
            time=timeline.time,
            proba=timeline.of_rows(proba),
            labels=model.regimes_ if jumps else model.classes_,
            truth=truth,
            time_name=timeline.name,
        ).plot(ax)
