"""What stacking asks of a base model. Everything is in standard units."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._sequences.packed import Packed
from ..._typing import Floats
from .._protocol import CellScaling


class Estimate(NamedTuple):
    """One estimate that a base model offers, and how stacking treats it."""

    #: As ``validation_`` shows it.
    name: str
    #: Whether it is the reference: always present, and given the weight that others lose.
    is_reference: bool = False
    #: Whether it recalls training rows, and so is worse on new data than validation suggests.
    recalls_training: bool = False
    #: How far its weight moves the error's variance from the reference's to its own model's.
    variance_share: float = 0.0


Estimates = tuple[Estimate, ...]


def reference_index(estimates: Estimates) -> int:
    """Where the reference is among the estimates."""
    return [estimate.is_reference for estimate in estimates].index(True)


class Query(NamedTuple):
    """What is wanted of the base models. Only the reference gives covariances and draws."""

    causal: bool
    full_covariance: bool = False
    n_draws: int = 0
    rng: np.random.Generator | None = None
    #: The table before its sequences were normalised, by which training rows are recognised.
    original: Packed | None = None
    #: What normalised it, if anything did.
    scaling: CellScaling | None = None
    #: The reference's prediction, for the models that come after it.
    reference: "Prediction | None" = None
    #: False if only the missing cells are wanted, and no density.
    observed_too: bool = True
    #: The estimates that have no weight, which a model may leave out.
    unused: frozenset[str] = frozenset()


class Prediction(NamedTuple):
    """What one base model says. Each array has a row for each step, or is None if not offered."""

    #: (n_steps, n_columns) by the name of each estimate, without those that are not available.
    means: Mapping[str, Floats]
    #: Variances (n_steps, n_columns), or covariances (n_steps, n_columns, n_columns).
    covariance: Floats | None = None
    #: (n_steps,): of each row given the earlier ones.
    log_density: Floats | None = None
    #: (n_steps, n_draws, n_columns): posterior draws less the mean.
    deviations: Floats | None = None
    #: (n_steps,): how unlike the training data each row is; about 1 as a rule, NaN if unknown.
    surprisal: Floats | None = None
    #: (n_steps, n_columns): the observed cells without their white noise.
    denoised: Floats | None = None
    #: Whether the dynamics are so nonlinear that the reference's variance alone misjudges a gap.
    nonlinear: bool = False

    def part(self, span: slice) -> "Prediction":
        """Those steps, without a copy."""
        means = {name: mean[span] for name, mean in self.means.items()}
        fields = self._asdict().items()
        arrays: dict[str, Any] = {
            name: field[span] for name, field in fields if isinstance(field, np.ndarray)
        }
        return self._replace(means=means, **arrays)


class OnlineBaseModel(Protocol):
    """The causal form of a base model, a step at a time."""

    def restart(self) -> None:
        """Make the next step the first of a sequence."""

    def step(self, row: Floats, query: Query) -> Prediction:
        """Take the next row, and predict that one step."""


class BaseModel(Protocol):
    """A fitted model that estimates every cell of a table."""

    @property
    def estimates(self) -> Estimates:
        """Every estimate that `predict` may return."""

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that `predict` takes for a step."""

    def predict(self, packed: Packed, query: Query) -> Prediction:
        """Estimate every cell from its whole sequence, or if causal from the rows so far."""

    def online_filter(self) -> OnlineBaseModel:
        """Start a causal pass that matches `predict`."""
