"""Filtering or smoothing a long sequence in overlapping pieces, which can run at once.

A chain that allows every transition forgets where it started. So each piece begins a little early
and ends a little late, and the result stands only if neighbours agree where they meet.
"""

from collections.abc import Callable

import numpy as np

from .._runtime.parallel import map_tasks
from .._runtime.shards import MIN_SHARD_TIME, Piece, make_pieces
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


def cut_into_pieces(model: HMMParameters, packed: Packed, step_cost: float) -> list[Piece]:
    """None at all, unless one long sequence has most of the steps."""
    n_steps = len(packed)
    n_pieces = int(min(n_steps / MIN_PIECE, 2 * n_steps * step_cost / MIN_SHARD_TIME)) // 2 * 2
    if n_pieces < 2 or 2 * packed.lengths.max() <= n_steps:
        return []
    if min(model.params["start"].min(), model.params["transition"].min()) < MIN_DENSE_PROBABILITY:
        return []
    cuts = [number * n_steps // n_pieces for number in range(1, n_pieces)]
    return make_pieces(cuts, n_steps, MARGIN)


def infer_pieces(
    run: Callable[[Packed], ChainPosterior],
    packed: Packed,
    pieces: list[Piece],
    out: AnyArray,
    with_likelihood: bool,
) -> float | None:
    """Fill ``out`` with the probabilities or, if it is 1-D, the likeliest states.

    Returns the log-likelihood, or 0 if that is not asked for; or None if the pieces are of no use.
    """

    def infer(piece: Piece) -> tuple[Floats, float]:
        """Returns the probabilities of the step before the piece, and of its last one."""
        posterior = run(packed.part(piece.seen))
        inner = piece.inner
        own = posterior.probabilities[inner]
        out[piece.own] = own if out.ndim == 2 else own.argmax(axis=1)
        log_likelihood = posterior.log_density[inner].sum() if with_likelihood else 0.0
        return posterior.probabilities[[inner.start - 1, inner.stop - 1]], float(log_likelihood)

    try:
        results = map_tasks("chain", infer, [(piece,) for piece in pieces], local=True)
    except ImpossibleStep:  # the whole sequence will tell which step
        return None
    seams = np.array([seam for seam, _ in results])
    if not np.allclose(seams[1:, 0], seams[:-1, 1], rtol=TOLERANCE, atol=0):
        return None
    return sum(log_likelihood for _, log_likelihood in results)
