import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skstate.model_selection import SequenceKFold

from ..data import frame, long_frame, waves

LONG = long_frame([waves(n) for n in (50, 10, 20, 40, 30, 30)]).sample(frac=1, random_state=0)
SITES = LONG.index.get_level_values("site")


@pytest.mark.parametrize(
    ("X", "keys", "params"),
    [
        (LONG, {}, {}),
        (LONG.reset_index(), {"id_column": "site"}, {}),
        (LONG.to_numpy(), {}, {"sequence_ids": SITES}),
        (LONG.to_numpy(), {}, {"groups": SITES}),
    ],
)
def test_whole_sequences_are_held_out_in_even_folds(X, keys, params):
    splits = list(SequenceKFold(3, **keys).split(X, **params))
    assert_array_equal(np.sort(np.concatenate([test for _, test in splits])), range(180))
    for train, test in splits:
        assert (len(train), len(test)) == (120, 60)
        assert not set(SITES[train]) & set(SITES[test])


def test_blocks_are_contiguous_in_time_with_a_gap():
    table = frame(waves(30)).sample(frac=1, random_state=0)
    hours = (table.index - table.index.min()).total_seconds() // 3600
    train, test = list(SequenceKFold(3, gap=2).split(table))[1]
    assert sorted(hours[test]) == list(range(10, 20))
    assert sorted(hours[train]) == [*range(8), *range(22, 30)]


def test_blocks_take_a_stretch_of_every_sequence():
    _, test = next(SequenceKFold(2, hold_out="blocks").split(LONG))
    assert SITES[test].value_counts().sort_index().tolist() == [25, 5, 10, 20, 15, 15]


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (waves(30), {"hold_out": "sequences"}, "1 sequences, too few"),
        ([waves(30)] * 6, {"hold_out": "blocks"}, "one long table"),
        (waves(3), {}, "too short"),
        (waves(30), {"n_splits": 1}, "n_splits must be"),
    ],
)
def test_impossible_splits_are_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        list(SequenceKFold(**options).split(X))
