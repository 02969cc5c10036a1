"""What selection asks of the stage that learns an adjustment."""

from collections.abc import Sequence
from typing import Any, Protocol

from .._stage import TrainingSet


class AdjustmentStage(Protocol):
    """A stage proposes variants of itself, one at a time, for the judge to keep or to drop."""

    name: str
    #: Whether the caller asked for it, so that it is not judged.
    is_given: bool = False
    #: Whether there is a reason for it besides the search, so that it stays unless it does harm.
    is_expected: bool = False

    @property
    def lag(self) -> int:
        """One by which an autoregression could do without it, or 0."""
        return 0

    def propose(self, chosen: TrainingSet, tried: Sequence[Any]) -> "AdjustmentStage | None":
        """The next variant, given what has been kept and what has been tried."""

    def add_to(self, data: TrainingSet) -> TrainingSet:
        """The same data with this adjustment after its others."""
