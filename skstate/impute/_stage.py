"""Learning: what selection asks of a stage. Only the `Settings` are saved."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._analog.catalog import CatalogSettings
from .._saving.records import saved
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from ._holdout import Fold
from ._protocol import Adjustment, CellScaling, Expert, adjust
from ._statistics import nugget_range

Fitted = TypeVar("Fitted", covariant=True)
#: What a stage learns without the cells of a fold; None if too little is left to learn from.
Learner = Callable[[Fold], Fitted]

#: Training data counts as noise-free if it has less than this fraction of the given noise.
CLEAN_FRACTION = 0.5


@saved("seasons.period")
class Period(NamedTuple):
    """The length of a season, and how ``seasons_`` shows it."""

    steps: float
    label: Any


@saved("seasons.settings")
@dataclass(frozen=True)
class SeasonSettings:
    """The periods that the caller gave, or None to choose among the ``calendar``'s and others."""

    given: tuple[Period, ...] | None = ()
    calendar: tuple[Period, ...] = ()


@saved("impute.settings")
@dataclass(frozen=True)
class Settings:
    """The estimator's parameters and what it knows of the columns, in standard units."""

    noise: Floats | None
    lags: Integers | None = None
    #: Those of the analog catalog to choose from.
    candidates: tuple[CatalogSettings, ...] = ()
    max_states: int | str | None = "auto"
    estimate: str = "mean"
    #: The columns that often rest at 0, if any. Their jumps are neither spikes nor outliers.
    intermittent: Booleans | None = None
    seasons: SeasonSettings = field(default_factory=SeasonSettings)
    #: Whether the sequences are stretches of one, which must not get a level each.
    is_one_series: bool = False
    #: Where each column has its 0, or NaN if it should have no logarithm.
    zeros: Floats | None = None
    #: K and sigma of the catalog of whole cycles, where the caller set them.
    n_neighbors: int | None = None
    sigma: float | str | None = None


@dataclass(frozen=True)
class TrainingSet:
    """The table in standard units, with a time for each step, and the stages chosen so far."""

    original: Packed
    is_dated: bool
    settings: Settings
    adjustments: tuple[Learner[Adjustment], ...] = ()
    experts: dict[str, Learner[Any]] = field(default_factory=dict)
    #: The seasons among the adjustments.
    periods: tuple[Period, ...] = ()

    def adjustments_without(self, fold: Fold) -> tuple[Adjustment, ...]:
        return tuple(learner(fold) for learner in self.adjustments)

    @cached_property
    def scaling(self) -> CellScaling | None:
        return adjust(self.adjustments_without(Fold.NONE), self.original, causal=False)

    @cached_property
    def adjusted(self) -> Packed:
        return self.original if self.scaling is None else self.scaling.normalise(self.original)

    @cached_property
    def intermittent(self) -> Booleans:
        given = self.settings.intermittent
        return np.zeros(self.original.values.shape[1], bool) if given is None else given

    @cached_property
    def added_noise(self) -> Floats | None:
        """The sensors' noise, if the table lacks it: a catalog is often cleaner than they are."""
        noise = self.settings.noise
        if noise is None:
            return None
        is_clean = np.mean(nugget_range(self.original)[1] / noise.diagonal()) < CLEAN_FRACTION
        return noise if is_clean else None

    @property
    def own_noise(self) -> Floats | None:
        """The sensors' noise, if the table has it."""
        return self.settings.noise if self.added_noise is None else None


class ExpertStage(Protocol):
    """How an expert is learnt."""

    expert: type[Expert]
    #: Whether `KalmanImputer` has it too.
    is_linear: bool = False
    #: Whether it must show a gain on a few gaps before it is run on all.
    is_costly: bool = False

    def candidates(self, data: TrainingSet) -> Iterable[Self]:
        """The variants that suit this table, the likeliest first."""
        return [self]

    def fit(self, data: TrainingSet) -> Learner[Expert | None]:
        """Do the work that the folds share."""
