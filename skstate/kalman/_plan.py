"""From the constructor's arguments and the data's sizes to a model and what is learnt of it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.checks import is_among
from .._core.em_estimator import fixed_masks, fixed_names
from .._core.limits import MAX_STATE_SIZE, check_size
from .._typing import Booleans, Floats
from ._parameters import PAIR_ONLY, REQUIRED, STRUCTURES, Form, Parameters


@dataclass(frozen=True)
class Plan:
    """``given`` are starting or held values, and ``free`` marks the entries that are learnt."""

    form: Form
    structure: str
    given: dict[str, Floats]
    free: dict[str, Booleans]
    #: Held values that the caller did not give, where they are not zero.
    implied: dict[str, Floats] = field(default_factory=dict)
    #: Whether each hidden variable is one observed column without its noise.
    denoises: bool = False

    def parameters(self) -> Parameters:
        return Parameters.complete(self.form, self.implied | self.given)

    def ignoring(self, unseen: Booleans) -> "Plan":
        """Nothing is learnt of those observed columns: each is white noise that affects nothing."""
        form, cells = (
            self.form,
            np.r_[unseen if self.denoises else np.zeros(self.form.n_hidden, bool), unseen],
        )
        blind = np.r_[
            cells, np.tile(unseen, form.n_lags - 1), np.zeros(form.n_controls + 1, bool), cells
        ]
        free, implied = dict(self.free), {}
        for targets, blocks, covariance in form.lines:
            for name, at in blocks.items():
                free[name] = free[name] & ~np.logical_or.outer(blind[targets], blind[at])
            free[covariance] = free[covariance] & ~np.logical_or.outer(
                blind[targets], blind[targets]
            )
            implied[covariance] = np.diag(blind[targets] * 1.0)
        return replace(self, free=free, implied=implied)

    @property
    def learns(self) -> bool:
        return self.n_parameters > 0

    @property
    def n_parameters(self) -> int:
        masks = (
            np.tril(mask) if name.endswith("_cov") else mask for name, mask in self.free.items()
        )
        return int(sum(mask.sum() for mask in masks))


def make_plan(
    given: dict[str, Floats],
    fixed: Any,
    structure: str,
    n_components: int | None,
    n_lags: int,
    sizes: tuple[int, int, int],
) -> Plan:
    """``sizes`` are the numbers of columns of y, of observations and of controls."""
    n_labelled, n_observed, n_controls = sizes
    named = fixed_names(fixed)
    paired = any(name in given or name in named for name in PAIR_ONLY)
    n_hidden = n_components or _size_of_state(given, n_observed * paired) or n_labelled
    if (
        n_hidden
        and "transition" in given
        and not set(given) - {"transition", "initial_mean", "initial_cov"}
    ):
        rows = np.atleast_2d(given["transition"]).shape[-2]
        if rows > n_observed and rows - n_observed == (n_components or n_labelled):
            n_hidden, paired = rows - n_observed, True
    if n_hidden < n_labelled:
        raise ValueError(
            f"y has {n_labelled} columns, but the model has only {n_hidden} hidden variables. "
            "Raise n_components, or leave it as None."
        )
    denoises = not n_hidden
    if denoises:
        if paired or structure not in ("pairwise", "classic"):
            raise ValueError(
                f"Without y, nothing says what the hidden state of structure={structure!r} is. "
                "Set n_components."
            )
        n_hidden, structure = n_observed, "classic"
        # The state is each column without its own sensor's noise.
        given = {"observation": np.eye(n_observed)} | given
        own_noise = (
            {}
            if "observation_cov" in given
            else {"observation_cov": ~np.eye(n_observed, dtype=bool)}
        )
        fixed = fixed if is_among(fixed, ("all",)) else {"observation": True} | own_noise | named
    initial = next(
        (np.atleast_1d(given[n]) for n in ("initial_mean", "initial_cov") if n in given), None
    )
    hidden_start = not paired and (
        structure == "classic" if initial is None else len(initial) == n_hidden
    )
    check_size(
        "The size of the state with the rows that feed it",
        n_hidden + n_observed * n_lags,
        MAX_STATE_SIZE,
        "Lower n_components or n_lags, or use fewer columns.",
    )
    form = Form(n_hidden, n_observed, n_controls, n_lags, paired, hidden_start)
    given = form.check(given)
    plan = Plan(
        form, structure, given, _free_entries(form, structure, given, fixed), denoises=denoises
    )
    if paired and structure != "pairwise" and plan.learns:
        raise ValueError(
            f"structure={structure!r} is a constraint on the state-space parameters, but init or "
            "fixed names those of the pair. Use structure='pairwise', or the state-space names."
        )
    return plan


def _size_of_state(given: dict[str, Floats], n_observed: int) -> int:
    """The number of hidden variables that the given values imply; 0 if they imply none."""
    for name, axis in [
        ("transition", -2),
        ("noise_cov", -1),
        ("transition_cov", -1),
        ("observation", -1),
    ]:
        if name in given:
            return max(np.atleast_2d(given[name]).shape[axis] - n_observed, 1)
    return 0


def _free_entries(
    form: Form, structure: str, given: dict[str, Floats], fixed: Any
) -> dict[str, Booleans]:
    held = fixed_masks(fixed, form.shapes)
    for name, mask in held.items():
        if name.endswith("_cov"):
            mask |= mask.T
        essential = mask.diagonal().any() if name.endswith("_cov") else mask.all()
        if name in REQUIRED and essential and name not in given:
            raise ValueError(f"fixed holds {name}, but init gives it no value. Add one.")
        if name in given and given[name].shape != mask.shape and not mask.all():
            raise ValueError(f"{name} varies in time, so it cannot be learnt. Add it to fixed.")
    for name in () if form.paired else STRUCTURES[structure]:
        if np.any(given.get(name, 0)):
            raise ValueError(f"structure={structure!r} has no {name}. Use structure='pairwise'.")
        held[name][:] = True
    for _, blocks, _ in form.lines[:-1]:
        main, *_, offset = blocks
        if held[main].all() and offset not in given:  # a known equation gains no offset
            held[offset][:] = True
    return {name: ~mask for name, mask in held.items()}
