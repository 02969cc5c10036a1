"""SIMD on a vector over two to eight states, held in one register. For use inside kernels only.

The number of states is the length of the tuple ``size``, which the compiler knows. A register has
2, 4 or 8 lanes, of which the spare ones are zero. Rows of a square ``matrix`` must be padded.

Each operation follows the LLVM version that it is compiled as; see `_runtime.intrinsics`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .._runtime.intrinsics import (
    ARRAY_INDEX,
    LANE_INDEX,
    VectorType,
    cells_at,
    compiled_as,
    emit_address,
    emit_broadcast,
)
from .._typing import Floats

#: A number for each state: a register when compiled, and in Python an array of shape (n_states,).
Vector = Any

#: Cells are aligned as single floats, in bytes, and not as whole vectors.
_ALIGNMENT = 8
#: `max_plus_product` packs one state into each byte of an integer.
_BITS_PER_STATE = 8


def _emit_shuffle(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    """Emit a vector of the given lanes. Any beyond the last is zero."""
    width = vector.type.count
    mask = ir.VectorType(LANE_INDEX, len(lanes))([min(lane, width) for lane in lanes])
    return builder.shuffle_vector(vector, vector.type(None), mask)


def _reduce_pairwise(join: Callable[[Any, Any], Any], terms: list[Any]) -> Any:
    """Reduce as a tree, so that the processor can work on several pairs at once."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return join(_reduce_pairwise(join, terms[:half]), _reduce_pairwise(join, terms[half:]))


def _emit_rows(context: Any, builder: Any, signature: Any, values: Any) -> list[tuple[Any, Any]]:
    """For each state, emit its entry in every lane and the address of its row.

    The intrinsic's arguments must begin with a vector and a matrix.
    """
    vector_type, matrix_type = signature.args[:2]
    vector, matrix = values[:2]
    width = vector_type.width
    rows = []
    for i in range(vector_type.n_values):
        repeated_entry = _emit_shuffle(builder, vector, [i] * width)
        pointer = emit_address(context, builder, matrix_type, matrix, ARRAY_INDEX(i), None, width)
        rows.append((repeated_entry, pointer))
    return rows


def _llvm_read(typing_context: Any, array: Any, row: Any, size: Any) -> Any:
    """Load no cell beyond the states' own, and widen with zeros."""
    n_states = len(size)
    vector_type = VectorType(n_states)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = emit_address(context, builder, array, values[0], values[1], None, n_states)
        cells = builder.load(pointer, align=_ALIGNMENT)
        return _emit_shuffle(builder, cells, range(vector_type.width))

    return vector_type(array, types.intp, size), emit


@compiled_as(_llvm_read)
def read(array: Floats, row: int, size: tuple[int, ...]) -> Vector:
    """``array[row, :n_states]``. The array needs no padding."""
    return cells_at(array, row, 0, len(size)).copy()


def _llvm_write(typing_context: Any, array: Any, row: Any, vector: Any) -> Any:
    """Drop the spare lanes, and store the others."""
    n_states = vector.n_values

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = emit_address(context, builder, array, values[0], values[1], None, n_states)
        cells = _emit_shuffle(builder, values[2], range(n_states))
        builder.store(cells, pointer, align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), emit


@compiled_as(_llvm_write)
def write(array: Floats, row: int, vector: Vector) -> None:
    """``array[row, :n_states] = vector``. The array needs no padding."""
    cells_at(array, row, 0, len(vector))[:] = vector


def _llvm_entry(typing_context: Any, vector: Any, state: Any) -> Any:
    """Extract one lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(vector, types.intp), emit


@compiled_as(_llvm_entry)
def entry(vector: Vector, state: int) -> float:
    """``vector[state]``."""
    return vector[state]


def _llvm_total(typing_context: Any, vector: Any) -> Any:
    """Add the upper half of the lanes to the lower, until one number is left."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        while sums.type.count > 2:
            half = sums.type.count // 2
            lower = _emit_shuffle(builder, sums, range(half))
            upper = _emit_shuffle(builder, sums, range(half, 2 * half))
            sums = builder.fadd(lower, upper)
        first = builder.extract_element(sums, LANE_INDEX(0))
        second = builder.extract_element(sums, LANE_INDEX(1))
        return builder.fadd(first, second)

    return types.float64(vector), emit


@compiled_as(_llvm_total)
def total(vector: Vector) -> float:
    """The sum over the states."""
    return vector.sum()


def _llvm_product(typing_context: Any, vector: Any, factor: Any) -> Any:
    """One multiplication, which is never fused with a sum."""
    factor_type = vector if factor == vector else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        factors = values[1]
        if factor_type != vector:
            factors = emit_broadcast(builder, factors, vector.width)
        return builder.fmul(values[0], factors)

    return vector(vector, factor_type), emit


