"""SIMD on eight floats at once, for loops that are too short for the compiler to vectorise.

``load`` and ``store`` touch eight successive cells, so a matrix needs room beyond its content.
Lanes never mix, so whatever is read from there, even from the next row, stays in lanes that nobody
looks at. All but ``aligned_zeros`` and ``padded`` are for use inside kernels only.

Each operation follows the LLVM version that it is compiled as; see `intrinsics`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .._typing import Floats
from .compilation import inline_kernel, inplace_kernel, unsigned
from .intrinsics import VectorType, cells_at, compiled_as, emit_address, emit_broadcast

LANES = 8
#: Eight floats: a vector register when compiled, and in Python an array of shape (LANES,).
Lanes = Any
#: A matrix, and the row and column at which a block of it starts.
Block = tuple[Floats, int, int]

_LANES_TYPE = VectorType(LANES)
_BYTES_PER_FLOAT = 8


def aligned_zeros(n_rows: int, n_columns: int) -> Floats:
    """Zeros in rows of whole lanes, each aligned with a cache line."""
    width = (n_columns + LANES - 1) // LANES * LANES
    cells = np.zeros(n_rows * width + LANES)
    address = cells.__array_interface__["data"][0]
    start = -address // _BYTES_PER_FLOAT % LANES
    return cells[start : start + n_rows * width].reshape(n_rows, width)


def padded(matrix: Floats) -> Floats:
    """An aligned copy of a matrix, widened with zeros to whole lanes."""
    wider = aligned_zeros(*matrix.shape)
    wider[:, : matrix.shape[1]] = matrix
    return wider


def _emit_address(context: Any, builder: Any, signature: Any, values: Any, n_cells: int) -> Any:
    """Emit a pointer for an intrinsic whose arguments begin with a matrix, a row and a column."""
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    column = context.cast(builder, values[2], signature.args[2], types.intp)
    return emit_address(context, builder, signature.args[0], values[0], row, column, n_cells)


def _llvm_load(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """One vector load, which need not be aligned."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _emit_address(context, builder, signature, values, LANES)
        return builder.load(pointer, align=_BYTES_PER_FLOAT)

    return _LANES_TYPE(matrix, row, column), emit


@compiled_as(_llvm_load)
def load(matrix: Floats, row: int, column: int) -> Lanes:
    """The eight cells from ``matrix[row, column]`` on."""
    return cells_at(matrix, row, column, LANES).copy()


