"""The named parameters of a pairwise model, in its two forms.

The *pair* form is one equation for (hidden, observed). The *state-space* form is the same family
written as two, with independent noises: the hidden state given the past, then the observation given
the past and that state. The paper's sub-models are zeros in the second form.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.checks import check_covariance
from .._core.em_estimator import check_names
from .._typing import Floats, Integers
from ._system import System, square_root, staircase

#: The blocks that each structure holds at zero.
STRUCTURES = {
    "pairwise": (),
    "independent_noise": ("observation_feedback",),
    "correlated_noise": ("feedback",),
    "classic": ("feedback", "observation_lag", "observation_feedback"),
}
#: A model needs these; its other blocks are zero unless given.
REQUIRED = (
    "transition",
    "observation",
    "noise_cov",
    "transition_cov",
    "observation_cov",
    "initial_mean",
    "initial_cov",
)
PAIR_ONLY = ("noise_cov", "offset", "control")


class Line(NamedTuple):
    """An equation on v = (earlier state, controls, 1, pair): its blocks and where they act."""

    targets: Integers
    blocks: dict[str, Integers | int]
    covariance: str


@dataclass(frozen=True)
class Form:
    """The sizes of a model. With ``hidden_start`` the initial law is of the hidden state alone."""

    n_hidden: int
    n_observed: int
    n_controls: int
    n_lags: int
    paired: bool
    hidden_start: bool

    @property
    def n_pair(self) -> int:
        return self.n_hidden + self.n_observed

    @property
    def n_state(self) -> int:
        return self.n_hidden + self.n_observed * self.n_lags

    @property
    def constant(self) -> int:
        return self.n_state + self.n_controls

    @property
    def state_cells(self) -> Integers:
        """For each cell of the state, the cell of the pair that it is or was."""
        observed = np.arange(self.n_hidden, self.n_pair)
        return np.concatenate([np.arange(self.n_hidden), np.tile(observed, self.n_lags)])

    @cached_property
    def lines(self) -> list[Line]:
        """The equations, the initial law last."""
        state, controls = np.arange(self.n_state), np.arange(self.n_state, self.constant)
        pair, one = self.constant + 1 + np.arange(self.n_pair), self.constant
        (earlier, lags), (hidden, observed) = (np.split(v, [self.n_hidden]) for v in (state, pair))
        initial = Line(hidden if self.hidden_start else pair, {"initial_mean": one}, "initial_cov")
        if self.paired:
            return [
                Line(pair, {"transition": state, "control": controls, "offset": one}, "noise_cov"),
                initial,
            ]
        moves: dict[str, Integers | int] = {
            "transition": earlier,
            "feedback": lags,
            "transition_control": controls,
            "transition_offset": one,
        }
        shows: dict[str, Integers | int] = {
            "observation": hidden,
            "observation_lag": earlier,
            "observation_feedback": lags,
            "observation_control": controls,
            "observation_offset": one,
        }
        return [
            Line(hidden, moves, "transition_cov"),
            Line(observed, shows, "observation_cov"),
            initial,
        ]

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {}
        for targets, blocks, covariance in self.lines:
            shapes |= {name: (len(targets), *np.shape(at)) for name, at in blocks.items()}
            shapes[covariance] = (len(targets), len(targets))
        return shapes

    def check(self, given: Mapping[str, Floats]) -> dict[str, Floats]:
        """Given values in their proper shapes. A number stands for a single entry."""
        check_names("init", given, self.shapes)
        values = {}
        for name, value in given.items():
            shape, varies = self.shapes[name], not name.startswith("initial")
            if value.size == np.prod(shape) and value.ndim < len(shape) and 1 in shape:
                value = value.reshape(shape)
            if value.shape != shape and not (varies and value.shape[1:] == shape and len(value)):
                raise ValueError(
                    f"{name} must have shape {shape}{', or one such for each step' * varies}; got "
                    f"{value.shape}. The model has {self.n_hidden} hidden variables, "
                    f"{self.n_observed} observed, {self.n_controls} control_columns and "
                    f"n_lags={self.n_lags}."
                )
            if name.endswith("_cov"):
                check_covariance(name, value)
            values[name] = value[0] if value.shape == (1, *shape) else value
        lengths = {name: len(v) for name, v in values.items() if v.shape != self.shapes[name]}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The time-varying parameters cover different numbers of steps: {lengths}."
            )
        return values


@dataclass(frozen=True)
class Parameters:
    """A value for every name in ``form.shapes``, with a leading axis if it varies in time."""

    form: Form
    values: dict[str, Floats]

    @classmethod
    def complete(cls, form: Form, given: Mapping[str, Floats]) -> "Parameters":
        return cls(form, {n: given.get(n, np.zeros(shape)) for n, shape in form.shapes.items()})

    def stack(self, name: str) -> Floats:
        """The value with its time axis, of length 1 if it is constant."""
        value = np.ascontiguousarray(self.values[name])  # so that rounding ignores the layout
        return value[None] if value.shape == self.form.shapes[name] else value

    def weights(self, line: Line) -> Floats:
        """The equation's blocks side by side, as weights on all of v."""
        n_steps = max(len(self.stack(name)) for name in line.blocks)
        weights = np.zeros((n_steps, len(line.targets), self.form.constant + 1 + self.form.n_pair))
        for name, at in line.blocks.items():
            weights[:, :, at] = self.stack(name)
        return weights

    def shifted(self, pair: Floats, controls: Floats) -> "Parameters":
        """The same constant model for data to which these amounts have been added."""
        form, values = self.form, dict(self.values)
        shift = np.concatenate([pair[form.state_cells], controls, [0], pair])
        for line in form.lines:
            *_, offset = line.blocks
            values[offset] = values[offset] + shift[line.targets] - self.weights(line)[0] @ shift
        return Parameters(form, values)

    def system(self) -> System:
        form, m, known = self.form, self.form.n_hidden, self.form.constant + 1
        weights = [self.weights(line)[:, :, :known] for line in form.lines[:-1]]
        roots = [square_root(self.stack(line.covariance)) for line in form.lines]
        mean, initial_root = self.values["initial_mean"], roots[-1][0]
        initial_control = np.zeros((form.n_controls, form.n_pair))
        if form.paired:
            pair, root = weights[0], roots[0]
        else:
            shown = self.stack("observation")
            if form.hidden_start:
                first = weights[1][0]
                mean = np.concatenate([mean, shown[0] @ mean + first[:, -1]])
                initial_root = _joint_root(roots[-1], shown[:1], roots[1][:1])[0]
                initial_control[:, m:] = first[:, form.n_state : -1].T
            pair = _join([weights[0], shown @ weights[0] + weights[1]], axis=1)
            root = _joint_root(roots[0], shown, roots[1])
        # Observations before the first row are zero, or else equal to the first.
        lags = np.tile(np.eye(form.n_pair)[:, m:], form.n_lags - 1) * (not form.hidden_start)
        widen = np.hstack([np.eye(form.n_pair), lags])
        pair = pair.transpose(0, 2, 1)
        return System(
            m,
            _squeeze(pair[:, : form.n_state]),
            _squeeze(pair[:, -1]),
            _squeeze(pair[:, form.n_state : -1]),
            _squeeze(staircase(root, m)),
            mean @ widen,
            initial_control,
            initial_root @ widen,
            max(len(pair), len(root)),
        )


def _join(stacks: list[Floats], axis: int) -> Floats:
    n_steps = max(map(len, stacks))
    return np.concatenate([np.broadcast_to(s, (n_steps, *s.shape[1:])) for s in stacks], axis)


def _joint_root(hidden: Floats, observation: Floats, observed: Floats) -> Floats:
    moved = _join([hidden, hidden @ observation.transpose(0, 2, 1)], axis=2)
    return _join([moved, np.pad(observed, [(0, 0), (0, 0), (hidden.shape[2], 0)])], axis=1)


def _squeeze(stack: Floats) -> Floats:
    return np.ascontiguousarray(stack[:1] if (stack == stack[0]).all() else stack)
