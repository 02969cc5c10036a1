"""AnalogHMMImputer: the analog hidden Markov model, alone or stacked with a linear smoother."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._analog.catalog import CatalogSettings
from .._analog.model import AnalogModel
from .._core.checks import check_choice, check_integer, check_positive, is_among
from .._runtime.user_warnings import warn
from .._sequences.packed import Packed
from .._typing import Floats
from ._base import BaseImputer
from ._experts import EXPERTS
from ._model import Model
from ._paper import PaperModel
from ._protocol import Request
from ._selection import Selection, fit_pipeline
from ._stage import Settings

#: (n_neighbors, sigma, n_lags): the paper's, then broader ones for noisy data and few columns.
CANDIDATES = [(10, "std", 0), (20, "median", 2), (15, "median", 6)]
#: More numbers than this in a state make neighbours slow to find, and no better.
MAX_STATE_WIDTH = 48


class AnalogHMMImputer(BaseImputer):
    """Fill the gaps of a time series from a catalog of past trajectories.

    Every training row is a state of a hidden Markov model. A state moves to what followed its
    nearest neighbours, its analogs, and is seen through Gaussian noise, so no equation of the
    dynamics is needed. By default the seasons are taken out first, and that estimate is weighed
    against those of `KalmanImputer` and a small neural network. Their errors on cells hidden during
    `fit` decide. Where the analogs add nothing they are left out, and `fit` warns if
    ``n_neighbors``, ``sigma``, ``n_lags`` or ``kernel`` was set to no effect.

    Parameters
    ----------
    n_neighbors : "auto" or int, default="auto"
        The number of analogs of each state, itself included: the paper's K.
    sigma : {"auto", "std", "median"} or float, default="auto"
        The bandwidth of the kernel: the standard deviation or the median of each state's
        distances to its analogs, or a distance in standardised units. Unless ``refine=None``, this
        and ``n_neighbors`` also serve the catalog of whole seasonal cycles.
    n_lags : "auto" or int, default="auto"
        How many earlier steps join a state when analogs are sought. For these three, "auto" is
        chosen by validation, or with ``refine=None`` is 10, "std" and 0.
    kernel : "rbf" or callable, default="rbf"
        A callable takes the distances divided by sigma, of shape (n_states, n_neighbors), and
        returns non-negative weights of that shape.
    observation_noise : float, array of shape (n_features,) or (n_features, n_features), optional
        The variance or covariance of the sensors' noise, in the data's units. If None, observed
        cells are taken as true, and a width is learnt from how well analogs forecast.
    max_states : "auto", int or None, default="auto"
        How many states are kept at each step: the paper's N, or None for the exact pass. "auto"
        keeps those that matter, and at most 3,000.
    estimate : {"mean", "mode", "viterbi"}, default="mean"
        The analog estimate: the posterior mean, the likeliest state of each step, or the
        likeliest path.
    refine : "auto" or None, default="auto"
        None is the method as published, which answers with catalog states only.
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
    n_states_ : int
        The size of the catalog: the paper's M. One that the fills leave out is of a sample of rows.
    n_neighbors_, sigma_, n_lags_
        What was set or chosen. A small catalog lowers the number of analogs.
    observation_noise_ : ndarray of shape (n_features, n_features)
        The covariance through which states are seen, in the data's units.
    candidates_ : list of dict, or None
        The settings that were tried, each with its mean absolute error in standardised units.
    column_types_ : dict
        The type of each feature, as given or detected.
    seasons_ : list
        The seasons that were given or found, the shortest first, as ``seasons`` takes them.
    categories_ : dict
        The sorted levels of each "category" column. Methods that return arrays, such as `predict`,
        give a level of text as its place among them.
    validation_ : dict of arrays, or None
        For each ``column``, depth of ``gap`` and ``estimate``, its ``weight`` and its ``rmse`` on
        the hidden cells. Pass it to ``DataFrame``. An expert that was not weighed has no rows.
    time_step_ : str, offset, float or None
        The step, as ``time_step`` takes it, if the table has time.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    References
    ----------
    R. Lguensat, R. Fablet, P. Ailliot and P. Tandeo, "An exemplar-based hidden Markov model
    framework for nonlinear state-space models".

    Examples
    --------
    >>> import numpy as np
    >>> from skstate import AnalogHMMImputer
    >>> angle = np.arange(2000) / 10
    >>> truth = np.column_stack([np.sin(angle), np.cos(angle)])
    >>> table = truth.copy()
    >>> table[1000:1100] = np.nan
    >>> filled = AnalogHMMImputer().fit_transform(table)
    >>> bool(np.abs(filled - truth).max() < 0.05)
    True
    """

    def __init__(
        self,
        n_neighbors: int | str = "auto",
        *,
        sigma: float | str = "auto",
        n_lags: int | str = "auto",
        kernel: str | Callable[[Floats], Floats] = "rbf",
        observation_noise: Any = None,
        max_states: int | str | None = "auto",
        estimate: str = "mean",
        refine: str | None = "auto",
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
        self.n_neighbors = n_neighbors
        self.sigma = sigma
        self.n_lags = n_lags
        self.kernel = kernel
        self.observation_noise = observation_noise
        self.max_states = max_states
        self.estimate = estimate
        self.refine = refine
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
        check_integer("n_neighbors", self.n_neighbors, 1, "auto")
        check_positive("sigma", self.sigma, "auto", "std", "median")
        check_integer("n_lags", self.n_lags, 0, "auto")
        if not (callable(self.kernel) or (isinstance(self.kernel, str) and self.kernel == "rbf")):
            raise ValueError(f"kernel must be 'rbf' or a callable; got {self.kernel!r}.")
        check_integer("max_states", self.max_states, 1, "auto", None)
        check_choice("estimate", self.estimate, "mean", "mode", "viterbi")
        check_choice("refine", self.refine, "auto", None)
        if self.estimate == "viterbi" and self._causal():
            raise ValueError(
                "estimate='viterbi' looks at the whole sequence, but inference='filter' forbids "
                "that. Use estimate='mode', or inference='smooth'."
            )

    def _is_refined(self) -> bool:
        return self.refine is not None

    def _candidates(self, training: Packed) -> tuple[CatalogSettings, ...]:
        """The settings to try: each of ``CANDIDATES``, with whatever the caller has set."""
        kernel = self.kernel if callable(self.kernel) else None
        candidates = []
        for n_neighbors, sigma, n_lags in CANDIDATES:
            too_wide = (n_lags + 1) * training.values.shape[1] > MAX_STATE_WIDTH
            settings = CatalogSettings(
                int(_unless_auto(self.n_neighbors, n_neighbors)),
                _unless_auto(self.sigma, sigma),
                int(_unless_auto(self.n_lags, 0 if too_wide else n_lags)),
                kernel,
            )
            candidates.append(settings)
        self._check_length(training, candidates[0].n_lags + 2, "n_lags")
        max_lags = training.lengths.max() - 2
        return tuple(dict.fromkeys(each for each in candidates if each.n_lags <= max_lags))

    def _summary_facts(self) -> dict[str, Any]:
        facts = super()._summary_facts()
        validation = self.validation_
        analog = f"{self.n_neighbors_} neighbours among {self.n_states_:,} states"
        if validation is not None:
            # Models of formats 1 and 2 also have a "joined" estimate.
            own = np.isin(validation["estimate"], ["analog", "joined", "local"])
            if not validation["weight"][own].any():
                analog = "left out, since it does not help this table"
        return facts | {"Analog": analog}

    def _learn(self, training: Packed, settings: Settings) -> None:
        candidates = self._candidates(training)
        self._model: AnalogModel | Model
        if self.refine is None:
            chosen = candidates[0]
            self._model = AnalogModel.learn(training, chosen, settings.noise, self._causal())
            hmm = self._model.hmm
            emission_cov = hmm.emission.noise
            self.validation_ = self.candidates_ = None
        else:
            self._training = training
            self._settings = replace(
                settings,
                candidates=candidates,
                max_states=self.max_states,
                estimate=self.estimate,
                n_neighbors=_unless_auto(self.n_neighbors, None),
                sigma=_unless_auto(self.sigma, None),
            )
            selection = fit_pipeline(training, self._settings, EXPERTS)
            self._model = selection.pipeline
            found = self._show(selection)
            chosen = found["catalog_settings"]
            hmm = found["hmm"]
            emission_cov = hmm.emission.noise * np.outer(selection.unit, selection.unit)
            errors = {stage.settings: error for stage, error in selection.errors["analog"]}
            self.candidates_ = [
                _describe(each, errors[each]) for each in candidates if each in errors
            ]
            self._warn_of_idle_parameters(selection)
        self.n_states_, self.n_neighbors_ = hmm.graph.targets.shape
        self.sigma_ = chosen.sigma
        self.n_lags_ = chosen.n_lags
        noise = self._scaler.restore_covariance(emission_cov[None])[0]
        self.observation_noise_ = self._types.decode_noise(noise)
        if not isinstance(self.n_neighbors, str) and self.n_neighbors_ < self.n_neighbors:
            warn(
                f"n_neighbors={self.n_neighbors}, but the catalog has only {self.n_neighbors_} "
                "analogs, so all of them are used. Lower n_neighbors or fit on more rows."
            )

    def _warn_of_idle_parameters(self, selection: Selection) -> None:
        experts = selection.pipeline.consulted(self._causal(), Request(observed_too=False))
        used = {name for expert in experts for name in expert.parameters}
        defaults = {"n_neighbors": "auto", "sigma": "auto", "n_lags": "auto", "kernel": "rbf"}
        idle = [
            name
            for name, default in defaults.items()
            if name not in used and not is_among(getattr(self, name), (default,))
        ]
        if idle:
            warn(
                f"Setting {', '.join(idle)} does not change the fills of this table, since its "
                "analogs did not lower the error on hidden gaps and got no weight. A search over "
                "them will tie. Set refine=None to fill by the analogs alone, or leave them out."
            )

    def _current_model(self) -> Model:
        return self._configure(self._model)

    def _configure(self, model: AnalogModel | Model) -> Model:
        """Apply the parameters that need no new fit."""
        self._check_parameters()
        own = PaperModel(model) if isinstance(model, AnalogModel) else model
        return own.with_options(max_states=self.max_states, estimate=self.estimate)

    def _recalled_rows(self) -> Packed:
        return self._model.training if isinstance(self._model, AnalogModel) else self._training

    def _refit(self, training: Packed) -> Model:
        model = self._model
        if isinstance(model, AnalogModel):
            return self._configure(model.learn(training, model.settings, model.noise, model.causal))
        return self._configure(fit_pipeline(training, self._settings, EXPERTS).pipeline)


def _unless_auto(given: Any, default: Any) -> Any:
    return default if is_among(given, ("auto",)) else given


def _describe(settings: CatalogSettings, error: float) -> dict[str, Any]:
    """An entry of ``candidates_``."""
    described = {name: getattr(settings, name) for name in ("n_neighbors", "sigma", "n_lags")}
    return described | {"error": error}
