"""Inference: what a pipeline asks of its adjustments and of its experts.

Both are saved, with their settings as fields. A ``state`` is what a stream carries from row to
row. It starts as ``start()`` gives it, and is None in a pass over whole sequences.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers


class CellScaling(NamedTuple):
    """The adjusted cell is ``(cell - level) / scale``. Each is (n_steps, n_columns)."""

    level: Floats
    scale: Floats
    #: That of the level where the sequence has not shown the column, and otherwise 0.
    unseen_variance: Floats
    #: The weight of the latest value in the level.
    gain: Floats
    #: The part of the level, and the factor of the scale, that are due to seasons.
    seasonal: Floats
    seasonal_scale: Floats

    @classmethod
    def identity(cls, shape: tuple[int, ...]) -> "CellScaling":
        zeros = np.broadcast_to(0.0, shape)
        ones = np.broadcast_to(1.0, shape)
        return cls(zeros, ones, zeros, zeros, zeros, ones)

    def then(self, inner: "CellScaling") -> "CellScaling":
        """Both at once, where ``inner`` is of the cells that this one has adjusted."""
        return CellScaling(
            self.level + self.scale * inner.level,
            self.scale * inner.scale,
            self.unseen_variance + self.scale**2 * inner.unseen_variance,
            self.gain + (1 - self.gain) * inner.gain,
            self.seasonal + self.scale * inner.seasonal,
            self.seasonal_scale * inner.seasonal_scale,
        )

    def normalise(self, packed: Packed) -> Packed:
        return packed.with_values((packed.values - self.level) / self.scale)

    def restore(self, adjusted: Floats) -> Floats:
        return self.level + self.scale * adjusted

    def log_jacobian(self, observed: Booleans) -> Floats:
        """What a causal pass adds to each row's log density. A value draws the level to itself."""
        logs = 0.5 * np.log(np.maximum(1 - self.gain, 1e-12)) - np.log(self.scale)
        return np.sum(logs, axis=1, where=observed)


class Adjustment(Protocol):
    """A level and a scale for each cell, which the experts then need not model."""

    #: Whether `smooth` and `filter` differ even on a sequence's last row.
    is_retrospective: bool = False

    def smooth(self, data: Packed) -> CellScaling:
        """From each whole sequence."""

    def start(self) -> Any:
        """The state before a sequence's first row."""

    def filter(self, data: Packed, age: Integers, state: Any) -> CellScaling:
        """From the rows so far. A ``state`` is kept up to date."""

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The level and the scale of a new sequence."""

    def settle(self, scaling: CellScaling, gaps: Booleans, mean: Floats, std: Floats) -> None:
        """Change the moments of the ``gaps`` in place, by what no level and scale can say."""
        return


def adjust(
    adjustments: Sequence[Adjustment],
    packed: Packed,
    causal: bool,
    age: Integers | None = None,
    states: Sequence[Any] | None = None,
) -> CellScaling | None:
    """All of them in turn; None if there are none."""
    age = packed.age if age is None else age
    scaling = None
    for each, state in zip(adjustments, states or [None] * len(adjustments), strict=True):
        data = packed if scaling is None else scaling.normalise(packed)
        own = each.filter(data, age, state) if causal else each.smooth(data)
        scaling = own if scaling is None else scaling.then(own)
    return scaling


class Estimate(NamedTuple):
    """What an expert says of each cell, in adjusted units. Only the first two are required."""

    mean: Floats  # (n_steps, n_columns)
    variance: Floats  # (n_steps, n_columns)
    #: (n_steps, n_columns): the size of its errors nearby, as a multiple of those it expects.
    volatility: Floats | None = None
    #: (n_steps, n_columns, n_columns), and (n_steps, n_draws, n_columns): draws less the mean.
    covariance: Floats | None = None
    deviations: Floats | None = None
    #: (n_steps,): of each row given the earlier ones.
    log_density: Floats | None = None
    #: What takes the white noise out of each observed cell, and the variance that is left.
    denoising: tuple[Floats, Floats] | None = None


class Request(NamedTuple):
    """What is wanted, besides the moments of the missing cells."""

    #: Those of the observed cells, and densities.
    observed_too: bool = True
    full_covariance: bool = False
    n_draws: int = 0
    rng: np.random.Generator | None = None
    #: If given, no other missing cells than these are wanted.
    cells: Booleans | None = None


@dataclass
class Context:
    """What an expert may know besides the adjusted data."""

    #: The data in standard units, before the ``scaling`` of any adjustments.
    original: Packed
    scaling: CellScaling | None
    age: Integers
    #: (n_steps,): the rows that no later data informs. There, `smooth` must equal `filter`.
    is_filtered: Booleans
    request: Request
    #: Those of the experts before it in the list, by name.
    estimates: dict[str, Estimate] = field(default_factory=dict)

    @property
    def cell_scaling(self) -> CellScaling:
        return self.scaling or CellScaling.identity(self.original.values.shape)


class Expert(Protocol):
    """A fitted model that estimates every cell. One that cannot in some pass returns None."""

    #: As ``validation_`` shows it.
    name: str
    #: The earlier experts whose estimates it reads.
    needs: tuple[str, ...] = ()
    #: The estimator's parameters that act through it.
    parameters: tuple[str, ...] = ()
    #: Whether it is a model of whole rows, which gives densities and can `simulate`.
    is_generative: bool = False
    #: Whether it stays between the readings around a gap, so that it is safe far from the first.
    is_bounded: bool = False

    @property
    def memory(self) -> float:
        """The steps beyond which a row no longer matters to an estimate; inf if there are none."""
        return 0

    @property
    def step_cost(self) -> float:
        """Roughly, the nanoseconds that a step takes."""
        return 0

    def smooth(self, data: Packed, context: Context) -> Estimate | None:
        """From each whole sequence."""

    def start(self) -> Any:
        """The state before a sequence's first row."""
        return None

    def filter(self, data: Packed, context: Context, state: Any) -> tuple[Estimate | None, Any]:
        """From the rows so far. A stream is this, row by row."""
        return None, None

    def simulate(self, n_steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The observations and the noise-free rows of one new sequence."""
        raise TypeError(f"The {self.name} expert is no model of whole rows.")

    def with_options(self, **options: Any) -> Self:
        """Under those of the estimator's parameters that need no new fit."""
        return self

    def attributes(self) -> dict[str, Any]:
        """What the estimator shows of it."""
        return {}