@compiled_as(_llvm_product)
def product(vector: Vector, factor: float | Vector) -> Vector:
    """``vector * factor``, where ``factor`` is a number or a vector."""
    return vector * factor


def _llvm_plus(typing_context: Any, vector: Any, other: Any) -> Any:
    """One addition."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(*values)

    return vector(vector, other), emit


@compiled_as(_llvm_plus)
def plus(vector: Vector, other: Vector) -> Vector:
    """``vector + other``."""
    return vector + other


def _llvm_where_positive(typing_context: Any, test: Any, vector: Any) -> Any:
    """A comparison and a selection."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = vector.llvm_type(None)
        is_positive = builder.fcmp_ordered(">", values[0], zeros)
        return builder.select(is_positive, values[1], zeros)

    return vector(test, vector), emit


@compiled_as(_llvm_where_positive)
def where_positive(test: Vector, vector: Vector) -> Vector:
    """``vector`` where ``test`` is above 0, and 0 elsewhere."""
    return np.where(test > 0, vector, 0.0)


def _llvm_times(typing_context: Any, vector: Any, matrix: Any) -> Any:
    """Weight each row by its state's entry, and sum the rows as a tree."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def add(first: Any, second: Any) -> Any:
            return builder.fadd(first, second, flags=["contract"])

        terms = []
        for weight, pointer in _emit_rows(context, builder, signature, values):
            row = builder.load(pointer, align=_ALIGNMENT)
            terms.append(builder.fmul(weight, row, flags=["contract"]))
        return _reduce_pairwise(add, terms)

    return vector(vector, matrix), emit


@compiled_as(_llvm_times)
def times(vector: Vector, matrix: Floats) -> Vector:
    """``vector @ matrix``."""
    n_states = len(vector)
    result = np.zeros(n_states)
    for i in range(n_states):
        result += vector[i] * matrix[i, :n_states]
    return result


def _llvm_add_outer(typing_context: Any, vector: Any, matrix: Any, other: Any) -> Any:
    """A load, a multiply-add and a store for each row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for weight, pointer in _emit_rows(context, builder, signature, values):
            term = builder.fmul(weight, values[2], flags=["contract"])
            row = builder.load(pointer, align=_ALIGNMENT)
            builder.store(builder.fadd(row, term, flags=["contract"]), pointer, align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.none(vector, matrix, other), emit


@compiled_as(_llvm_add_outer)
def add_outer(vector: Vector, matrix: Floats, other: Vector) -> None:
    """``matrix += outer(vector, other)``."""
    n_states = len(vector)
    for i in range(n_states):
        matrix[i, :n_states] += vector[i] * other


def _llvm_best_moves(typing_context: Any, scores: Any, matrix: Any) -> Any:
    """A knockout among the rows, in which each lane carries its backpointer, ready shifted."""
    backpointers_type = ir.VectorType(ir.IntType(64), scores.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def better(first: Any, second: Any) -> Any:
            """Of two (scores, backpointers), the higher in each lane. The first wins a tie."""
            second_wins = builder.fcmp_ordered(">", second[0], first[0])
            best = builder.select(second_wins, second[0], first[0])
            return best, builder.select(second_wins, second[1], first[1])

        candidates = []
        for i, (score, pointer) in enumerate(_emit_rows(context, builder, signature, values)):
            row = builder.load(pointer, align=_ALIGNMENT)
            shifted = [i << (_BITS_PER_STATE * j) for j in range(scores.width)]
            candidates.append((builder.fadd(score, row), backpointers_type(shifted)))
        best, backpointers = _reduce_pairwise(better, candidates)
        lanes = [
            builder.extract_element(backpointers, LANE_INDEX(j)) for j in range(scores.n_values)
        ]
        packed = _reduce_pairwise(builder.or_, lanes)
        return context.make_tuple(builder, signature.return_type, [best, packed])

    return types.Tuple([scores, types.int64])(scores, matrix), emit


@compiled_as(_llvm_best_moves)
def max_plus_product(scores: Vector, matrix: Floats) -> tuple[Vector, int]:
    """One step of the Viterbi recursion: the largest ``scores[i] + matrix[i, j]`` for each j.

    Also returns the backpointers, as an integer whose byte j is the first i to give that maximum.
    """
    n_states = len(scores)
    best = np.empty(n_states)
    backpointers = 0
    for j in range(n_states):
        candidates = scores + matrix[:n_states, j]
        source = int(candidates.argmax())
        best[j] = candidates[source]
        backpointers |= source << (_BITS_PER_STATE * j)
    return best, backpointers
