"""From the constructor's arguments and the data's sizes to a model, and which entries are learnt.

The caller seldom states everything. The form follows from the names in ``init`` and ``fixed``. The
number of hidden variables comes from ``n_components``, else from the given matrices, else from y.
With none of those the model *denoises*: each hidden variable is one column without its noise.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.checks import is_among
from .._core.fixed_parameters import fixed_masks, fixed_names
from .._core.limits import MAX_STATE_SIZE, check_size
from .._typing import Booleans, Floats
from ._dimensions import PAIR_ONLY, REQUIRED, STRUCTURES, Dimensions
from ._parameters import KalmanParameters

#: The variance of a denoised column that the fit never saw. Beside its sensor's variance of 1, it
#: shrinks a reading by a part in 1e12, and a robust sensor still believes one of a million.
DIFFUSE_VARIANCE = 1e12


@dataclass(frozen=True)
class Specification:
    """A model before it is fitted."""

    dimensions: Dimensions
    structure: str
    #: The starting or fixed values, by name.
    given: dict[str, Floats]
    #: For each parameter, a mask of the entries that are learnt.
    free: dict[str, Booleans]
    #: Fixed values that the caller did not give, where they are not zero.
    defaults: dict[str, Floats] = field(default_factory=dict)
    #: Whether each hidden variable is one observed column without its noise.
    denoises: bool = False

    def given_parameters(self) -> KalmanParameters:
        """The given values and the defaults, with zeros for the rest."""
        return KalmanParameters.from_given(self.dimensions, self.defaults | self.given)

    def ignoring_columns(self, empty: Booleans) -> "Specification":
        """Learn nothing of those observed columns: each is white noise that affects nothing."""
        dimensions = self.dimensions
        ignored_hidden = empty if self.denoises else np.zeros(dimensions.n_hidden, bool)
        ignored_pair = np.r_[ignored_hidden, empty]
        controls_and_constant = np.zeros(dimensions.n_controls + 1, bool)
        ignored = np.r_[ignored_pair[dimensions.state_cells], controls_and_constant, ignored_pair]
        free = dict(self.free)
        defaults = {}
        for targets, blocks, covariance_name in dimensions.equations:
            for name, indexes in (blocks | {covariance_name: targets}).items():
                free[name] = free[name] & ~np.logical_or.outer(ignored[targets], ignored[indexes])
            defaults[covariance_name] = np.diag(np.where(ignored[targets], 1.0, 0.0))
        return replace(self, free=free, defaults=defaults)

    def with_diffuse_states(
        self, parameters: KalmanParameters, empty: Booleans
    ) -> KalmanParameters:
        """Let the denoised copy of each of those columns follow any later reading.

        This comes after EM, where so large a variance would cost the other columns their digits.
        """
        if not self.denoises:
            return parameters
        cells = np.flatnonzero(empty)
        covariances = {}
        for name in {"transition_cov", "initial_cov"} - self.given.keys():
            covariances[name] = parameters.values[name].copy()
            covariances[name][cells, cells] = DIFFUSE_VARIANCE
        return parameters.with_values(covariances)

    @property
    def n_parameters(self) -> int:
        """The number of free entries, of which a symmetric pair counts as one."""
        total = 0
        for name, mask in self.free.items():
            distinct = np.tril(mask) if name.endswith("_cov") else mask
            total += int(distinct.sum())
        return total

    @property
    def learns(self) -> bool:
        """Whether any entry is free."""
        return self.n_parameters > 0

    @property
    def is_fully_given(self) -> bool:
        """Whether the given values make a whole model."""
        return all(name in self.given for name in self.dimensions.shapes if name in REQUIRED)


def specify(
    given: dict[str, Floats],
    fixed: Any,
    structure: str,
    n_components: int | None,
    n_lags: int,
    *,
    n_labelled: int,
    n_observed: int,
    n_controls: int,
) -> Specification:
    """Resolve and check the estimator's arguments, for a y of ``n_labelled`` columns."""
    named = fixed_names(fixed)
    pair_form = any(name in given or name in named for name in PAIR_ONLY)
    n_hidden = n_components or _infer_n_hidden(given, n_observed, pair_form) or n_labelled
    n_stated = n_components or n_labelled
    if n_stated and _is_pair_transition(given, n_stated + n_observed):
        n_hidden = n_stated
        pair_form = True
    if n_hidden < n_labelled:
        raise ValueError(
            f"y has {n_labelled} columns, but the model has only {n_hidden} hidden variables. "
            "Raise n_components, or leave it as None."
        )

    denoises = not n_hidden
    if denoises:
        if pair_form or structure not in ("pairwise", "classic"):
            raise ValueError(
                f"Without y, nothing says what the hidden state of structure={structure!r} is. "
                "Set n_components."
            )
        n_hidden = n_observed
        structure = "classic"
        given, fixed = _denoising_arguments(given, fixed, n_observed)

    check_size(
        "The size of the state with the rows that feed it",
        n_hidden + n_observed * n_lags,
        MAX_STATE_SIZE,
        "Lower n_components or n_lags, or use fewer columns.",
    )
    hidden_only = not pair_form and _initial_is_hidden_only(given, structure, n_hidden)
    dimensions = Dimensions(n_hidden, n_observed, n_controls, n_lags, pair_form, hidden_only)
    given = dimensions.check(given)
    free = _free_entries(dimensions, structure, given, fixed)
    specification = Specification(dimensions, structure, given, free, denoises=denoises)
    if pair_form and structure != "pairwise" and specification.learns:
        raise ValueError(
            f"structure={structure!r} is a constraint on the state-space parameters, but init or "
            "fixed names those of the pair. Use structure='pairwise', or the state-space names."
        )
    return specification


