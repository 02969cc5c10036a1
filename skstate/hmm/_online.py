"""The forward algorithm one step at a time, with fixed-lag smoothing."""

from functools import cached_property, reduce

import numpy as np

from .._core.covariates import RowSplitter
from .._saving.records import saved
from .._typing import Floats
from ..chain import _log_space
from ..chain._trellis import safe_log
from ._emissions import RowScorer
from ._model import HMMParameters

# The one-step arrays that the forward recursion takes as a row's index and as its age.
_ZERO = np.zeros(1, np.int64)
_ONE = np.ones(1, np.int64)


@saved("hmm.online")
class OnlineHMMFilter:
    """The `OnlineFilter` of a hidden Markov model, which works in logarithms."""

    #: For a model with covariates: what tells them from a row's features, and the latest ones.
    splitter: RowSplitter | None = None
    covariates: tuple[Floats, ...] = ()

    def __init__(self, model: HMMParameters, lag: int, splitter: RowSplitter | None) -> None:
        self.model = model
        self.lag = lag
        self.splitter = splitter
        #: The fields of the latest estimate: "proba" and, once there is one, "lagged_proba".
        self.probabilities: dict[str, Floats] = {}
        self.restart()

    @cached_property
    def _log_chain(self) -> tuple[Floats, Floats]:
        """The logarithms of the initial probabilities, and of the transition as a stack of one."""
        params = self.model.params
        return safe_log(params["start"]), safe_log(params["transition"])[None].copy()

    @cached_property
    def _scorers(self) -> list[RowScorer]:
        """For each emission, the function that gives a row's log-likelihoods."""
        return [emission.row_scorer(self.model.params) for emission in self.model.emissions]

    def restart(self) -> None:
        """Make the next step the first of a sequence."""
        #: The log filtered probabilities of the last ``lag + 1`` steps, oldest first.
        self.log_filtered: list[Floats] = []
        self.covariates = ()

    def step(self, row: Floats) -> tuple[None, None, float]:
        """Take in a row, and return its log density. There is no continuous state to return."""
        log_start, log_transition = self._log_chain
        covariates = self.covariates
        if self.splitter is not None:
            row, own = self.splitter.split(row, covariates[-1] if covariates else None)
            covariates = (*covariates, own)[-self.lag - 1 :]
            log_transition = safe_log(
                self.model.transitions(np.array(covariates)).matrices(slice(None))
            )
        log_likelihoods = reduce(np.add, [score(row[None]) for score in self._scorers])
        log_probabilities = np.empty((2, len(log_start)))  # of the previous step, and of this one
        log_density = np.empty(1)
        if self.log_filtered:
            log_probabilities[0] = self.log_filtered[-1]
            age = _ONE
        else:
            log_probabilities[0] = log_start
            age = _ZERO
        _log_space.forward(
            log_start,
            log_transition[-1:],
            log_likelihoods,
            _ZERO,
            age,
            log_probabilities,
            log_density,
        )
        if log_density[0] == -np.inf:
            raise ValueError(
                "The model gives this row a probability of zero, so it was not taken in. Replace "
                "some zero probabilities by small ones, or leave the row's cells missing."
            )
        self.log_filtered = [*self.log_filtered, log_probabilities[1]][-self.lag - 1 :]
        self.covariates = covariates
        self.probabilities = {"proba": np.exp(log_probabilities[1])}
        if 0 < self.lag < len(self.log_filtered):
            self.probabilities["lagged_proba"] = self._smooth_oldest(log_transition)
        return None, None, float(log_density[0])

    def _smooth_oldest(self, log_transition: Floats) -> Floats:
        """The probabilities of the state ``lag`` steps back, given all the rows so far."""
        window = np.array(self.log_filtered)  # which the backward pass makes smoothed probabilities
        window[-1] = np.exp(window[-1])
        n_steps = len(window)
        unused_counts = np.zeros(log_transition.shape)
        _log_space.backward(log_transition, np.arange(n_steps), window, unused_counts, 0, n_steps)
        return window[0]
