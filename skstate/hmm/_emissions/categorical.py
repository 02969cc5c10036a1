"""The categorical emission, with a Good-Turing estimate for symbols that fit never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..._core.checks import as_probabilities
from ..._runtime.compilation import inplace_kernel, unsigned
from ..._runtime.user_warnings import warn
from ..._saving.records import saved
from ..._stats.simplex import SimplexLearner
from ..._typing import Floats, Integers
from ...chain._trellis import safe_log
from .bound import NOT_TRAINING, BoundEmission, RowScorer, TrainingTable
from .protocol import Masks, ParameterDict, Shapes

#: The parameter's name. If several columns are categorical, each appends its own name to it.
NAME = "emission"
#: A column with more symbols than this divides this many pseudocounts among them all.
MAX_PSEUDOCOUNTS = 10
#: The count that an unknown symbol gets beyond its Good-Turing mass, so that it stays possible.
UNKNOWN_COUNT = 0.5
#: k-means sees an indicator for each of this many of the commonest symbols.
MAX_CLUSTERED_SYMBOLS = 20
#: The height of those indicators, which gives an even one the variance of a standardised column.
INDICATOR_SCALE = 2.0


@saved("hmm.categorical")
@dataclass(frozen=True)
class CategoricalEmission(BoundEmission):
    """One column of symbols.

    ``params[name]``, (n_states, n_symbols), has their probabilities given that the symbol is a
    known one.
    """

    columns: Integers
    name: str
    #: (n_symbols,), sorted.
    symbols: Floats
    #: (n_states,) or a scalar: the probability of a symbol that fit never saw.
    unknown_probability: Floats | float = 0.0
    #: (n_states,) or a scalar: the part of that probability that is taken from the known symbols.
    good_turing_mass: Floats | float = 0.0
    learner: SimplexLearner = NOT_TRAINING

    @classmethod
    def bind(cls, columns: Integers, table: TrainingTable) -> list[Self]:
        """An emission for each column."""
        emissions = []
        for column in columns:
            name = NAME if len(columns) == 1 else f"{NAME}_{table.names[column]}"
            emissions.append(cls(np.array([column]), name, _find_symbols(table, column, name)))
        return emissions

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        """A row of probabilities for each state."""
        return {self.name: (n_states, len(self.symbols))}

    def validate_param(self, name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
        """Each row must sum to one."""
        return as_probabilities(name, value, shape)

    def restrict_free(self, free: Masks, given: ParameterDict) -> Masks:
        """A given zero stays zero."""
        if self.name not in given:
            return {}
        return {self.name: free[self.name] & (given[self.name] > 0)}

    def encode(self, rows: Floats) -> Integers:
        """Each step's code: its symbol's index, n_symbols if unknown, n_symbols + 1 if missing."""
        codes = np.empty(len(rows), np.int64)
        _encode_symbols(self.symbols, rows, self.columns.item(), codes)
        return codes

    def log_likelihood(self, params: ParameterDict, codes: Integers) -> Floats:
        """Look up each step's code."""
        return self._log_probabilities(params)[codes]

    def indexed_log_likelihood(
        self, params: ParameterDict, codes: Integers
    ) -> tuple[Floats, Integers]:
        """A row for each code, so that the recursions exponentiate each only once."""
        return self._log_probabilities(params), codes

    def row_scorer(self, params: ParameterDict) -> RowScorer:
        """Take the logarithms once."""
        return partial(self._look_up_row, self._log_probabilities(params))

    def _look_up_row(self, log_probabilities: Floats, row: Floats) -> Floats:
        return log_probabilities[self.encode(row)]

    def _log_probabilities(self, params: ParameterDict) -> Floats:
        """Of each code in each state, (n_symbols + 2, n_states)."""
        known = params[self.name].T * (1 - self.good_turing_mass)
        ones = np.ones(known.shape[1])
        return safe_log(np.vstack([known, self.unknown_probability * ones, ones]))

    def step_cost(self, n_states: int) -> float:
        """Nothing for a model's only categorical column, whose codes the recursions can follow."""
        return 0 if self.name == NAME else super().step_cost(n_states)

    def warn_of_misread_cells(self, rows: Floats, names: Sequence[Any]) -> None:
        """Fractions among whole symbols suggest a measurement that fit took for a category."""
        column = self.columns.item()
        if not _has_fractions(self.symbols[:, None], 0) and _has_fractions(rows, column):
            warn(
                f"Column {names[column]!r} is categorical, with whole numbers as symbols, so its "
                "fractions are unknown symbols. Set emission='gaussian' if it is a measurement."
            )

    def symbol_distributions(self, params: ParameterDict) -> dict[int, tuple[Floats, Floats]]:
        """Its one column, with the known symbols."""
        return {self.columns.item(): (self.symbols, params[self.name])}

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        """NaN, since symbols have no arithmetic."""
        undefined = np.full((len(params[self.name]), 1), np.nan)
        return undefined, undefined

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        """In the order of the symbols."""
        return ((self.symbols <= X) @ params[self.name].T)[..., None]

    def sort_keys(self, params: ParameterDict) -> Floats:
        """The mean rank of the symbol."""
        return (params[self.name] @ np.arange(len(self.symbols)))[:, None]

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        """Draw known symbols, one state at a time."""
        draws = np.empty((len(states), 1))
        for state, probabilities in enumerate(params[self.name]):
            in_state = states == state
            draws[in_state, 0] = rng.choice(self.symbols, in_state.sum(), p=probabilities)
        return draws

    def start_training(
        self, rows: Floats, codes: Integers, free: Masks, pseudocount: float
    ) -> Self:
        """Set up additive smoothing."""
        fraction = min(1, MAX_PSEUDOCOUNTS / len(self.symbols))
        return replace(self, learner=SimplexLearner(free[self.name], pseudocount * fraction))

    def finish_training(
        self, codes: Integers, statistics: dict[str, Floats], order: Integers
    ) -> Self:
        """Good-Turing: a state meets new symbols as often as it met those that occur just once."""
        fitted = replace(self, learner=NOT_TRAINING)
        if not self.learner.free.any():
            return fitted
        counts = statistics[self.name][order]
        singletons = np.rint(counts.sum(axis=0)) == 1
        mass = 0.0
        if singletons.any():
            mass = counts[:, singletons].sum(axis=1) / (counts.sum(axis=1) + 1)
        unknown_probability = mass + UNKNOWN_COUNT / (max(len(codes), round(counts.sum())) + 1)
        return replace(fitted, unknown_probability=unknown_probability, good_turing_mass=mass)

    def clustering_features(self, rows: Floats, codes: Integers) -> Floats:
        """Indicators of the commonest symbols."""
        counts = np.bincount(codes)[: len(self.symbols)]
        commonest = np.argsort(-counts, kind="stable")[:MAX_CLUSTERED_SYMBOLS]
        return np.where(codes[:, None] == commonest, INDICATOR_SCALE, 0.0)

    def pooled_params(self, n_states: int) -> ParameterDict:
        """Uniform probabilities."""
        n_symbols = len(self.symbols)
        return {self.name: np.full((n_states, n_symbols), 1 / n_symbols)}

    def sufficient_statistics(
        self, params: ParameterDict, codes: Integers, responsibilities: Floats
    ) -> dict[str, Floats]:
        """The expected count of each known symbol in each state, (n_states, n_symbols)."""
        n_symbols = len(self.symbols)
        counts = np.zeros((n_symbols + 2, responsibilities.shape[1]))
        _count_symbols(codes, responsibilities, counts)
        return {self.name: counts[:n_symbols].T}

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        """Normalise the smoothed counts."""
        return {self.name: self.learner.update(params[self.name], statistics[self.name])}

    def log_prior(self, params: ParameterDict) -> float:
        """The Dirichlet prior that the pseudocounts stand for."""
        return -self.learner.penalty(params[self.name])

    def n_parameters(self, free: Masks) -> int:
        """One fewer than the free entries of each row."""
        return self.learner.n_parameters

    def flatten(self, params: ParameterDict) -> Floats:
        """The square roots of the free probabilities."""
        return self.learner.flatten(params[self.name])

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict:
        """Square and normalise, which is always valid."""
        return {self.name: self.learner.unflatten(vector, like[self.name])}