def is_beyond_classic(given: dict[str, Floats], fixed: Any, n_stated: int, n_observed: int) -> bool:
    """Whether the arguments are in the pair form, or give a block that a classic model lacks.

    ``n_stated`` is the number of hidden variables by ``n_components`` or y, or 0.
    """
    if any(name in given or name in fixed_names(fixed) for name in PAIR_ONLY):
        return True
    if n_stated and _is_pair_transition(given, n_stated + n_observed):
        return True
    return any(np.any(given.get(name, 0)) for name in STRUCTURES["classic"])


def infer_n_observed(given: dict[str, Floats], n_components: int | None) -> int:
    """The number of observed variables of a model that is given whole, from its noise."""
    if "observation_cov" in given:
        return np.atleast_2d(given["observation_cov"]).shape[-1]
    return np.atleast_2d(given["noise_cov"]).shape[-1] - (n_components or 0)


def _infer_n_hidden(given: dict[str, Floats], n_observed: int, pair_form: bool) -> int:
    """The number of hidden variables that the given values imply; 0 if they imply none."""
    axes = {"transition": -2, "noise_cov": -1, "transition_cov": -1, "observation": -1}
    for name, axis in axes.items():
        if name in given:
            length = np.atleast_2d(given[name]).shape[axis]
            return max(length - n_observed if pair_form else length, 1)
    return 0


def _is_pair_transition(given: dict[str, Floats], pair_dim: int) -> bool:
    """Whether only names common to both forms are given, with a transition of the pair's size."""
    if "transition" not in given or set(given) - {"transition", "initial_mean", "initial_cov"}:
        return False
    return np.atleast_2d(given["transition"]).shape[-2] == pair_dim


def _denoising_arguments(
    given: dict[str, Floats], fixed: Any, n_observed: int
) -> tuple[dict[str, Floats], Any]:
    """``given`` and ``fixed`` for a state that is each column without its own sensor's noise."""
    given = {"observation": np.eye(n_observed)} | given
    if is_among(fixed, ("all",)):
        return given, fixed
    masks: dict[str, Any] = {"observation": True}
    if "observation_cov" not in given:
        masks["observation_cov"] = ~np.eye(n_observed, dtype=bool)
    return given, masks | fixed_names(fixed)


def _initial_is_hidden_only(given: dict[str, Floats], structure: str, n_hidden: int) -> bool:
    """The size of a given initial value decides; otherwise only the classic model starts so."""
    for name in ("initial_mean", "initial_cov"):
        if name in given:
            return len(np.atleast_1d(given[name])) == n_hidden
    return structure == "classic"


def _free_entries(
    dimensions: Dimensions, structure: str, given: dict[str, Floats], fixed: Any
) -> dict[str, Booleans]:
    """For each parameter, the entries that neither ``fixed`` nor the structure holds."""
    masks = fixed_masks(fixed, dimensions.shapes)
    for name, mask in masks.items():
        if name.endswith("_cov"):
            mask |= mask.T
            needs_value = mask.diagonal().any()
        else:
            needs_value = mask.all()
        if name in REQUIRED and needs_value and name not in given:
            raise ValueError(f"fixed holds {name}, but init gives it no value. Add one.")
        if name in given and given[name].shape != mask.shape and not mask.all():
            raise ValueError(f"{name} varies in time, so it cannot be learnt. Add it to fixed.")
    if not dimensions.pair_form:
        for name in STRUCTURES[structure]:
            if np.any(given.get(name, 0)):
                raise ValueError(
                    f"structure={structure!r} has no {name}. Use structure='pairwise'."
                )
            masks[name][:] = True
    for layout in dimensions.equations[:-1]:
        main_name = next(iter(layout.blocks))
        if masks[main_name].all() and layout.offset_name not in given:
            masks[layout.offset_name][:] = True  # a known equation gains no offset
    return {name: ~mask for name, mask in masks.items()}
