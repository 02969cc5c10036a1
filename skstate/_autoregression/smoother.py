"""The law of the unknown cells given the rest, from their sparse precision matrix.

With long lags this is far cheaper than a filter on the companion state: the work for a cell grows
with the square of the number of *unknown* cells within reach.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel, unsigned
from .._runtime.progress import chunks
from .._sequences.packed import Packed
from .._typing import Booleans, Floats, Integers
from .skyline import Skyline, factorise, make_skyline, near_inverse, solve_lower, solve_upper

#: Entries of one factor, 270 MB. Larger problems are solved in overlapping windows.
WINDOW_ENTRIES = 2**25


class Equations(NamedTuple):
    """Under equation ``e``, ``weights[e] @ rows + offsets[e]`` is white noise.

    ``rows`` are those at ``lags`` before a step, end to end, and ``lags`` starts with 0. Lags that
    reach back beyond the start of the sequence must have no weight.
    """

    lags: Integers
    weights: Floats
    offsets: Floats


class Posterior(NamedTuple):
    """``spread`` is variances, covariances or None; ``deviations`` is (steps, draws, columns)."""

    mean: Floats
    covariance: Floats | None
    deviations: Floats


def smooth(
    equations: Equations,
    which: Integers,
    packed: Packed,
    noise: Floats | None,
    spread: str | None = None,
    n_draws: int = 0,
    rng: np.random.Generator | None = None,
) -> Posterior:
    """Step ``t`` obeys equation ``which[t]``. ``spread`` is "variance", "covariance" or None."""
    (n_steps, n_columns), rng = packed.values.shape, rng or np.random.default_rng()
    unknown = ~packed.observed if noise is None else np.ones((n_steps, n_columns), bool)
    mean, deviations = packed.values.copy(), np.zeros((n_steps, n_draws, n_columns))
    shape = (n_steps, n_columns, n_columns) if spread == "covariance" else (n_steps, n_columns)
    spreads = np.zeros(shape) if spread else None
    grams, age = equations.weights.transpose(0, 2, 1) @ equations.weights, packed.age
    for wide, own in _windows(unknown, age, int(equations.lags[-1])):
        cells, young = unknown[wide], np.minimum(age[wide], np.arange(wide.stop - wide.start))
        rows, columns = np.nonzero(cells)
        counts = np.concatenate([[0], np.cumsum(cells.sum(axis=1))])
        factor = make_skyline(counts[rows - np.minimum(young[rows], equations.lags[-1])])
        right, known = np.zeros(len(rows)), np.where(cells, 0.0, packed.values[wide])
        task = equations, grams, which[wide], age[wide], known, counts, columns, factor, right
        cost = grams.shape[1] * n_columns / 2 + (grams.shape[1] * len(rows) / cells.size) ** 2
        for span in chunks("linear smoother", len(known), cost):
            _assemble(*task, span.start, span.stop)
        if noise is not None:
            _observe(packed.values[wide], noise, factor, right)
        factorise(factor)
        solve_lower(factor, right)
        solve_upper(factor, right)
        rows += wide.start
        kept = np.flatnonzero((own.start <= rows) & (rows < own.stop))
        at = rows[kept], columns[kept]
        mean[at] = right[kept]
        for draw in range(n_draws):
            white = rng.standard_normal(len(rows))
            solve_upper(factor, white)
            deviations[at[0], draw, at[1]] = white[kept]
        if spreads is not None:
            _write_spread(factor, rows, columns, kept, spreads)
    return Posterior(mean, spreads, deviations)


def _write_spread(
    factor: Skyline, rows: Integers, columns: Integers, kept: Integers, spread: Floats
) -> None:
    near = np.zeros((len(rows), spread.shape[2] if spread.ndim == 3 else 1))
    near_inverse(factor, near)
    if spread.ndim == 2:
        spread[rows[kept], columns[kept]] = np.maximum(near[kept, 0], 0)
        return
    for k in range(near.shape[1]):
        i = kept[kept + k < len(rows)]
        i = i[rows[i + k] == rows[i]]
        spread[rows[i], columns[i], columns[i + k]] = near[i, k]
        spread[rows[i], columns[i + k], columns[i]] = near[i, k]


def _windows(unknown: Booleans, age: Integers, reach: int) -> Iterator[tuple[slice, slice]]:
    """Spans to solve, each with the part of it to keep. The rest is a margin, for context."""
    counts = np.concatenate([[0], np.cumsum(unknown.sum(axis=1))])
    steps = np.arange(len(age))
    size = np.cumsum(np.diff(counts) * (counts[1:] - counts[steps - np.minimum(age, reach)]))
    start, age = 0, np.append(age, 0)
    while start < len(size):
        stop = int(np.searchsorted(size, size[start] + WINDOW_ENTRIES))
        stop = min(max(stop, start + 40 * reach + 200), len(size))
        if stop - age[stop] > start:  # end with a sequence, which needs no margin
            stop -= int(age[stop])
        margin = max((stop - start) // 8, 10 * reach + 50)
        ahead = age[stop : stop + margin]
        later = int(np.argmin(ahead)) if (ahead == 0).any() else len(ahead)
        yield slice(start - min(int(age[start]), margin), stop + later), slice(start, stop)
        start = stop


@kernel
def _assemble(
    equations: Equations,
    grams: Floats,
    which: Integers,
    age: Integers,
    known: Floats,
    counts: Integers,
    columns: Integers,
    matrix: Skyline,
    right: Floats,
    start: int,
    stop: int,
) -> None:
    lags, weights, offsets = equations
    _, base, entries = matrix
    n_columns, width = known.shape[1], weights.shape[2]
    unknowns, places = np.empty(width, np.int64), np.empty(width, np.uint64)
    rows, pull = np.zeros(width), np.empty(width)
    for t in range(start, stop):
        e, n = which[t], 0
        if min(age[t], lags[-1]) > t:
            # In the margin of a window the past is cut off, and a weak prior stands in for it.
            for i in range(counts[t], counts[t + 1]):
                entries[base[i] + i] += 1.0
            continue
        for k in range(len(lags) - 1, -1, -1):
            if lags[k] > age[t]:
                continue
            for i in range(counts[t - lags[k]], counts[t - lags[k] + 1]):
                unknowns[n], places[n] = i, k * n_columns + columns[i]
                n += 1
        if n == 0:
            continue
        for k in range(len(lags)):
            for a in range(n_columns):
                rows[k * n_columns + a] = known[t - lags[k], a] if lags[k] <= age[t] else 0.0
        for b in range(width):
            pull[b] = 0.0
        for a in range(weights.shape[1]):
            residual = offsets[e, a]
            for b in range(width):
                residual += weights[e, a, b] * rows[b]
            for b in range(width):
                pull[b] += weights[e, a, b] * residual
        for a in range(n):
            right[unknowns[a]] -= pull[places[a]]
            row, gram = base[unknowns[a]], grams[e, places[a]]
            for b in range(a + 1):
                entries[unsigned(row + unknowns[b])] += gram[places[b]]


def _observe(values: Floats, noise: Floats, matrix: Skyline, right: Floats) -> None:
    """Tie each cell, all of which are unknown, to its noisy observation."""
    seen, known, d = ~np.isnan(values), np.nan_to_num(values), len(noise)
    cells = np.arange(values.size).reshape(values.shape)
    if np.count_nonzero(noise) == d:
        right += (known / noise.diagonal()).ravel()
        matrix.entries[matrix.base[cells] + cells] += seen / noise.diagonal()
        return
    both, (a, b) = seen[:, :, None] & seen[:, None], np.tril_indices(d)
    precision = np.linalg.inv(np.where(both, noise, np.eye(d))) * both
    right += (precision @ known[..., None]).ravel()
    matrix.entries[matrix.base[cells[:, a]] + cells[:, b]] += precision[:, a, b]
