"""AnalogHMMImputer."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.checks import check_choice, check_integer, check_positive
from .._sequences.arrays import Floats
from .._sequences.packed import Packed
from ..analog.catalog import Recipe
from ..analog.model import AnalogModel
from ._base import BaseImputer, Model


class AnalogHMMImputer(BaseImputer):
    """Fill the gaps of a time series from a catalog of past trajectories.

    Every training row is a state of a hidden Markov model. A state moves to what followed its
    nearest neighbours, its analogs, and is seen through Gaussian noise. Gaps are filled from the
    posterior of that model, so no equation of the dynamics is needed.

    Parameters
    ----------
    n_neighbors : int, default=10
        The number of analogs of each state, itself included: the paper's K.
    sigma : {"std", "median"} or float, default="std"
        The bandwidth of the kernel: the standard deviation or the median of each state's
        distances to its analogs, or a distance in standardised units.
    n_lags : int, default=0
        How many earlier steps join a state when analogs are sought.
    kernel : "rbf" or callable, default="rbf"
        A callable takes the distances divided by sigma, of shape (n_states, n_neighbors), and
        returns non-negative weights of that shape.
    observation_noise : float, array of shape (n_features,) or (n_features, n_features), optional
        The variance or covariance of the sensors' noise, in the data's units. If None, observed
        cells are taken as true, and a width is learnt from how well analogs forecast.
    max_states : "auto", int or None, default="auto"
        How many states are kept at each step: the paper's N, or None for the exact pass. "auto"
        keeps all but a millionth of the probability, in at most 3,000 states.
    estimate : {"mean", "mode", "viterbi"}, default="mean"
        What `predict` and `transform` use: the posterior mean, the likeliest state of each step,
        or the likeliest path.
    refine : None, default=None
        None is the method as published.
    inference : {"smooth", "filter"}, default="smooth"
        Whether `predict` and `transform` use the whole sequence or only the rows so far.
    missing_values : float, default=numpy.nan
        A number that means missing, besides NaN, None, null and masked cells.
    id_column : label or list of labels, optional
        The columns or index levels that tell the sequences apart.
    time_column : label, optional
        The column or index level that holds time. By default, a date, period or timedelta index.
    time_step : "auto", None, str, timedelta or float, default="auto"
        The time between two steps. "auto" learns it at `fit`; None makes each row one step.
    random_state : int, numpy random generator or None, default=None
        Seeds `sample` and `sample_posterior`. Everything else is deterministic.

    Attributes
    ----------
    n_states_ : int
        The size of the catalog: the paper's M.
    n_neighbors_ : int
        The number of analogs, which a small catalog lowers.
    observation_noise_ : ndarray of shape (n_features, n_features)
        The noise covariance that was given or learnt, in the data's units.
    time_step_ : str, float or None
        The step, if the table has time.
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
        n_neighbors: int = 10,
        *,
        sigma: float | str = "std",
        n_lags: int = 0,
        kernel: str | Callable[[Floats], Floats] = "rbf",
        observation_noise: Any = None,
        max_states: int | str | None = "auto",
        estimate: str = "mean",
        refine: str | None = None,
        inference: str = "smooth",
        missing_values: Any = np.nan,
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
        self.missing_values = missing_values
        self.id_column = id_column
        self.time_column = time_column
        self.time_step = time_step
        self.random_state = random_state

    def _check_parameters(self) -> None:
        check_integer("n_neighbors", self.n_neighbors, 1)
        check_positive("sigma", self.sigma, "std", "median")
        check_integer("n_lags", self.n_lags, 0)
        if not (callable(self.kernel) or (isinstance(self.kernel, str) and self.kernel == "rbf")):
            raise ValueError(f"kernel must be 'rbf' or a callable; got {self.kernel!r}.")
        check_integer("max_states", self.max_states, 1, "auto", None)
        check_choice("estimate", self.estimate, "mean", "mode", "viterbi")
        check_choice("refine", self.refine, None)
        if self.estimate == "viterbi" and self._causal():
            raise ValueError(
                "estimate='viterbi' looks at the whole sequence, but inference='filter' forbids "
                "that. Use estimate='mode', or inference='smooth'."
            )

    def _learn(self, training: Packed, noise: Floats | None) -> None:
        longest = int(training.lengths.max())
        if longest < self.n_lags + 2:
            raise ValueError(
                f"The longest sequence has {longest} sample(s), but a state and its successor take "
                f"n_lags + 2 = {self.n_lags + 2} steps. Give longer sequences or lower n_lags, and "
                "check that id_column or the outer index levels label whole sequences."
            )
        kernel = self.kernel if callable(self.kernel) else None
        recipe = Recipe(int(self.n_neighbors), self.sigma, int(self.n_lags), kernel)
        self._model = AnalogModel.learn(training, recipe, noise)
        self.n_states_, self.n_neighbors_ = self._model.catalog.graph.targets.shape
        self.observation_noise_ = self._units.spread(self._model.chain.emission.noise[None])[0]
        if self.n_neighbors_ < self.n_neighbors:
            warnings.warn(
                f"n_neighbors={self.n_neighbors}, but the catalog has only {self.n_neighbors_} "
                "analogs, so all of them are used. Lower n_neighbors or fit on more rows.",
                stacklevel=4,
            )

    def _current_model(self) -> Model:
        self._check_parameters()
        return replace(self._model, max_states=self.max_states, estimate=self.estimate)
