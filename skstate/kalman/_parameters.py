"""The named parameters of a pairwise model, and their reduction to a `System`.

The forms, and the vector v, are those of `_dimensions`. The state-space form becomes one equation
for the pair by substituting the hidden state's equation into the observation's. With H the
observation matrix, the square roots Q of the transition's noise and R of the observation's then
make that of the pair's without being squared:

    [Q   Q @ H.T]
    [0   R      ]
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._saving.records import saved
from .._typing import Floats
from ._dimensions import Dimensions, EquationLayout
from ._system import System, square_root, triangular_noise


class _StepEquation(NamedTuple):
    """One equation of a step, without its weights on z[t]."""

    #: (n_times, n_targets, state_dim + n_controls + 1): on (s[t - 1], u[t], 1).
    weights: Floats
    #: (n_times, n_targets, n_targets)
    noise_sqrt: Floats


@saved("kalman.parameters")
@dataclass(frozen=True)
class KalmanParameters:
    """A value for every name in ``dimensions.shapes``, with a leading axis if it varies in time."""

    dimensions: Dimensions
    values: dict[str, Floats]

    @classmethod
    def from_given(cls, dimensions: Dimensions, given: Mapping[str, Floats]) -> "KalmanParameters":
        """The given values, with zeros for the others."""
        shapes = dimensions.shapes
        return cls(dimensions, {name: given.get(name, np.zeros(shapes[name])) for name in shapes})

    def with_values(self, values: dict[str, Floats]) -> "KalmanParameters":
        """A copy in which these values replace those of the same names."""
        return KalmanParameters(self.dimensions, self.values | values)

    def stack(self, name: str) -> Floats:
        """The value with its time axis, of length 1 if it is constant."""
        value = np.ascontiguousarray(self.values[name])  # so that rounding ignores the layout
        return value[None] if value.shape == self.dimensions.shapes[name] else value

    def weights(self, layout: EquationLayout) -> Floats:
        """An equation's blocks as weights on all of v, of shape (n_times, n_targets, len(v))."""
        n_times = max(len(self.stack(name)) for name in layout.blocks)
        n_variables = self.dimensions.constant_index + 1 + self.dimensions.pair_dim
        weights = np.zeros((n_times, len(layout.targets), n_variables))
        for name, indexes in layout.blocks.items():
            weights[:, :, indexes] = self.stack(name)
        return weights

    def shifted(self, shift: Floats) -> "KalmanParameters":
        """The same constant model for data to whose (pair, controls) ``shift`` has been added."""
        pair_shift, control_shift = np.split(shift, [self.dimensions.pair_dim])
        v_shift = self.dimensions.arrange_as_v(pair_shift, control_shift, constant=0)
        offsets = {}
        for layout in self.dimensions.equations:
            name = layout.offset_name
            predicted_shift = self.weights(layout)[0] @ v_shift
            offsets[name] = self.values[name] + v_shift[layout.targets] - predicted_shift
        return self.with_values(offsets)

    def to_system(self) -> System:
        """The model as the kernels take it."""
        dimensions = self.dimensions
        state_dim = dimensions.state_dim
        equations = [self._step_equation(layout) for layout in dimensions.equations[:-1]]
        weights, noise_sqrt = self._pair_equation(equations)
        weights = weights.transpose(0, 2, 1)
        initial_mean, initial_sqrt, initial_control = self._initial_pair(equations)
        pair_to_state = _initial_state_map(dimensions)
        return System(
            n_hidden=dimensions.n_hidden,
            transition=_collapse_if_constant(weights[:, :state_dim]),
            offset=_collapse_if_constant(weights[:, -1]),
            control=_collapse_if_constant(weights[:, state_dim:-1]),
            noise_sqrt=_collapse_if_constant(triangular_noise(noise_sqrt, dimensions.n_hidden)),
            initial_mean=initial_mean @ pair_to_state,
            initial_control=initial_control,
            initial_sqrt=initial_sqrt @ pair_to_state,
            horizon=max(len(weights), len(noise_sqrt)),
        )

    def _step_equation(self, layout: EquationLayout) -> _StepEquation:
        """Gather an equation's named blocks, and factor its covariance."""
        weights = self.weights(layout)[:, :, : self.dimensions.constant_index + 1]
        return _StepEquation(weights, square_root(self.stack(layout.covariance_name)))

    def _pair_equation(self, equations: list[_StepEquation]) -> _StepEquation:
        """The one equation for the pair that those of either form amount to."""
        if self.dimensions.pair_form:
            return equations[0]
        hidden, observed = equations
        observation = self.stack("observation")
        substituted = observation @ hidden.weights + observed.weights
        return _StepEquation(
            weights=_concatenate_stacks([hidden.weights, substituted], axis=1),
            noise_sqrt=_pair_sqrt(hidden.noise_sqrt, observation, observed.noise_sqrt),
        )

    def _initial_pair(self, equations: list[_StepEquation]) -> tuple[Floats, Floats, Floats]:
        """The mean of z[0], the square root of its covariance, and the controls' weights in it."""
        dimensions = self.dimensions
        mean = self.values["initial_mean"]
        covariance_sqrt = square_root(self.stack("initial_cov"))
        control = np.zeros((dimensions.n_controls, dimensions.pair_dim))
        if dimensions.initial_hidden_only:  # the first observation follows its usual equation
            observation = self.stack("observation")[:1]
            weights = equations[1].weights[0]
            observation_sqrt = equations[1].noise_sqrt[:1]
            mean = np.concatenate([mean, observation[0] @ mean + weights[:, -1]])
            covariance_sqrt = _pair_sqrt(covariance_sqrt, observation, observation_sqrt)
            control[:, dimensions.n_hidden :] = weights[:, dimensions.state_dim : -1].T
        return mean, covariance_sqrt[0], control


def _initial_state_map(dimensions: Dimensions) -> Floats:
    """The matrix from z[0] to s[0].

    Observations before the first row equal the first, or are zero if the initial distribution is of
    the hidden state alone.
    """
    identity = np.eye(dimensions.pair_dim)
    lags = np.tile(identity[:, dimensions.n_hidden :], dimensions.n_lags - 1)
    if dimensions.initial_hidden_only:
        lags = np.zeros_like(lags)
    return np.hstack([identity, lags])


def _concatenate_stacks(stacks: list[Floats], axis: int) -> Floats:
    """Join stacks of matrices, repeating the constant ones along the time axis of the others."""
    n_times = max(map(len, stacks))
    repeated = [np.broadcast_to(stack, (n_times, *stack.shape[1:])) for stack in stacks]
    return np.concatenate(repeated, axis)


def _pair_sqrt(hidden_sqrt: Floats, observation: Floats, observed_sqrt: Floats) -> Floats:
    """The module's block matrix, from stacks of Q, H and R."""
    top = _concatenate_stacks([hidden_sqrt, hidden_sqrt @ observation.transpose(0, 2, 1)], axis=2)
    bottom = np.pad(observed_sqrt, [(0, 0), (0, 0), (hidden_sqrt.shape[2], 0)])
    return _concatenate_stacks([top, bottom], axis=1)


def _collapse_if_constant(stack: Floats) -> Floats:
    """A contiguous stack, cut to its first entry if all are equal."""
    return np.ascontiguousarray(stack[:1] if (stack == stack[0]).all() else stack)
