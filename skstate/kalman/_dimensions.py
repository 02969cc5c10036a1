"""The sizes of a pairwise model, and the equations and named parameters that follow from them.

The *pair* form is one equation for (hidden, observed). The *state-space* form is the same family
written as two, with independent noises: the hidden state given the past, then the observation given
the past and that state. The paper's sub-models are zeros in the second form.

In either form, every equation is a linear regression among the entries of one vector,

    v = (s[t - 1], u[t], 1, z[t])

in the symbols of `_system`. The initial distribution is one too, on the constant alone. So one
M step serves them all, from the second moments of v.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.checks import check_covariance
from .._core.fixed_parameters import check_names
from .._saving.records import saved
from .._typing import Floats, Integers

#: The blocks that each structure fixes at zero.
STRUCTURES = {
    "pairwise": (),
    "independent_noise": ("observation_feedback",),
    "correlated_noise": ("feedback",),
    "classic": ("feedback", "observation_lag", "observation_feedback"),
}
#: A model needs those of these that its form has; its other blocks are zero unless given.
REQUIRED = (
    "transition",
    "observation",
    "noise_cov",
    "transition_cov",
    "observation_cov",
    "initial_mean",
    "initial_cov",
)
#: The names that only the pair form has.
PAIR_ONLY = ("noise_cov", "offset", "control")


class EquationLayout(NamedTuple):
    """Where in v one equation acts, and what its parameters are called."""

    #: The entries of v that it predicts.
    targets: Integers
    #: The entries of v that each block of weights multiplies: the main matrix first, offset last.
    blocks: dict[str, Integers | int]
    covariance_name: str

    @property
    def offset_name(self) -> str:
        """The name of the block that multiplies the constant."""
        return list(self.blocks)[-1]


@saved("kalman.dimensions")
@dataclass(frozen=True)
class Dimensions:
    """The sizes of a model, and the form in which it is written."""

    n_hidden: int
    n_observed: int
    n_controls: int
    n_lags: int
    #: Whether the parameters are those of the pair form, and not the state-space form.
    pair_form: bool
    #: Whether the initial distribution is of the hidden state alone, and not of the pair.
    initial_hidden_only: bool

    @property
    def pair_dim(self) -> int:
        """The number of cells of z."""
        return self.n_hidden + self.n_observed

    @property
    def state_dim(self) -> int:
        """The number of cells of s."""
        return self.n_hidden + self.n_observed * self.n_lags

    @property
    def constant_index(self) -> int:
        """The index of the 1 in v."""
        return self.state_dim + self.n_controls

    @property
    def pair_slice(self) -> slice:
        """Where z[t] is in v."""
        return slice(self.constant_index + 1, None)

    @property
    def state_cells(self) -> Integers:
        """For each cell of the state, the cell of the pair that it is or was."""
        observed = np.arange(self.n_hidden, self.pair_dim)
        return np.concatenate([np.arange(self.n_hidden), np.tile(observed, self.n_lags)])

    def arrange_as_v(self, pair: Floats, controls: Floats, constant: float) -> Floats:
        """A vector like v, from a value for each cell of the pair and for each control."""
        return np.concatenate([pair[self.state_cells], controls, [constant], pair])

    @cached_property
    def equations(self) -> list[EquationLayout]:
        """The one or two equations of a step, and then the initial distribution."""
        constant = self.constant_index
        state = np.arange(self.state_dim)
        controls = np.arange(self.state_dim, constant)
        pair = constant + 1 + np.arange(self.pair_dim)
        previous_hidden, lags = np.split(state, [self.n_hidden])
        hidden, observed = np.split(pair, [self.n_hidden])

        initial_targets = hidden if self.initial_hidden_only else pair
        initial = EquationLayout(initial_targets, {"initial_mean": constant}, "initial_cov")
        if self.pair_form:
            joint = EquationLayout(
                pair, {"transition": state, "control": controls, "offset": constant}, "noise_cov"
            )
            return [joint, initial]
        transition_blocks: dict[str, Integers | int] = {
            "transition": previous_hidden,
            "feedback": lags,
            "transition_control": controls,
            "transition_offset": constant,
        }
        observation_blocks: dict[str, Integers | int] = {
            "observation": hidden,
            "observation_lag": previous_hidden,
            "observation_feedback": lags,
            "observation_control": controls,
            "observation_offset": constant,
        }
        return [
            EquationLayout(hidden, transition_blocks, "transition_cov"),
            EquationLayout(observed, observation_blocks, "observation_cov"),
            initial,
        ]

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, without a time axis."""
        shapes: dict[str, tuple[int, ...]] = {}
        for layout in self.equations:
            n_targets = len(layout.targets)
            for name, indexes in layout.blocks.items():
                shapes[name] = (n_targets, *np.shape(indexes))
            shapes[layout.covariance_name] = (n_targets, n_targets)
        return shapes

    def check(self, given: Mapping[str, Floats]) -> dict[str, Floats]:
        """The given values in their proper shapes, or a ValueError."""
        check_names("init", given, self.shapes)
        values = {name: self._check_value(name, value) for name, value in given.items()}
        lengths = {
            name: len(value) for name, value in values.items() if value.shape != self.shapes[name]
        }
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The time-varying parameters cover different numbers of steps: {lengths}."
            )
        return values

    def _check_value(self, name: str, value: Floats) -> Floats:
        """A number may stand for a single entry, and a vector for a single row or column."""
        shape = self.shapes[name]
        if value.size == np.prod(shape) and value.ndim < len(shape) and 1 in shape:
            value = value.reshape(shape)
        may_vary = not name.startswith("initial")
        varies = may_vary and value.shape[1:] == shape and len(value) > 0
        if value.shape != shape and not varies:
            alternative = ", or one such for each step" if may_vary else ""
            raise ValueError(
                f"{name} must have shape {shape}{alternative}; got "
                f"{value.shape}. The model has {self.n_hidden} hidden variables, "
                f"{self.n_observed} observed, {self.n_controls} control_columns and "
                f"n_lags={self.n_lags}."
            )
        if name.endswith("_cov"):
            check_covariance(name, value)
        return value[0] if value.shape == (1, *shape) else value
