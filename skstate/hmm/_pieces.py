"""Filtering or smoothing a long sequence in overlapping pieces, which can run at once.

A chain that allows every transition forgets where it started. So each piece begins a little early
and ends a little late, and the result stands only if neighbours agree where they meet.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._runtime.parallel import map_tasks
from .._runtime.shards import MIN_SHARD_TIME
from .._runtime.zero_probability import ImpossibleStep
from .._sequences.packed import Packed
from .._typing import AnyArray, Floats
from ..chain._trellis import MIN_DENSE_PROBABILITY, ChainPosterior
from ._model import HMMParameters

#: The steps by which a piece reaches into each neighbour, and the fewest that are its own.
MARGIN = 500
MIN_PIECE = 30 * MARGIN
#: Each probability must agree to this fraction of itself, a ratio that no later step can widen.
TOLERANCE = 1e-12


def cut_into_pieces(model: HMMParameters, packed: Packed, step_cost: float) -> list[slice]:
    """None at all, unless one long sequence has most of the steps."""
    n_steps = len(packed)
    n_pieces = int(min(n_steps / MIN_PIECE, 2 * n_steps * step_cost / MIN_SHARD_TIME)) // 2 * 2
    if n_pieces < 2 or 2 * packed.lengths.max() <= n_steps:
        return []
    if min(model.params["start"].min(), model.params["transition"].min()) < MIN_DENSE_PROBABILITY:
        return []
    edges = np.linspace(0, n_steps, n_pieces + 1).astype(np.int64).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def infer_pieces(
    run: Callable[[Packed], ChainPosterior],
    packed: Packed,
    pieces: list[slice],
    out: AnyArray,
    with_likelihood: bool,
) -> float | None:
    """Fill ``out`` with the probabilities or, if it is 1-D, the likeliest states.

    Returns the log-likelihood, or 0 if that is not asked for; or None if the pieces are of no use.
    """

    def infer(span: slice) -> tuple[Floats, float]:
        """Returns the probabilities of the step before the piece, and of its last one."""
        first = max(span.start - MARGIN, 0)
        posterior = run(packed.part(slice(first, min(span.stop + MARGIN, len(packed)))))
        own = slice(span.start - first, span.stop - first)
        probabilities = posterior.probabilities
        out[span] = probabilities[own] if out.ndim == 2 else probabilities[own].argmax(axis=1)
        log_likelihood = posterior.log_density[own].sum() if with_likelihood else 0.0
        return probabilities[[own.start - 1, own.stop - 1]], float(log_likelihood)

    try:
        results = map_tasks("chain", infer, [(span,) for span in pieces], local=True)
    except ImpossibleStep:  # the whole sequence will tell which step
        return None
    seams = np.array([seam for seam, _ in results])
    if not np.allclose(seams[1:, 0], seams[:-1, 1], rtol=TOLERANCE, atol=0):
        return None
    return sum(log_likelihood for _, log_likelihood in results)
