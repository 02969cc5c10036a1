"""InnovationDisplay: residual diagnostics of a Kalman filter (time, correlogram, Q-Q plot)."""

from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._core.checks import check_choice
from .._core.pipelines import fitted_steps
from .._typing import Floats
from ..kalman import PairwiseKalman
from ._drawing import (
    WIDE_FIGURE,
    axes_for,
    check_series,
    draw_band,
    draw_legend,
    draw_line,
    set_time_axis,
)
from ._reading import axis_label, find_column, read_input

KINDS = ("time", "autocorrelation", "quantiles")
#: A standard normal variable is within this of zero 95% of the time.
HALF_WIDTH_95 = float(ndtri(0.975))
#: The correlogram goes to a quarter of the sequence's length, but no further than this.
MAX_LAG = 50

_COLOR = "C0"
_BAND_STYLE = {"color": "0.5", "label": "95% of white noise"}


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
        errors = check_series("innovations", self.innovations, self.time)
        observed = errors[~np.isnan(errors)]
        if len(observed) < 2:
            raise ValueError(
                f"{self.column_name!r} is observed {len(observed)} time(s) in this sequence, which "
                "is too few for a diagnostic. Choose another column or sequence."
            )
        ax = axes_for(ax, (4.5, 4.2) if kind == "quantiles" else WIDE_FIGURE)
        if kind == "time":
            self._plot_time(ax, errors)
        elif kind == "autocorrelation":
            self._plot_autocorrelation(ax, errors)
        else:
            self._plot_quantiles(ax, observed)
        draw_legend(ax)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    def _plot_time(self, ax: Any, errors: Floats) -> None:
        """The errors against time, in the band that should hold 95% of them."""
        x = set_time_axis(ax, self.time, self.time_name)
        self.line_ = draw_line(ax, x, errors, lw=0.8, color=_COLOR)
        half_width = np.full(2, HALF_WIDTH_95)
        self.reference_ = draw_band(ax, x[[0, -1]], -half_width, half_width, **_BAND_STYLE)
        ax.set_ylabel(f"innovation of {self.column_name}")

    def _plot_autocorrelation(self, ax: Any, errors: Floats) -> None:
        """The correlogram, in a band that is wider where a lag has fewer pairs."""
        lags = np.arange(1, np.clip(len(errors) // 4, 1, MAX_LAG) + 1)
        correlations, half_widths = _autocorrelations(errors, lags)
        ax.vlines(lags, 0, correlations, lw=1, color=_COLOR)
        (self.line_,) = ax.plot(lags, correlations, "o", markersize=3, color=_COLOR)
        corners = np.repeat(lags, 2) + np.tile([-0.5, 0.5], len(lags))
        upper = half_widths.repeat(2)
        self.reference_ = draw_band(ax, corners, -upper, upper, **_BAND_STYLE)
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="lag (steps)", ylabel=f"autocorrelation of {self.column_name}")

    def _plot_quantiles(self, ax: Any, observed: Floats) -> None:
        """The normal Q-Q plot of the errors that are not NaN."""
        normal = ndtri((np.arange(len(observed)) + 0.5) / len(observed))
        (self.line_,) = ax.plot(normal, np.sort(observed), "o", markersize=2, color=_COLOR)
        self.reference_ = ax.axline((0, 0), slope=1, color="0.5", lw=1, label="white noise")
        ax.set(xlabel="standard normal quantile", ylabel=f"innovation of {self.column_name}")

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
            The errors against time show outliers and changes of variance. Their autocorrelation,
            at up to 50 lags, shows dynamics that the model lacks. Their quantiles against the
            standard normal's show heavy tails, or a wrong size of noise.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sequence : label, optional
            Which sequence to show, if there are several: its label, a tuple if it has several
            keys, or its position in a list or 3-D array.
        ax : matplotlib Axes, optional
            By default, those of a new figure.

        Returns
        -------
        InnovationDisplay
        """
        data = read_input(
            fitted_steps(estimator),
            X,
            sequence_ids,
            sequence,
            model_types=PairwiseKalman,
            requirement="InnovationDisplay needs a PairwiseKalman",
            hole_points=MAX_LAG,  # so that no lag pairs the two sides of a long hole
        )
        names = data.observed_names()
        index = 0 if column is None else find_column(names, column)
        return cls(
            time=data.timeline.time,
            innovations=data.timeline.of_rows(data.call("innovations"))[:, index],
            column_name=axis_label(names[index]),
            time_name=data.timeline.name,
        ).plot(ax, kind=kind)


def _autocorrelations(errors: Floats, lags: Any) -> tuple[Floats, Floats]:
    """The sample autocorrelations, and the half-widths of white noise's 95% band.

    Both have shape (n_lags,), and use the pairs of steps that are both observed.
    """
    observed = ~np.isnan(errors)
    centered = np.where(observed, errors - errors[observed].mean(), 0.0)
    products = np.array([centered[lag:] @ centered[:-lag] for lag in lags])
    n_pairs = np.array(
        [np.count_nonzero(observed[lag:] & observed[:-lag]) or np.nan for lag in lags]
    )
    variance = centered[observed].var() or np.nan
    return products / n_pairs / variance, HALF_WIDTH_95 / np.sqrt(n_pairs)
