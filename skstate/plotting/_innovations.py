"""InnovationDisplay."""

from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._core.checks import check_choice
from .._typing import Floats
from ..kalman import PairwiseKalman
from ._drawing import axes_for, band, legend, line, series, time_axis
from ._reading import Reading, place, read, steps_of, title

KINDS = ("time", "autocorrelation", "quantiles")
#: A standard normal variable is within this of zero 95% of the time.
REACH = float(ndtri(0.975))
MOST_LAGS = 50


class InnovationDisplay:
    """Whether the standardised one-step errors of a filter are the white noise they should be.

    Make one with `from_estimator`, and call `plot` for the other kinds of diagnostic.

    Parameters
    ----------
    time : array-like of shape (n_steps,)
        Dates, durations or numbers, in rising order.
    innovations : array of shape (n_steps,)
        One for each step, with NaN where nothing was observed.
    column_name, time_name : str, default="value" and "time"
        For the labels of the axes.

    Attributes
    ----------
    line_ : matplotlib Line2D
        The innovations, their autocorrelations or their quantiles.
    reference_ : matplotlib artist
        What white noise would give: a band, or for the quantiles a line.
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skstate import PairwiseKalman
    >>> from skstate.plotting import InnovationDisplay
    >>> model = PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55)
    >>> X, _ = model.sample(2000, random_state=0)
    >>> display = InnovationDisplay.from_estimator(model, X, kind="autocorrelation")
    >>> bool(abs(display.line_.get_ydata()).max() < 0.1)
    True
    """

    def __init__(
        self, *, time: Any, innovations: Any, column_name: str = "value", time_name: str = "time"
    ) -> None:
        self.time = time
        self.innovations = innovations
        self.column_name = column_name
        self.time_name = time_name

    def plot(self, ax: Any = None, *, kind: str = "time") -> Self:
        """Draw one diagnostic.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, those of a new figure.
        kind : {"time", "autocorrelation", "quantiles"}, default="time"
            The errors against time show outliers and changes of variance. Their autocorrelation,
            at up to 50 lags, shows dynamics that the model lacks. Their quantiles against the
            standard normal's show heavy tails, or a wrong size of noise.

        Returns
        -------
        InnovationDisplay
        """
        check_choice("kind", kind, *KINDS)
        errors = series("innovations", self.innovations, self.time)
        seen = errors[~np.isnan(errors)]
        if len(seen) < 2:
            raise ValueError(
                f"{self.column_name!r} is observed {len(seen)} time(s) in this sequence, which "
                "is too few for a diagnostic. Choose another column or sequence."
            )
        ax = axes_for(ax, (4.5, 4.2) if kind == "quantiles" else (9, 3.2))
        style, noise = {"color": "C0"}, {"color": "0.5", "label": "95% of white noise"}
        if kind == "time":
            x = time_axis(ax, self.time, self.time_name)
            self.line_ = line(ax, x, errors, lw=0.8, **style)
            self.reference_ = band(ax, x[[0, -1]], np.full(2, -REACH), np.full(2, REACH), **noise)
            ax.set_ylabel(f"innovation of {self.column_name}")
        elif kind == "autocorrelation":
            lags = np.arange(1, np.clip(len(errors) // 4, 1, MOST_LAGS) + 1)
            correlations, reach = _autocorrelations(errors, lags)
            ax.vlines(lags, 0, correlations, lw=1, **style)
            (self.line_,) = ax.plot(lags, correlations, "o", markersize=3, **style)
            corners = np.repeat(lags, 2) + np.tile([-0.5, 0.5], len(lags))
            self.reference_ = band(ax, corners, -reach.repeat(2), reach.repeat(2), **noise)
            ax.locator_params(axis="x", integer=True)
            ax.set(xlabel="lag (steps)", ylabel=f"autocorrelation of {self.column_name}")
        else:
            normal = ndtri((np.arange(len(seen)) + 0.5) / len(seen))
            (self.line_,) = ax.plot(normal, np.sort(seen), "o", markersize=2, **style)
            self.reference_ = ax.axline((0, 0), slope=1, color="0.5", lw=1, label="white noise")
            ax.set(xlabel="standard normal quantile", ylabel=f"innovation of {self.column_name}")
        legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        column: Any = None,
        kind: str = "time",
        sequence_ids: Any = None,
        sequence: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a diagnostic of what ``innovations`` gives for one observed column.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
            It ends in a `~skstate.PairwiseKalman`.
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed.
        column : label, optional
            A name or a position. By default, the first that is no control.
        kind : {"time", "autocorrelation", "quantiles"}, default="time"
            As for `plot`.
        sequence_ids, sequence, ax
            As for `FillDisplay.from_estimator`.

        Returns
        -------
        InnovationDisplay
        """
        need = "InnovationDisplay needs a PairwiseKalman"
        reading = read(steps_of(estimator), X, sequence_ids, sequence, PairwiseKalman, need)
        timeline, names = reading.timeline, observed_names(reading)
        at = 0 if column is None else place(names, column)
        return cls(
            time=timeline.time,
            innovations=timeline.of_rows(reading.call("innovations"))[:, at],
            column_name=title(names[at]),
            time_name=timeline.name,
        ).plot(ax, kind=kind)


def observed_names(reading: Reading) -> list[Any]:
    """The features of a PairwiseKalman, without its controls."""
    model = reading.model
    by_name = reading.table.layout.source.is_frame
    controls = (
        reading.schema.places(model._control_labels(), "control_columns")
        if by_name
        else model._controls
    )
    return [name for at, name in enumerate(reading.feature_names()) if at not in controls]


def _autocorrelations(errors: Floats, lags: Any) -> tuple[Floats, Floats]:
    """At each lag, over the pairs that are both observed; and how far chance alone reaches."""
    seen = ~np.isnan(errors)
    centred = np.where(seen, errors - errors[seen].mean(), 0.0)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    pairs = np.array([np.count_nonzero(seen[lag:] & seen[:-lag]) or np.nan for lag in lags])
    variance = centred[seen].var() or np.nan
    return products / pairs / variance, REACH / np.sqrt(pairs)