def _llvm_store(typing_context: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """One vector store, which need not be aligned."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _emit_address(context, builder, signature, values, LANES)
        builder.store(values[3], pointer, align=_BYTES_PER_FLOAT)
        return context.get_dummy_value()

    return types.none(matrix, row, column, _LANES_TYPE), emit


@compiled_as(_llvm_store)
def store(matrix: Floats, row: int, column: int, lanes: Lanes) -> None:
    """Overwrite the eight cells from ``matrix[row, column]`` on."""
    cells_at(matrix, row, column, LANES)[:] = lanes


def _llvm_load_cell(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """One scalar load."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _emit_address(context, builder, signature, values, 1)
        return builder.load(builder.bitcast(pointer, ir.DoubleType().as_pointer()))

    return types.float64(matrix, row, column), emit


@compiled_as(_llvm_load_cell)
def _load_cell(matrix: Floats, row: int, column: int) -> float:
    """The first lane of ``load``, which may likewise lie in the next row."""
    return cells_at(matrix, row, column, 1)[0]


def _llvm_short_loops(typing_context: Any) -> Any:
    """No instruction, but an attribute of the calling function: optimise for size."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit


@compiled_as(_llvm_short_loops)
def short_loops() -> None:
    """Tell the compiler not to unroll or vectorise this kernel's loops, which are short."""


def _llvm_zeros(typing_context: Any) -> Any:
    """A constant vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _LANES_TYPE.llvm_type([0.0] * LANES)

    return _LANES_TYPE(), emit


@compiled_as(_llvm_zeros)
def zeros() -> Lanes:
    """Zero in every lane."""
    return np.zeros(LANES)


def _llvm_broadcast(typing_context: Any, number: Any) -> Any:
    """One shuffle."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_broadcast(builder, values[0], LANES)

    return _LANES_TYPE(types.float64), emit


@compiled_as(_llvm_broadcast)
def broadcast(number: float) -> Lanes:
    """The same number in every lane."""
    return np.full(LANES, float(number))


def _llvm_multiply_add(typing_context: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """A product and a sum, which the processor may fuse."""
    factor_type = _LANES_TYPE if factor == _LANES_TYPE else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, factor, lanes = values
        if factor_type != _LANES_TYPE:
            factor = emit_broadcast(builder, factor, LANES)
        product = builder.fmul(factor, lanes, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return _LANES_TYPE(_LANES_TYPE, factor_type, _LANES_TYPE), emit


@compiled_as(_llvm_multiply_add)
def multiply_add(total: Lanes, factor: float | Lanes, lanes: Lanes) -> Lanes:
    """``total + factor * lanes``, where ``factor`` is a number or lanes."""
    return total + factor * lanes


def _llvm_max_plus(typing_context: Any, best: Any, term: Any, lanes: Any) -> Any:
    """A sum, a comparison and a selection."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best, term, lanes = values
        candidate = builder.fadd(emit_broadcast(builder, term, LANES), lanes)
        return builder.select(builder.fcmp_ordered(">", candidate, best), candidate, best)

    return _LANES_TYPE(_LANES_TYPE, types.float64, _LANES_TYPE), emit


@compiled_as(_llvm_max_plus)
def max_plus(best: Lanes, term: float, lanes: Lanes) -> Lanes:
    """``maximum(best, term + lanes)``, except that a sum of NaN leaves ``best`` as it is."""
    candidate = term + lanes
    return np.where(candidate > best, candidate, best)


@inline_kernel
def at(matrix: Floats, i: int, j: int) -> float:
    """``matrix[i, j]`` without the test for negative indexes."""
    return matrix[unsigned(i), unsigned(j)]


@inline_kernel
def combine(
    total: Lanes,
    weights: Floats,
    i: int,
    j: int,
    rows: Floats,
    first_row: int,
    column: int,
    n_terms: int,
) -> Lanes:
    """Add a linear combination of ``n_terms`` rows to ``total``.

    That is ``weights[i, j:][:n_terms] @ rows[first_row:, column:][:n_terms, :LANES]``.
    """
    for k in range(n_terms):
        total = multiply_add(total, at(weights, i, j + k), load(rows, first_row + k, column))
    return total


@inplace_kernel
def multiply(
    out: Floats, left: Block, right: Block, shape: tuple[int, int, int], upper: bool
) -> None:
    """Set the top left of ``out`` to ``left.T @ right``, of ``shape`` (rows, inner, columns).

    Rows are made four at a time, and with ``upper`` only from the diagonal on.
    """
    short_loops()
    left_matrix, left_row, left_column = left
    right_matrix, right_row, right_column = right
    n_rows, n_inner, n_columns = shape
    for row in range(0, n_rows, 4):
        first_column = row // LANES * LANES if upper else 0
        for column in range(first_column, n_columns, LANES):
            sum_0 = zeros()
            sum_1 = zeros()
            sum_2 = zeros()
            sum_3 = zeros()
            for inner in range(n_inner):
                lanes = load(right_matrix, right_row + inner, right_column + column)
                i = left_row + inner
                j = left_column + row
                sum_0 = multiply_add(sum_0, _load_cell(left_matrix, i, j), lanes)
                sum_1 = multiply_add(sum_1, _load_cell(left_matrix, i, j + 1), lanes)
                sum_2 = multiply_add(sum_2, _load_cell(left_matrix, i, j + 2), lanes)
                sum_3 = multiply_add(sum_3, _load_cell(left_matrix, i, j + 3), lanes)
            store(out, row, column, sum_0)
            store(out, row + 1, column, sum_1)
            store(out, row + 2, column, sum_2)
            store(out, row + 3, column, sum_3)
