"""SequenceKFold."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from .._core.checks import check_choice, check_integer
from .._sequences.schema import learn_keys
from .._sequences.source import gather
from .._sequences.table import read_table
from .._typing import Integers


class SequenceKFold(BaseCrossValidator):
    """Hold out whole sequences, or contiguous blocks of time, without being given groups.

    Sequences are found as the estimators find them: in a MultiIndex, ``id_column``,
    ``sequence_ids``, a list or a 3-D array.

    Parameters
    ----------
    n_splits : int, default=5
    hold_out : {"auto", "sequences", "blocks"}, default="auto"
        With "blocks", fold k is the k-th stretch of every sequence. "auto" holds out sequences
        if there are at least ``n_splits``.
    gap : int, default=0
        Rows on each side of a block that are left out of training.
    id_column, time_column : label, optional
        As for the estimator.

    Notes
    -----
    In a table without time, the training rows on either side of a block become neighbours,
    which makes one false transition in each sequence.

    Examples
    --------
    >>> [test.tolist() for _, test in SequenceKFold(2).split(np.zeros((6, 1)))]
    [[0, 1, 2], [3, 4, 5]]
    """

    __metadata_request__split: ClassVar = {"sequence_ids": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        hold_out: str = "auto",
        gap: int = 0,
        id_column: Any = None,
        time_column: Any = None,
    ) -> None:
        check_integer("n_splits", n_splits, 2)
        check_choice("hold_out", hold_out, "auto", "sequences", "blocks")
        check_integer("gap", gap, 0)
        self.n_splits = n_splits
        self.hold_out = hold_out
        self.gap = gap
        self.id_column = id_column
        self.time_column = time_column

    def get_n_splits(
        self, X: Any = None, y: Any = None, groups: Any = None, *, sequence_ids: Any = None
    ) -> int:
        """The number of folds."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None, *, sequence_ids: Any = None
    ) -> Iterator[tuple[Integers, Integers]]:
        """Yield training and test positions: of rows, or of sequences for a list or 3-D array.

        ``groups`` stands in for ``sequence_ids`` where metadata routing is off.
        """
        source = gather(X)
        if source.lengths is not None:
            if self.hold_out == "blocks":
                raise ValueError(
                    "A list or 3-D array can only be split by sequence. For hold_out='blocks', "
                    "give one long table."
                )
            folds = self._deal(source.lengths)
            for fold in range(self.n_splits):
                yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            return
        schema = learn_keys(source, self.id_column, self.time_column)
        table = read_table(source, schema, groups if sequence_ids is None else sequence_ids)
        lengths, age, rows = table.packed.lengths, table.packed.age, table.layout.rows
        blocks = self.hold_out == "blocks" or (
            self.hold_out == "auto" and len(lengths) < self.n_splits
        )
        sizes = np.repeat(lengths, lengths)
        owner = None if blocks else np.repeat(self._deal(lengths), lengths)
        for fold in range(self.n_splits):
            if owner is None:
                start, stop = sizes * fold // self.n_splits, sizes * (fold + 1) // self.n_splits
                test = (start <= age) & (age < stop)
                train = (age < start - self.gap) | (age >= stop + self.gap)
            else:
                test, train = owner == fold, owner != fold
            if not (test.any() and train.any()):
                raise ValueError(
                    f"Sequences of at most {lengths.max()} rows are too short for "
                    f"n_splits={self.n_splits} and gap={self.gap}. Lower them."
                )
            yield np.flatnonzero(rows(train, blank=False)), np.flatnonzero(rows(test, blank=False))

    def _deal(self, lengths: Integers) -> Integers:
        """A fold for each sequence: longest first, to and fro, so that the folds come out even."""
        if len(lengths) < self.n_splits:
            raise ValueError(
                f"X has {len(lengths)} sequences, too few for n_splits={self.n_splits}. Lower "
                "n_splits, set id_column, or split a long table with hold_out='blocks'."
            )
        turn = np.argsort(np.argsort(-lengths, kind="stable")) % (2 * self.n_splits)
        return np.minimum(turn, 2 * self.n_splits - 1 - turn)
