"""The adapter from the public protocol to the interface that the model calls."""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._saving.records import saved
from ..._typing import Booleans, Floats, Integers
from .bound import BoundEmission, standard_features
from .named import NamedEmission
from .protocol import Emission, Masks, ParameterDict, Shapes

#: Added to the responsibilities of a start, so that a state without rows starts from all of them.
MIN_RESPONSIBILITY = 1e-12


class ObservedRows(NamedTuple):
    """An emission's columns at the steps where it observes something."""

    #: (n_rows, n_features), read-only.
    X: Floats
    #: (n_steps,), true at those steps.
    observed: Booleans

    @classmethod
    def select(cls, rows: Floats, columns: Integers) -> Self:
        """Copy them out of the model's rows."""
        cells = rows.take(columns, axis=1)
        observed = np.asarray(~np.isnan(cells).all(axis=1))
        X = cells[observed]
        X.flags.writeable = False
        return cls(X, observed)


@saved("hmm.adapter")
@dataclass(frozen=True)
class EmissionAdapter(BoundEmission):
    """Gives a plain `Emission` its own columns and parameters, and checks all that it returns."""

    emission: Emission
    columns: Integers
    n_states: int
    shapes: Shapes

    verify_m_step: ClassVar[bool] = True

    @classmethod
    def wrap(cls, emission: Emission, columns: Integers, rows: Floats, n_states: int) -> Self:
        """Bind a copy of the emission, prepared on the training rows."""
        name = type(emission).__name__
        prepared = deepcopy(emission).prepare(ObservedRows.select(rows, columns).X)
        if not isinstance(prepared, Emission):
            raise ValueError(f"{name}.prepare returned {prepared!r}. Return self.")
        shapes = prepared.param_shapes(n_states, len(columns))
        if not isinstance(shapes, Mapping) or not all(
            isinstance(shape, tuple) and shape[:1] == (n_states,) for shape in shapes.values()
        ):
            raise ValueError(
                f"{name}.param_shapes must return a dict of tuples that start with n_states, "
                f"{n_states}; got {shapes!r}. Repeat a shared parameter for each state."
            )
        return cls(prepared, columns, n_states, dict(shapes))

    def param_shapes(self, n_states: int, n_features: int) -> Shapes:
        """The shapes that `wrap` checked."""
        return self.shapes

    def validate_param(self, name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
        """As the default, but a parameter may have any number of axes."""
        if (*value.shape, 1) == shape:
            value = value[..., None]
        if value.ndim == 0:
            value = np.full(shape, value)
        if value.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, by state; got {value.shape}.")
        self.emission.check_param(name, value)
        return value

    def encode(self, rows: Floats) -> ObservedRows:
        """Leave out the steps where all its cells are missing."""
        data = ObservedRows.select(rows, self.columns)
        if isinstance(self.emission, NamedEmission):
            self.emission.check_cells(data.X)
        return data

    def clustering_features(self, rows: Floats, data: ObservedRows) -> Floats:
        """A named emission may have a scale of its own."""
        if isinstance(self.emission, NamedEmission):
            return standard_features(self.emission.clustering_values(rows[:, self.columns]))
        return super().clustering_features(rows, data)

    def log_likelihood(self, params: ParameterDict, data: ObservedRows) -> Floats:
        """The emission's log-likelihoods, and 0 at the steps where it observes nothing."""
        log_likelihoods = np.zeros((len(data.observed), self.n_states))
        if not len(data.X):
            return log_likelihoods
        result = self.emission.log_likelihood(self._own(params), data.X)
        result = self._as_array(
            "log_likelihood", result, (len(data.X), self.n_states), "(n_rows, n_states)"
        )
        if not result.max() < np.inf:
            row, state = np.argwhere(~(result < np.inf))[0]
            if np.isnan(data.X[row]).any():
                cure = "Leave missing cells out of the density, as numpy.nansum does."
            else:
                cure = (
                    "Return -inf for an impossible row, and keep the parameters valid in m_step, "
                    "as with a floor on a scale."
                )
            raise ValueError(
                f"{self._name}.log_likelihood returned {result[row, state]} for the row "
                f"{data.X[row].tolist()} in state {state}. {cure}"
            )
        log_likelihoods[data.observed] = result
        return log_likelihoods

    def sufficient_statistics(
        self, params: ParameterDict, data: ObservedRows, responsibilities: Floats
    ) -> dict[str, Floats]:
        """The emission's statistics, under names that no other emission can have."""
        statistics = self.emission.sufficient_statistics(
            self._own(params), data.X, responsibilities[data.observed]
        )
        if not isinstance(statistics, Mapping):
            raise ValueError(
                f"{self._name}.sufficient_statistics must return a dict of arrays; got "
                f"{type(statistics).__name__}."
            )
        return {
            self._prefix + name: np.asarray(value, dtype=np.float64)
            for name, value in statistics.items()
        }

    def m_step(
        self, params: ParameterDict, statistics: dict[str, Floats], free: Masks
    ) -> ParameterDict:
        """The emission's M step, except for fixed entries and for states without an estimate."""
        own_statistics = {
            name.removeprefix(self._prefix): value
            for name, value in statistics.items()
            if name.startswith(self._prefix)
        }
        with np.errstate(divide="ignore", invalid="ignore"):  # 0 / 0 for a state without rows
            result = self.emission.m_step(self._own(params), own_statistics, self._own(free))
        updated = {
            name: np.where(free[name], value, params[name])
            for name, value in self._as_params("m_step", result).items()
        }
        failed = np.zeros(self.n_states, dtype=bool)
        for value in updated.values():
            failed |= ~np.isfinite(value.reshape(self.n_states, -1)).all(axis=1)
        if failed.all():
            raise ValueError(
                f"{self._name}.m_step returned NaN or infinity for every state. Check that "
                "sufficient_statistics leaves missing cells out of its sums."
            )
        for name, value in updated.items():
            value[failed] = params[name][failed]
        return updated

    def starting_params(
        self,
        given: ParameterDict,
        data: ObservedRows,
        responsibilities: Floats,
        free: Masks,
        rng: np.random.Generator,
    ) -> ParameterDict:
        """The emission's `initial_params`, with given values where they are fixed or needed."""
        weights = responsibilities[data.observed] + MIN_RESPONSIBILITY
        with np.errstate(divide="ignore", invalid="ignore"):
            result = self.emission.initial_params(data.X, weights, rng)
        params = self._as_params("initial_params or m_step", result)
        for name, value in params.items():
            if name in given:
                params[name] = np.where(free[name] & np.isfinite(value), value, given[name])
            elif not np.isfinite(value).all():
                raise ValueError(
                    f"{self._name} starts with NaN or infinity in {name!r}. If its "
                    "sufficient_statistics or m_step reads the current parameters, define "
                    "initial_params. Otherwise check that they leave missing cells out."
                )
        return params

    def log_prior(self, params: ParameterDict) -> float:
        """The emission's log prior."""
        return float(self.emission.log_prior(self._own(params)))

    def n_parameters(self, free: Masks) -> int:
        """The emission's degrees of freedom."""
        return int(self.emission.n_parameters(self._own(free)))

    def flatten(self, params: ParameterDict) -> Floats:
        """The raw parameters, by which EM can tell whether they still move."""
        return np.concatenate([np.empty(0), *(params[name].ravel() for name in self.shapes)])

    def unflatten(self, vector: Floats, like: ParameterDict) -> ParameterDict:
        """Opt out of SQUAREM, which could break unknown constraints, and keep the plain step."""
        return self._own(like)

    def moments(self, params: ParameterDict) -> tuple[Floats, Floats]:
        """The emission's means and variances."""
        means, variances = self.emission.moments(self._own(params))
        shape = (self.n_states, len(self.columns))
        return (
            self._as_array("moments", means, shape, "(n_states, n_features)"),
            self._as_array("moments", variances, shape, "(n_states, n_features)"),
        )

    def mixture_moments(
        self, params: ParameterDict, probabilities: Floats
    ) -> tuple[Floats, Floats]:
        """Angles have their own."""
        own = None
        if isinstance(self.emission, NamedEmission):
            own = self.emission.mixture_moments(self._own(params), probabilities)
        return own or super().mixture_moments(params, probabilities)

    def cdf(self, params: ParameterDict, X: Floats) -> Floats:
        """The emission's distribution functions."""
        shape = (len(X), self.n_states, len(self.columns))
        result = self.emission.cdf(self._own(params), X)
        return self._as_array("cdf", result, shape, "(n_rows, n_states, n_features)")

    def sample(self, params: ParameterDict, states: Integers, rng: np.random.Generator) -> Floats:
        """The emission's draws."""
        draws = self.emission.sample(self._own(params), states.copy(), rng)
        shape = (len(states), len(self.columns))
        return self._as_array("sample", draws, shape, "(len(states), n_features)")

    def step_cost(self, n_states: int) -> float:
        """An assumed cost, of a few NumPy passes over every cell for every state."""
        return 20 * n_states * len(self.columns)

    def sort_keys(self, params: ParameterDict) -> Floats:
        """The means, if there are any and they differ; otherwise the first parameter."""
        with suppress(NotImplementedError):
            means = np.nan_to_num(self.moments(params)[0])
            if (means != means[0]).any():
                return means
        keys = np.zeros((self.n_states, len(self.columns)))
        if self.shapes:
            first = params[next(iter(self.shapes))]
            keys[:, 0] = first.reshape(self.n_states, -1)[:, 0]
        return keys

    def can_reorder(self, params: ParameterDict, data: ObservedRows, order: Integers) -> bool:
        """Try it, since an emission may give a state a role that its parameters do not carry."""
        expected = self.log_likelihood(params, data)[:, order]
        reordered = {name: params[name][order] for name in self.shapes}
        try:
            with np.errstate(all="ignore"):
                return np.allclose(self.log_likelihood(reordered, data), expected)
        except ValueError:  # one state's parameters are invalid for another
            return False

    @property
    def _name(self) -> str:
        """The emission's class, for messages."""
        return type(self.emission).__name__

    @property
    def _prefix(self) -> str:
        """What sets its statistics apart in the model's dict."""
        return f"column {self.columns[0]}: "

    def _own(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Copies of the emission's own items, which it may then change without harm."""
        return {name: arrays[name].copy() for name in self.shapes}

    def _as_array(self, method: str, result: Any, shape: tuple[int, ...], axes: str) -> Floats:
        """What a method returned, as floats, if it has the shape whose ``axes`` are named."""
        if np.shape(result) != shape:
            raise ValueError(
                f"{self._name}.{method} must return shape {axes}, here {shape}; got "
                f"{np.shape(result)}."
            )
        return np.asarray(result, dtype=np.float64)

    def _as_params(self, method: str, result: Any) -> ParameterDict:
        """What a method returned, if it has exactly the emission's parameters."""
        if not isinstance(result, Mapping) or set(result) != set(self.shapes):
            found = list(result) if isinstance(result, Mapping) else type(result).__name__
            raise ValueError(
                f"{self._name}.{method} must return a dict of {list(self.shapes)}, as "
                f"param_shapes names them; got {found}."
            )
        return {
            name: self._as_array(method, result[name], shape, f"param_shapes(...)[{name!r}]")
            for name, shape in self.shapes.items()
        }
