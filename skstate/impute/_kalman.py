"""KalmanImputer: Gaussian smoothing of a vector autoregression, with calibrated errors."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.checks import is_among
from .._core.limits import MAX_LAG, check_size
from .._runtime.memory import check_memory
from .._sequences.packed import Packed
from .._typing import Integers
from ._base import BaseImputer
from ._experts import EXPERTS
from ._model import Model
from ._selection import Selection, fit_pipeline
from ._stage import Settings


class KalmanImputer(BaseImputer):
    """Fill the gaps of a time series by Gaussian smoothing of a vector autoregression.

    The seasons, the lags, the common factors and the strength of the regularisation are found from
    the data, which may have any gaps. That estimate is weighed against a structural time series
    model of each column, interpolation, and similar seasonal cycles. Cells hidden during `fit` set
    the weights and calibrate the intervals.

    Parameters
    ----------
    lags : "auto", int or list of int, default="auto"
        The steps back that each row depends on. An integer p means 1 to p.
    observation_noise : float, array of shape (n_features,) or (n_features, n_features), optional
        The variance or covariance of the sensors' noise, in the data's units. If None, observed
        cells are taken as true.
    inference : {"smooth", "filter"}, default="smooth"
        Whether `predict` and `transform` use the whole sequence or only the rows so far.
    column_types : str or dict by column, default="auto"
        What each column can hold: "real", "positive", "nonnegative", "count", "category", "angle"
        (degrees or radians) or "cumulative". "auto" detects it at `fit`, as it does for the columns
        that a dict leaves out. Text is filled only if it is named "category".
    seasons : "auto", None or list, default="auto"
        The cycles that the columns follow, each as a number of steps or as a duration such as "1D",
        "7D" or "1Y". "auto" tests those three if the table has dates, looks for others in the
        periodogram, and judges them on hidden cells.
    strategy : {"mean", "median"}, default="mean"
        The statistic of a gap's distribution that `transform` writes.
    max_gap : int, optional
        `transform` leaves gaps of more steps than this empty. With ``inference="filter"`` it fills
        the first ``max_gap`` steps of every gap, since their end is not yet known.
    limit_area : {"inside", "outside"}, optional
        `transform` fills only the gaps between a column's observed values, or only those before
        the first and after the last. With ``inference="filter"``, all after the first are inside.
    min_value, max_value : float, array of shape (n_features,) or dict by column, optional
        Bounds on estimates, intervals and draws. Observed cells are never changed.
    add_indicator : bool, default=False
        Whether `transform` appends a 0/1 column for each feature that had gaps at `fit`.
    preserve_dtypes : bool, default=False
        Whether `transform` gives a frame back as a frame, whose columns have their own dtypes.
    missing_values : float, default=numpy.nan
        A number that means missing, besides NaN, None, null and masked cells.
    n_jobs : int, optional
        How many groups of sequences, or parts of `fit`, are worked on at once. -1 is all cores.
    verbose : bool, default=False
        Whether to show progress bars.
    id_column : label or list of labels, optional
        The columns or index levels that tell the sequences apart.
    time_column : label, optional
        The column or index level that holds time. By default, a date, period or timedelta index.
    time_step : "auto", "opening_hours", None, str, timedelta, offset or float, default="auto"
        The time between two steps, such as "1h" or any pandas offset. "auto" learns it at `fit`.
        So does "opening_hours", for which the hours and weekdays that never have a row are no
        steps. None makes each row one step.
    random_state : int, numpy random generator or None, default=None
        Seeds `sample` and `sample_posterior`. Everything else is deterministic.

    Attributes
    ----------
    lags_ : ndarray of shape (n_lags,)
        The lags that were given or selected.
    column_types_ : dict
        The type of each feature, as given or detected.
    seasons_ : list
        The seasons that were given or found, the shortest first, as ``seasons`` takes them.
    categories_ : dict
        The sorted levels of each "category" column. Methods that return arrays, such as `predict`,
        give a level of text as its place among them.
    validation_ : dict of arrays
        For each ``column``, depth of ``gap`` and ``estimate``, its ``weight`` and its ``rmse`` on
        the hidden cells. Pass it to ``DataFrame``. An expert that was not weighed has no rows.
    time_step_ : str, offset, float or None
        The step, as ``time_step`` takes it, if the table has time.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Examples
    --------
    >>> import numpy as np
    >>> from skstate import KalmanImputer
    >>> rng = np.random.default_rng(0)
    >>> truth = np.tile(rng.normal(size=(24, 2)), (60, 1))
    >>> table = truth + 0.05 * rng.normal(size=truth.shape)
    >>> table[500:530] = np.nan
    >>> bool(np.abs(KalmanImputer().fit_transform(table) - truth).max() < 0.25)
    True
    """

    #: Kept only with seasons, whose means recall single cells as coefficients do not.
    _training: tuple[Packed, Settings] | None = None

    def __init__(
        self,
        lags: Any = "auto",
        *,
        observation_noise: Any = None,
        inference: str = "smooth",
        column_types: Any = "auto",
        seasons: Any = "auto",
        strategy: str = "mean",
        max_gap: int | None = None,
        limit_area: str | None = None,
        min_value: Any = None,
        max_value: Any = None,
        add_indicator: bool = False,
        preserve_dtypes: bool = False,
        missing_values: Any = np.nan,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        id_column: Any = None,
        time_column: Any = None,
        time_step: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.lags = lags
        self.observation_noise = observation_noise
        self.inference = inference
        self.column_types = column_types
        self.seasons = seasons
        self.strategy = strategy
        self.max_gap = max_gap
        self.limit_area = limit_area
        self.min_value = min_value
        self.max_value = max_value
        self.add_indicator = add_indicator
        self.preserve_dtypes = preserve_dtypes
        self.missing_values = missing_values
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.id_column = id_column
        self.time_column = time_column
        self.time_step = time_step
        self.random_state = random_state

    def _check_parameters(self) -> None:
        self._given_lags()

    def _given_lags(self) -> Integers | None:
        if is_among(self.lags, ("auto",)):
            return None
        lags = np.asarray(self.lags)
        if lags.dtype.kind in "iu":
            check_size("The longest of lags", int(lags.max(initial=0)), MAX_LAG, "Lower it.")
            lags = np.arange(1, int(lags) + 1) if lags.ndim == 0 else lags
        if lags.ndim != 1 or not len(lags) or lags.dtype.kind not in "iu" or lags.min() < 1:
            raise ValueError(
                f"lags must be 'auto', a positive integer or a list of them; got {self.lags!r}."
            )
        return np.unique(lags).astype(np.int64)

    def _learn(self, training: Packed, settings: Settings) -> None:
        lags = self._given_lags()
        n_columns = training.values.shape[1]
        n_lags = 1 if lags is None else len(lags)
        max_lag = 1 if lags is None else int(lags[-1])
        self._check_length(training, max_lag + 1, "lags")
        check_memory(
            8.0 * n_columns**2 * ((n_lags + 3) * (n_lags + 1) ** 2 + 8 * max_lag**2),
            f"An autoregression of {n_columns:,} columns on {n_lags:,} lags up to {max_lag:,}",
            "Lower lags, or impute groups of columns apart.",
        )
        settings = replace(settings, lags=lags)
        selection = _fit(training, settings)
        self._model: Model = selection.pipeline
        self._training = (training, settings) if selection.periods else None
        self.lags_ = self._show(selection)["lags"]

    def _current_model(self) -> Model:
        return self._model

    def _recalled_rows(self) -> Packed | None:
        return None if self._training is None else self._training[0]

    def _refit(self, training: Packed) -> Model:
        assert self._training is not None
        return _fit(training, self._training[1]).pipeline


def _fit(training: Packed, settings: Settings) -> Selection:
    return fit_pipeline(training, settings, [stage for stage in EXPERTS if stage.is_linear])
