"""What an `EMEstimator` sums over the partitions of a Dask frame: for EM, and for its score."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._runtime.remote import Resident, compute, constant, keep, task
from .._sequences.partitioned import Grouped, PartitionedTable, PartitionFormat, map_with_overlap
from .partitions import for_workers
from .scoring import weighted_mean

if TYPE_CHECKING:
    from .em_estimator import EMEstimator

#: From a copy of the estimator, a partition's table, whether its sequences began earlier, and
#: arguments such as y, to the shard that EM takes and its number of observed steps.
ShardMaker = Callable[..., tuple[Any, int]]


def resident_shards(
    estimator: "EMEstimator", grouped: Grouped, make_shard: ShardMaker
) -> tuple[list[Resident], int]:
    """One for each part, and the observed steps of them all."""
    reader = constant((for_workers(estimator), grouped.format, make_shard))
    parts = zip(grouped.parts, grouped.are_resumed, strict=True)
    made = [task(_read_shard, reader, part, is_resumed) for part, is_resumed in parts]
    kept = keep([each[0] for each in made] + [each[1] for each in made])
    n_observed_steps = sum(compute(kept[len(made) :]))
    return [Resident(each) for each in kept[: len(made)]], max(n_observed_steps, 1)


def _read_shard(
    reader: tuple["EMEstimator", PartitionFormat, ShardMaker], frame: Any, is_resumed: bool
) -> tuple[Any, int]:
    estimator, form, make_shard = reader
    arguments = form.split(frame)
    table = estimator._read_training_table(arguments.pop("X"))
    return make_shard(estimator, table, is_resumed, **arguments)


def score_partitions(estimator: "EMEstimator", table: PartitionedTable) -> float:
    """As ``score`` gives it in memory."""
    has_y = "y" in table.format.templates
    overlap = estimator._overlap(looks_ahead=has_y and not estimator._causal())
    found = compute(map_with_overlap(table, partial(_sums, estimator._for_overlaps()), overlap))
    sums = [each for each in found if each is not None]
    if not sums:
        raise ValueError("X has no rows, or none with a stamp and an id. Check the table.")
    return estimator._label_score(sums) if has_y else weighted_mean(*np.sum(sums, axis=0))


def _sums(estimator: "EMEstimator", given: dict[str, Any], own: slice | None) -> Any:
    """The rows that a partition borrows have no weight."""
    if own is None:
        return None
    table = estimator._read_table(given["X"], None)
    weights = np.zeros(len(given["X"]))
    weights[own] = given["sample_weight"].iloc[own] if "sample_weight" in given else 1.0
    if "y" in given:
        return estimator._label_sums(table, given["y"], weights)
    return estimator._log_likelihood(table, weights)
