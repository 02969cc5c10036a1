"""The backward pass over one block: Rauch-Tung-Striebel smoothing of the white noise of `steps`.

The filtered states of only one stretch of steps are held at a time. A longer sequence is filtered
twice, the second time from checkpoints.
"""

from collections.abc import Iterator

import numpy as np

from ..._runtime.checkpoints import blocks_backward
from ..._runtime.compilation import inline_kernel, inplace_kernel, kernel
from ..._typing import Floats
from .arrays import Block, Readings, Results, Reweighting, Workspace, make_workspace
from .steps import inflate, load_row, predict, triangularise, update, write_moments

#: The filtered states that are held have about so many numbers, but are of no fewer steps.
HISTORY_SIZE = 2**18
MIN_HISTORY_STEPS = 64
#: A position and its velocity. As a constant, it lets the compiler unroll a step's loops.
USUAL_SIZE = 2


def run_smoother(
    block: Block, readings: Readings, reweighting: Reweighting, results: Results
) -> None:
    """Under Gaussian noise, of the variances that ``reweighting`` leaves."""
    size = len(block.states)
    work = make_workspace(block)
    white = np.zeros((3, size + 1, size))
    for start, stop, history in _stretches(block, readings, reweighting, results.log_density):
        _smooth_stretch(block, readings, start, stop, history, white, results, work)


def draw_paths(
    block: Block,
    readings: Readings,
    reweighting: Reweighting,
    rng: np.random.Generator,
    draws: Floats,
) -> None:
    """Fill the block's states in ``draws``, of shape (n_steps, n_draws, n_states)."""
    white = np.zeros((draws.shape[1], len(block.states)))
    for start, stop, history in _stretches(block, readings, reweighting, np.empty(0)):
        _draw_stretch(block, readings, start, stop, history, white, rng, draws)


def _stretches(
    block: Block, readings: Readings, reweighting: Reweighting, log_density: Floats
) -> Iterator[tuple[int, int, Floats]]:
    """Steps and their filtered states, the latest of a sequence first; adds to ``log_density``."""
    size = len(block.states)
    shape = 2 * size + 1, 2 * size
    n_held = min(max(HISTORY_SIZE // (shape[0] * shape[1]), MIN_HISTORY_STEPS), len(readings.age))
    history = np.zeros((n_held + 1, *shape))
    own_density = np.zeros(len(log_density))
    work = make_workspace(block)

    def run_filter(start: int, stop: int, checkpoint: Floats) -> tuple[int, Floats]:
        stop = min(stop, start + n_held)
        history[0] = checkpoint
        _filter_stretch(block, readings, start, stop, reweighting, history, own_density, work)
        return stop, history[stop - start].copy()

    initial: Floats = np.zeros(shape)
    for start, stop in blocks_backward(run_filter, initial, readings.age):
        yield start, stop, history[1:]
    log_density += own_density


@inplace_kernel
def _filter_stretch(
    block: Block,
    readings: Readings,
    start: int,
    stop: int,
    reweighting: Reweighting,
    history: Floats,
    log_density: Floats,
    work: Workspace,
) -> None:
    size = len(block.states)
    for t in range(start, stop):
        state = history[t - start + 1]
        predict(block, readings, t, history[t - start], state, 2 * size, work)
        if len(reweighting.inflation) and reweighting.inflation[t] > 1:
            inflate(state, reweighting.inflation[t], 2 * size, work.stack)
        load_row(block, readings, t, reweighting.weights, work)
        own = update(state, 2 * size, block.quadrature[:0], work)
        if len(log_density):
            log_density[t] = own


@inplace_kernel
def _smooth_stretch(
    block: Block,
    readings: Readings,
    start: int,
    stop: int,
    history: Floats,
    white: Floats,
    results: Results,
    work: Workspace,
) -> None:
    """``white[0]`` is the posterior of w: the square root of its covariance, over its mean."""
    size = len(block.states)
    has_variances = len(results.variance) + len(results.covariance) + len(results.signal_mean) > 0
    first_row = 0 if has_variances else size
    for t in range(stop - 1, start - 1, -1):
        if t + 1 == len(readings.age) or readings.age[t + 1] == 0:
            for i in range(size + 1):
                for j in range(size):
                    white[0, i, j] = 1.0 if i == j else 0.0
        if size == USUAL_SIZE and has_variances:
            _step_back(history[t - start], USUAL_SIZE, 0, white, work.stack)
        else:
            _step_back(history[t - start], size, first_row, white, work.stack)
        write_moments(block, readings, t, white[1, size], white[1], results)


@inline_kernel
def _step_back(state: Floats, size: int, first_row: int, white: Floats, stack: Floats) -> None:
    """Put the state's posterior in ``white[1]``, and that of the w before in ``white[0]``."""
    _transform(white[0], size, first_row, state, 0, white[1])
    _transform(white[0], size, first_row, state, size, white[2])
    if first_row == 0:
        for i in range(size):
            for j in range(size):
                stack[i, j] = white[2, i, j]
                stack[size + i, j] = state[size + i, size + j]
        triangularise(stack, size, size)
    for j in range(size):
        white[0, size, j] = white[2, size, j]
        for i in range(first_row, size):
            white[0, i, j] = stack[i, j]


@inline_kernel
def _transform(
    posterior: Floats, size: int, first_row: int, state: Floats, offset: int, out: Floats
) -> None:
    """From the posterior of w to that of the half of ``state`` that starts at column ``offset``."""
    for i in range(first_row, size + 1):
        for j in range(size):
            total = state[2 * size, offset + j] if i == size else 0.0
            for k in range(size):
                total += posterior[i, k] * state[k, offset + j]
            out[i, j] = total


@kernel
def _draw_stretch(
    block: Block,
    readings: Readings,
    start: int,
    stop: int,
    history: Floats,
    white: Floats,
    rng: np.random.Generator,
    draws: Floats,
) -> None:
    """``white`` has each draw's w."""
    size = len(block.states)
    noise = np.empty(2 * size)
    for t in range(stop - 1, start - 1, -1):
        state = history[t - start]
        is_last = t + 1 == len(readings.age) or readings.age[t + 1] == 0
        for draw in range(len(white)):
            for i in range(2 * size):
                noise[i] = rng.standard_normal() if is_last or i >= size else white[draw, i]
            for j in range(2 * size):
                value = state[2 * size, j]
                for i in range(2 * size):
                    value += noise[i] * state[i, j]
                if j < size:
                    draws[t, draw, block.states[j]] = value
                else:
                    white[draw, j - size] = value