def _find_symbols(table: TrainingTable, column: int, name: str) -> Floats:
    """The column's distinct cells, or 0, 1, ... if given probabilities cover them all."""
    cells = table.rows[:, column]
    symbols = np.unique(cells[~np.isnan(cells)])
    n_given = np.shape(table.given.get(name, []))[-1]
    numbers = np.arange(n_given, dtype=np.float64)
    if n_given and not table.holds_labels[column] and np.isin(symbols, numbers).all():
        return numbers  # the given values may cover symbols that did not occur
    if table.numbered:
        raise ValueError(
            f"The model's symbols are 0 to {n_given - 1}, but column {table.names[column]!r} "
            "holds others. Encode it so, or pass the parameters as init, by sorted symbol."
        )
    return symbols


@inplace_kernel
def _encode_symbols(symbols: Floats, rows: Floats, column: int, codes: Integers) -> None:
    """Fill ``codes``: directly if the symbols are consecutive, and otherwise by binary search."""
    n_symbols = len(symbols)
    first = symbols[0]
    for t in range(len(rows)):
        cell = rows[t, unsigned(column)]
        offset = cell - first
        code = int(offset) if 0 <= offset < n_symbols else 0
        if symbols[unsigned(code)] != cell:
            code = 0
            stop = n_symbols
            while stop - code > 1:
                middle = (code + stop) // 2
                if symbols[middle] <= cell:
                    code = middle
                else:
                    stop = middle
            if symbols[code] != cell:
                code = n_symbols + 1 if np.isnan(cell) else n_symbols
        codes[t] = code


@inplace_kernel
def _has_fractions(rows: Floats, column: int) -> bool:
    """Whether any observed cell of the column is not a whole number."""
    found = False
    for t in range(len(rows)):
        found |= np.floor(rows[t, unsigned(column)]) < rows[t, unsigned(column)]
    return found


@inplace_kernel
def _count_symbols(codes: Integers, responsibilities: Floats, counts: Floats) -> None:
    """Add each step's responsibilities to its code's row of ``counts``."""
    for t in range(len(codes)):
        code = unsigned(codes[t])
        for k in range(responsibilities.shape[1]):
            counts[code, k] += responsibilities[t, k]
