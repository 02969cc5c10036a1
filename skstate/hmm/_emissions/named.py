"""The base of the emissions that are chosen by name, and written to the public protocol."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from ..._typing import Booleans, Floats
from .protocol import Emission, ParameterDict

#: The weight of the prior: each state also sees this many rows like all the training data.
PRIOR_ROWS = 0.01


class NamedEmission(Emission):
    """It knows its columns' names, for messages, and has two more optional methods."""

    #: What a cell must be, and a cure, for a message.
    requirement: ClassVar[str]

    def __init__(self, column_names: list[Any]) -> None:
        self.column_names = column_names

    @abstractmethod
    def is_valid(self, X: Floats) -> Booleans:
        """Which cells the distribution can have."""

    def check_cells(self, X: Floats) -> None:
        invalid = np.argwhere(~self.is_valid(np.nan_to_num(X)))
        if len(invalid):
            row, column = invalid[0]
            raise ValueError(
                f"Column {self.column_names[column]!r} holds {X[row, column]:g}, but "
                f"{self.requirement}."
            )

    def clustering_values(self, X: Floats) -> Floats:
        """The cells on a scale where k-means can find the states, with NaN where missing."""
        return X

    def mixture_moments(
        self, params: ParameterDict, probabilities: Floats
    ) -> tuple[Floats, Floats] | None:
        """The mean and std under these state probabilities, unless `moments` gives them."""
        return None


class ExponentialFamily(NamedEmission):
    """Independent columns, whose log density is `features` times `natural_parameters`."""

    @abstractmethod
    def features(self, X: Floats) -> Floats:
        """Of shape (n_features_of_a_cell, n_rows, n_columns). The first ones sum to 1."""

    @abstractmethod
    def natural_parameters(self, params: ParameterDict) -> Floats:
        """Of shape (n_features_of_a_cell, n_states, n_columns)."""

    def _observed_features(self, X: Floats) -> Floats:
        return self.features(np.nan_to_num(X)) * ~np.isnan(X)

    def prepare(self, X: Floats) -> Self:
        self.check_cells(X)
        n_observed = np.maximum(np.count_nonzero(~np.isnan(X), axis=0), 1)
        self.prior = PRIOR_ROWS * self._observed_features(X).sum(axis=1, keepdims=True) / n_observed
        return self

    def log_likelihood(self, params: ParameterDict, X: Floats) -> Floats:
        features = self._observed_features(X)
        natural = self.natural_parameters(params).transpose(0, 2, 1)
        impossible = natural == -np.inf
        result = np.sum(features @ np.where(impossible, 0.0, natural), axis=0)
        if impossible.any():
            result[np.any(features @ impossible > 0, axis=0)] = -np.inf
        return result

    def sufficient_statistics(
        self, params: ParameterDict, X: Floats, responsibilities: Floats
    ) -> dict[str, Floats]:
        return {"sums": responsibilities.T @ self._observed_features(X)}

    def log_prior(self, params: ParameterDict) -> float:
        return float(np.sum(self.prior * np.nan_to_num(self.natural_parameters(params), neginf=0)))


def require_within(name: str, value: Floats, lower: float, upper: float = np.inf) -> None:
    if (value < lower).any() or (value > upper).any():
        limit = f"from {lower:g} to {upper:g}" if upper < np.inf else "at least 0"
        raise ValueError(f"{name} must be {'positive' if lower > 0 else limit}.")


#: As the ``lower`` of `require_within`.
POSITIVE = 1e-300


def is_count(X: Floats) -> Booleans:
    return (X >= 0) & (X % 1 == 0)
