"""ForecastDisplay: the end of a column, and what is expected to follow."""

from typing import Any, Self

import numpy as np

from .._core.checks import check_fraction, check_integer
from .._core.pipelines import fitted_steps
from .._core.results import given_stamps
from .._core.sequence_estimator import SequenceEstimator
from ..kalman import PairwiseKalman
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
from ._reading import axis_label, find_column, read_input

#: By default the past that is shown is so many times as long as the forecast, or this many steps.
PAST_FACTOR = 4
MIN_PAST = 50


class ForecastDisplay:
    """The last observations of one column, and its forecast with a band.

    Make one with `from_estimator`.

    Parameters
    ----------
    time : array-like of shape (n_steps,)
        Dates, durations or numbers, in rising order: those of the past, and then of the future.
    observed : array of shape (n_steps,)
        The column, with NaN in its gaps and in the future.
    mean, lower, upper : array of shape (n_steps,)
        The forecast and its bounds, with NaN in the past.
    coverage : float, optional
        The probability of the band, for the legend.
    column_name, time_name : str, default="value" and "time"
        The labels of the axes.

    Attributes
    ----------
    line_, observed_line_ : matplotlib Line2D
    band_ : matplotlib PolyCollection
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skstate import PairwiseKalman
    >>> from skstate.plotting import ForecastDisplay
    >>> model = PairwiseKalman.from_correlations(0.9, 0.6, 0.2, 0.55)
    >>> X, _ = model.sample(100, random_state=0)
    >>> int(ForecastDisplay.from_estimator(model, X, 10).time[-1])
    109
    """

    def __init__(
        self,
        *,
        time: Any,
        observed: Any,
        mean: Any,
        lower: Any,
        upper: Any,
        coverage: float | None = None,
        column_name: str = "value",
        time_name: str = "time",
    ) -> None:
        self.time = time
        self.observed = observed
        self.mean = mean
        self.lower = lower
        self.upper = upper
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
        observed, mean, lower, upper = (
            check_series(name, getattr(self, name), self.time)
            for name in ("observed", "mean", "lower", "upper")
        )
        ax = axes_for(ax)
        x = set_time_axis(ax, self.time, self.time_name)
        self.observed_line_ = draw_line(ax, x, observed, color=INK, lw=1, label="observed")
        self.line_ = draw_line(ax, x, mean, lw=1.6, label="forecast")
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
        n_steps: int | None = None,
        *,
        column: Any = None,
        coverage: float = 0.9,
        n_past: int | None = None,
        sequence_ids: Any = None,
        sequence: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Plot the mean and the quantiles that ``forecast`` gives for one column.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
            It ends in any of skstate's models of sequences.
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed.
        n_steps : int
            How many steps to forecast. In continuous time, ``times`` may take its place.
        column : label, optional
            The name or position of an observed column of numbers. By default, the first.
        coverage : float, default=0.9
            The probability of the band.
        n_past : int, optional
            How many steps of the past to show. By default, four times the forecast's, or 50.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        sequence : label, optional
            Which sequence to show, if there are several: its label, a tuple if it has several
            keys, or its position in a list or 3-D array.
        ax : matplotlib Axes, optional
            By default, those of a new figure.
        **options
            Further arguments of ``forecast``, such as ``controls``, ``step`` or ``times``.

        Returns
        -------
        ForecastDisplay
        """
        check_fraction("coverage", coverage)
        check_integer("n_past", n_past, 1, None)
        data = read_input(
            fitted_steps(estimator),
            X,
            sequence_ids,
            sequence,
            model_types=SequenceEstimator,
            requirement="ForecastDisplay needs one of skstate's models",
        )
        features = data.feature_names()
        names = data.observed_names() if isinstance(data.model, PairwiseKalman) else features
        index = 0 if column is None else find_column(names, column)
        place = features.index(names[index])
        if data.schema.features[place] in data.schema.labels:
            raise ValueError(f"Column {names[index]!r} holds labels. Choose one of numbers.")
        forecast = data.call("forecast", n_steps=n_steps, **options)
        timeline = data.timeline
        bounds = [forecast.quantile((1 + sign * coverage) / 2) for sign in (-1, 1)]
        curves = np.array([forecast.observation_mean, *bounds])[..., index]
        n_future = curves.shape[-1]
        curves = curves.reshape(3, -1, n_future)[:, timeline.number]
        past = data.features()[-(n_past or max(PAST_FACTOR * n_future, MIN_PAST)) :, place]
        mean, lower, upper = np.pad(curves, [(0, 0), (len(past), 0)], constant_values=np.nan)
        time, time_name = timeline.continued(n_future, given_stamps(forecast))
        return cls(
            time=time[-len(mean) :],
            observed=np.pad(past, (0, n_future), constant_values=np.nan),
            mean=mean,
            lower=lower,
            upper=upper,
            coverage=coverage,
            column_name=axis_label(names[index]),
            time_name=time_name,
        ).plot(ax)
