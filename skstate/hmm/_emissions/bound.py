"""An emission bound to its columns: the private interface that the model calls."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ..._stats.scaling import Scaling
from ..._typing import Floats, Integers
from .protocol import Emission, Masks, ParameterDict

#: From one row of a stream, (1, n_columns), to its log-likelihoods, (1, n_states).
RowScorer = Callable[[Floats], Floats]

#: The value, outside EM, of the fields that `BoundEmission.start_training` sets.
NOT_TRAINING: Any = None
#: Standardised cells are clipped here for k-means, so that no outlier gets a cluster of its own.
MAX_STANDARD_SCORE = 4
#: The weight in k-means of a cell's magnitude, which separates states that differ in scale alone.
MAGNITUDE_WEIGHT = 0.5


def standard_features(cells: Floats) -> Floats:
    """For k-means: each cell's clipped standard score, and its magnitude."""
    scores = np.nan_to_num(Scaling.learn(cells).standardise(cells))
    scores = scores.clip(-MAX_STANDARD_SCORE, MAX_STANDARD_SCORE)
    return np.hstack([scores, MAGNITUDE_WEIGHT * np.abs(scores)])


@dataclass(frozen=True)
class TrainingTable:
    """What emissions are built from. The lists have an item for each column."""

    #: (n_steps, n_columns), with NaN where missing, and codes in place of labels.
    rows: Floats
    names: Sequence[Any]
    #: The name of each column's emission.
    kinds: list[str]
    holds_labels: list[bool]
    #: The values in ``init``, not yet checked.
    given: ParameterDict
    #: Whether symbols must be 0, 1, ..., as in a model from ``from_params``.
    numbered: bool


class BoundEmission(Emission):
    """An `Emission` that knows its ``columns``, with hooks for speed and for special features.

    A subclass is a frozen dataclass. It differs from a plain emission in three ways:

    - In place of ``X`` it gets ``data``, its own `encode` of the model's ``rows``. These have shape
      (n_steps, n_columns), with every column and every step, observed or not.
    - The dicts of parameters, masks and statistics are the whole model's.
    - Nothing that it returns is checked, and it must itself keep the entries that are not free.

    `EmissionAdapter` makes one of any plain emission.
    """

    #: The positions of its columns among the model's, in rising order.
    columns: Integers

    #: Sorts the emissions in the SQUAREM vector, whose order affects the rounding of its norm.
    squarem_rank: ClassVar[int] = 0
    #: Whether to check after EM that the M step does not lower the objective.
    verify_m_step: ClassVar[bool] = False

    @classmethod
    def bind(cls, columns: Integers, table: TrainingTable) -> Sequence["BoundEmission"]:
        """The emissions for the columns that chose this class by name."""
        raise NotImplementedError

    # Given parameters

    def validate_param(self, name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
        """A value from ``init``, checked and in its full shape. A vector stands for one column."""
        if value.ndim == 1:
            value = value[:, None]
        if value.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape}, by state and column; got {value.shape}."
            )
        self.check_param(name, value)
        return value

    def restrict_free(self, free: Masks, given: ParameterDict) -> Masks:
        """Narrower masks for those parameters that have structural zeros."""
        return {}

    # Inference

    @abstractmethod
    def encode(self, rows: Floats) -> Any:
        """Its columns in the form that it computes on, which EM reuses at every iteration."""

    def indexed_log_likelihood(
        self, params: ParameterDict, data: Any
    ) -> tuple[Floats, Integers | None]:
        """Log-likelihoods, and the row of them that each step has; None if a row is a step."""
        return self.log_likelihood(params, data), None

    def row_scorer(self, params: ParameterDict) -> RowScorer:
        """`log_likelihood` for a stream, with all that depends on ``params`` alone done once."""
        return partial(self._score_row, params)

    def _score_row(self, params: ParameterDict, row: Floats) -> Floats:
        return self.log_likelihood(params, self.encode(row))

    def step_cost(self, n_states: int) -> float:
        """Roughly, the nanoseconds that it adds to a step. This sets the size of shards."""
        return 5 * n_states

    def warn_of_misread_cells(self, rows: Floats, names: Sequence[Any]) -> None:
        """Warn if new rows, which may hold fractions, suggest that this is the wrong emission."""

    def symbol_distributions(self, params: ParameterDict) -> dict[int, tuple[Floats, Floats]]:
        """By column of symbols: the symbols, and their probabilities, (n_states, n_symbols)."""
        return {}

    def mixture_moments(
        self, params: ParameterDict, probabilities: Floats
    ) -> tuple[Floats, Floats]:
        """The mean and std of each column, (..., n_features), under these state probabilities."""
        means, variances = self.moments(params)
        offsets = means - means[0]  # so that a large common mean does not cancel below
        is_infinite = variances == np.inf
        squares = np.where(is_infinite, 0, variances) + offsets**2
        variance = np.maximum(probabilities @ squares - (probabilities @ offsets) ** 2, 0)
        variance[probabilities @ is_infinite > 0] = np.inf
        return probabilities @ means, np.sqrt(variance)

    # Learning

    def start_training(self, rows: Floats, data: Any, free: Masks, pseudocount: float) -> Self:
        """The emission that EM uses, with whatever its M step and its prior need."""
        return self

    def finish_training(self, data: Any, statistics: dict[str, Floats], order: Integers) -> Self:
        """The emission that the fitted model keeps, whose state k was ``order[k]`` during EM."""
        return self

    def clustering_features(self, rows: Floats, data: Any) -> Floats:
        """Finite features, with a row for each step, in which k-means looks for the states."""
        return standard_features(rows[:, self.columns])

    @property
    def n_modes(self) -> int:
        """How many clusters of rows each state may have."""
        return 1

    def pooled_params(self, n_states: int) -> ParameterDict:
        """The same parameters for every state, so that a start fills gaps with the overall mean."""
        raise NotImplementedError

    def starting_params(
        self,
        given: ParameterDict,
        data: Any,
        responsibilities: Floats,
        free: Masks,
        rng: np.random.Generator,
    ) -> ParameterDict:
        """`initial_params` that respects ``given``: an M step from `pooled_params`."""
        params = self.pooled_params(responsibilities.shape[1]) | given
        statistics = self.sufficient_statistics(params, data, responsibilities)
        return self.m_step(params, statistics, free)

    def step_penalty(self, params: ParameterDict) -> Floats | None:
        """What the E step takes from every step's log-likelihoods, (n_states,), if anything."""
        return None

    @abstractmethod
    def flatten(self, params: ParameterDict) -> Floats:
        """Its parameters as a vector, in coordinates where SQUAREM may extrapolate."""

    @abstractmethod
    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict | None:
        """The inverse of `flatten`, with fixed entries from ``like``; None if it is invalid."""

    def sort_keys(self, params: ParameterDict) -> Floats:
        """What the states are sorted by, (n_states, n_features): by default, their means."""
        return self.moments(params)[0]

    def can_reorder(self, params: ParameterDict, data: Any, order: Integers) -> bool:
        """Whether putting the parameters in this order does no more than renumber the states."""
        return True
