"""The covariance side of the filter, in square-root form. It depends on the gaps, not the values.

Only the unknown cells of the state are random. After step t they are their mean plus x[t] @ L,
where x[t] is white given the rows so far. One step rotates (x[t - 1], the new noise) into
(e, x[t], v): the standardised innovations, the next white vector, and a rest that nothing later
depends on. The result is a *gain*, a block of rows in a pool:

                  observed cells   unknown cells   x[t - 1]
    e             triangular       .               .
    x[t]          0                L               .
    v             0                0               .

Each column says how that quantity is made of e, x[t] and v. Nothing is inverted, so any
covariance may be singular.

A gain depends only on the gain before and on which cells are observed, so gains are linked and
reused: along a sequence once they converge, and between sequences with the same gaps.
"""

from typing import NamedTuple

from .._runtime.compilation import inline_kernel
from .._runtime.simd import at
from .._typing import Floats, Integers

#: Columns of ``Gains.facts``: the first row in the pool; the numbers of observed cells, unknown
#: cells, earlier unknown cells and rows of v; a hash of the gaps; and the links to later gains.
ROW, OBSERVED, UNKNOWN, EARLIER, REST, PATTERN, LINKS, N_FACTS = 0, 1, 2, 3, 4, 5, 6, 10
#: In place of the number of rows of v: they are left out, being whatever makes x[t - 1] white.
IMPLIED = -1
#: Gain 0 carries over the last step of the block before, and gain 1 precedes every sequence.
CARRIED, OPENING = 0, 1
#: Two square roots this close, relative to each cell's spread, are the same.
CONVERGED = 1e-12


class Gains(NamedTuple):
    """``cells[g]`` lists the observed, then the unknown cells of gain ``g``, by place in s.

    ``normalisers[g]`` is the log density of a zero innovation.
    """

    pool: Floats
    facts: Integers
    cells: Integers
    normalisers: Floats


@inline_kernel
def same_law(gains: Gains, one: int, other: int) -> bool:
    """Whether two gains leave the same cells unknown, with the same square root."""
    pool, facts, cells, _ = gains
    skip, skip_other = facts[one, OBSERVED], facts[other, OBSERVED]
    root, root_other = facts[one, ROW] + skip, facts[other, ROW] + skip_other
    same = facts[one, UNKNOWN] == facts[other, UNKNOWN]
    i = 0
    while same and i < facts[one, UNKNOWN]:
        size, change = 0.0, 0.0
        for j in range(i + 1):
            entry = at(pool, root + j, skip + i)
            size += entry**2
            change += (entry - at(pool, root_other + j, skip_other + i)) ** 2
        same = (
            cells[one, skip + i] == cells[other, skip_other + i] and change <= CONVERGED**2 * size
        )
        i += 1
    return same


@inline_kernel
def link(facts: Integers, earlier: int, later: int) -> None:
    slot = LINKS
    while slot < N_FACTS - 1 and facts[earlier, slot] != 0:
        slot += 1
    facts[earlier, slot] = later
