"""How a state shows itself. Groups of columns are independent given the state.

An emission names its parameters, and gives ``logs`` and ``index`` such that step ``t`` has the
log-likelihoods ``logs[index[t]]``. To add one, add a class here and a learner beside the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from .._runtime.compilation import inplace_kernel, unsigned
from .._stats.conditioning import NO_MAPS, NO_REGRESSOR_COV, NO_RESPONSIBILITIES, condition
from .._stats.gaussian_regressions import GaussianRegressions, RegressionRows, log_densities
from .._typing import Floats, Integers
from ..chain._inference import log

Values = dict[str, Floats]
#: From one row of a stream to its log-likelihoods, both with a leading axis of length 1.
Scorer = Callable[[Floats], Floats]


def bank_of(values: Values) -> GaussianRegressions:
    return GaussianRegressions(values["means"][..., None], values["covariances"])


@dataclass(frozen=True)
class Categorical:
    """One column. ``values[name]`` is by state and symbol, given that the symbol is a known one."""

    column: int
    name: str
    symbols: Floats
    #: The chance in each state of a symbol that fit never saw, and the part of it taken from the
    #: rest.
    unknown: Floats | float = 0.0
    reserved: Floats | float = 0.0

    def shapes(self, count: int) -> dict[str, tuple[int, ...]]:
        return {self.name: (count, len(self.symbols))}

    def read(self, rows: Floats) -> Integers:
        """Each cell's symbol; after them come an unknown one, and then a missing one."""
        index = np.empty(len(rows), np.int64)
        _look_up(self.symbols, rows, self.column, index)
        return index

    def meets_fractions(self, rows: Floats) -> bool:
        """Whether the symbols are whole numbers, and some cell is not."""
        return not _has_fractions(self.symbols[:, None], 0) and _has_fractions(rows, self.column)

    def scorer(self, values: Values) -> Scorer:
        logs = self.table(values, np.empty(0, np.int64))[0]
        return lambda row: logs[self.read(row)]

    def table(self, values: Values, data: Integers) -> tuple[Floats, Integers]:
        known = values[self.name].T * (1 - self.reserved)
        ones = np.ones(known.shape[1])
        return log(np.vstack([known, self.unknown * ones, ones])), data

    def draw(self, values: Values, path: Integers, rng: np.random.Generator, rows: Floats) -> None:
        for state, chances in enumerate(values[self.name]):
            rows[path == state, self.column] = rng.choice(
                self.symbols, np.sum(path == state), p=chances
            )

    def moments(self, values: Values, mean: Floats, variance: Floats) -> None:
        mean[:, self.column] = variance[:, self.column] = np.nan


@inplace_kernel
def _look_up(symbols: Floats, rows: Floats, column: int, index: Integers) -> None:
    count, least = len(symbols), symbols[0]
    for t in range(len(rows)):
        cell = rows[t, unsigned(column)]
        offset = cell - least  # the place, if the symbols are 0, 1, 2...
        place = int(offset) if 0 <= offset < count else 0
        if symbols[unsigned(place)] != cell:
            place, stop = 0, count
            while stop - place > 1:
                middle = (place + stop) // 2
                place, stop = (middle, stop) if symbols[middle] <= cell else (place, middle)
            place = place if symbols[place] == cell else count + np.isnan(cell)
        index[t] = place


@inplace_kernel
def _has_fractions(rows: Floats, column: int) -> bool:
    found = False
    for t in range(len(rows)):
        found |= np.floor(rows[t, unsigned(column)]) < rows[t, unsigned(column)]
    return found


@dataclass(frozen=True)
class Gaussian:
    """All the Gaussian columns together. A ``diagonal`` one is uncorrelated with the rest."""

    columns: Integers
    diagonal: Any
    center: Floats

    def shapes(self, count: int) -> dict[str, tuple[int, ...]]:
        size = len(self.columns)
        return {"means": (count, size), "covariances": (count, size, size)}

    def read(self, rows: Floats) -> RegressionRows:
        v = np.ones((len(rows), 1 + len(self.columns)))
        np.clip(rows.take(self.columns, axis=1), -1e100, 1e100, out=v[:, 1:])
        return RegressionRows.of(v, np.append(0, self.center))

    def table(self, values: Values, data: RegressionRows) -> tuple[Floats, None]:
        return log_densities(bank_of(values), data), None

    def scorer(self, values: Values) -> Scorer:
        bank, v, first = (
            bank_of(values).centered_at(np.append(0, self.center)),
            np.ones((1, 1 + len(self.center))),
            np.zeros(1, np.int64),
        )

        def score(row: Floats) -> Floats:
            v[0, 1:] = np.minimum(np.maximum(row[0, self.columns], -1e100), 1e100) - self.center
            return condition(*bank, v, first, NO_REGRESSOR_COV, NO_RESPONSIBILITIES, NO_MAPS)[0]

        return score

    def draw(self, values: Values, path: Integers, rng: np.random.Generator, rows: Floats) -> None:
        for state, factor in enumerate(np.linalg.cholesky(values["covariances"])):
            white = rng.standard_normal((np.sum(path == state), len(factor)))
            rows[np.ix_(path == state, self.columns)] = values["means"][state] + white @ factor.T

    def moments(self, values: Values, mean: Floats, variance: Floats) -> None:
        mean[:, self.columns] = values["means"]
        variance[:, self.columns] = np.einsum("kaa->ka", values["covariances"])


@dataclass(frozen=True)
class Poisson:
    """All the columns of counts. ``names`` are for messages."""

    columns: Integers
    names: list[Any]

    def shapes(self, count: int) -> dict[str, tuple[int, ...]]:
        return {"rates": (count, len(self.columns))}

    def read(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The counts, with 0 where missing; 1 where observed; and each row's log factorials."""
        seen, counts = ~np.isnan(rows[:, self.columns]), np.nan_to_num(rows[:, self.columns])
        wrong = np.argwhere((counts < 0) | (counts % 1 != 0))
        if len(wrong):
            raise ValueError(
                f"Column {self.names[wrong[0, 1]]!r} holds {counts[tuple(wrong[0])]:g}, which is "
                "no count. Give it another emission than 'poisson'."
            )
        return counts, seen * 1.0, gammaln(counts + 1).sum(axis=1, keepdims=True)

    def table(self, values: Values, data: tuple[Floats, Floats, Floats]) -> tuple[Floats, None]:
        (counts, seen, factorials), rates = data, values["rates"]
        powers = (
            counts @ np.log(rates).T if rates.all() else xlogy(counts[:, None], rates).sum(axis=2)
        )
        return powers - seen @ rates.T - factorials, None

    def scorer(self, values: Values) -> Scorer:
        return lambda row: self.table(values, self.read(row))[0]

    def draw(self, values: Values, path: Integers, rng: np.random.Generator, rows: Floats) -> None:
        rows[:, self.columns] = rng.poisson(values["rates"][path])

    def moments(self, values: Values, mean: Floats, variance: Floats) -> None:
        mean[:, self.columns] = variance[:, self.columns] = values["rates"]


Emission = Categorical | Gaussian | Poisson
