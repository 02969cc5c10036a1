"""SequenceKFold: grouped or blocked k-fold cross-validation."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from .._core.checks import check_choice, check_integer
from .._sequences.packed import Packed
from .._sequences.schema import learn_keys
from .._sequences.source import gather
from .._sequences.table import read_table
from .._typing import Booleans, Integers


class SequenceKFold(BaseCrossValidator):
    """Hold out whole sequences, or contiguous blocks of time, without being given groups.

    Sequences are found as the estimators find them: in a MultiIndex, ``id_column``,
    ``sequence_ids``, a list or a 3-D array.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    hold_out : {"auto", "sequences", "blocks"}, default="auto"
        With "blocks", fold k is the k-th stretch of every sequence. "auto" holds out sequences
        if there are at least ``n_splits``.
    gap : int, default=0
        Rows on each side of a block that are left out of training.
    id_column : label or list of labels, optional
        The columns or index levels that tell the sequences apart.
    time_column : label, optional
        The column or index level that holds time. By default, a date, period or timedelta index.

    Notes
    -----
    In a table without time, the training rows on either side of a block become neighbours,
    which makes one false transition in each sequence.

    Examples
    --------
    >>> import numpy as np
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
        """The number of folds.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        y : ignored
        groups : array-like of shape (n_rows,), optional
            Stands in for ``sequence_ids`` where metadata routing is off.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None, *, sequence_ids: Any = None
    ) -> Iterator[tuple[Integers, Integers]]:
        """Yield training and test positions: of rows, or of sequences for a list or 3-D array.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns), list of tables or 3-D array
            What was observed, with any gaps.
        y : ignored
        groups : array-like of shape (n_rows,), optional
            Stands in for ``sequence_ids`` where metadata routing is off.
        sequence_ids : array-like of shape (n_rows,), optional
            The sequence that each row belongs to.
        """
        source = gather(X)
        if source.lengths is not None:
            if self.hold_out == "blocks":
                raise ValueError(
                    "A list or 3-D array can only be split by sequence. For hold_out='blocks', "
                    "give one long table."
                )
            folds = self._assign_folds(source.lengths)
            for fold in range(self.n_splits):
                yield np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            return
        schema = learn_keys(source, self.id_column, self.time_column)
        table = read_table(source, schema, groups if sequence_ids is None else sequence_ids)
        lengths = table.packed.lengths
        too_few = len(lengths) < self.n_splits
        if self.hold_out == "blocks" or (self.hold_out == "auto" and too_few):
            masks = self._block_masks(table.packed)
        else:
            masks = self._sequence_masks(lengths)
        for train, test in masks:
            if not (test.any() and train.any()):
                raise ValueError(
                    f"Sequences of at most {lengths.max()} rows are too short for "
                    f"n_splits={self.n_splits} and gap={self.gap}. Lower them."
                )
            train_rows = table.layout.rows(train, blank=False)
            test_rows = table.layout.rows(test, blank=False)
            yield np.flatnonzero(train_rows), np.flatnonzero(test_rows)

    def _block_masks(self, packed: Packed) -> Iterator[tuple[Booleans, Booleans]]:
        """The training and test steps of each fold, which holds out a block of every sequence."""
        age = packed.age
        length = np.repeat(packed.lengths, packed.lengths)
        for fold in range(self.n_splits):
            start = length * fold // self.n_splits
            stop = length * (fold + 1) // self.n_splits
            train = (age < start - self.gap) | (age >= stop + self.gap)
            test = (start <= age) & (age < stop)
            yield train, test

    def _sequence_masks(self, lengths: Integers) -> Iterator[tuple[Booleans, Booleans]]:
        """The training and test steps of each fold, which holds out whole sequences."""
        folds = np.repeat(self._assign_folds(lengths), lengths)
        for fold in range(self.n_splits):
            yield folds != fold, folds == fold

    def _assign_folds(self, lengths: Integers) -> Integers:
        """A fold for each sequence: longest first, to and fro, so that the folds come out even."""
        if len(lengths) < self.n_splits:
            raise ValueError(
                f"X has {len(lengths)} sequences, too few for n_splits={self.n_splits}. Lower "
                "n_splits, set id_column, or split a long table with hold_out='blocks'."
            )
        turn = np.argsort(np.argsort(-lengths, kind="stable")) % (2 * self.n_splits)
        return np.minimum(turn, 2 * self.n_splits - 1 - turn)
