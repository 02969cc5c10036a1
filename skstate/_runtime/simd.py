"""Eight floats at once, for kernels whose loops are too short for the compiler to vectorise.

``load`` and ``store`` touch eight successive cells, so a matrix needs room beyond its content.
Lanes never mix, so whatever is read from there, even from the next row, stays in lanes that nobody
looks at. All but ``aligned_zeros`` and ``padded`` run only inside kernels.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .._typing import Floats
from .compilation import inline_kernel, inplace_kernel, unsigned

LANES = 8
Corner = tuple[Floats, int, int]
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="skstate.Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned_zeros(n_rows: int, n_columns: int) -> Floats:
    """Zeros in rows of whole lanes, each aligned with a cache line."""
    width = -(-n_columns // LANES) * LANES
    cells = np.zeros(n_rows * width + LANES)
    skip = -cells.__array_interface__["data"][0] // 8 % LANES
    return cells[skip : skip + n_rows * width].reshape(n_rows, width)


def padded(matrix: Floats) -> Floats:
    wider = aligned_zeros(*matrix.shape)
    wider[:, : matrix.shape[1]] = matrix
    return wider


def address(context: Any, builder: Any, matrix: Any, row: Any, column: Any, count: int) -> Any:
    """Emit a pointer to ``count`` cells of a matrix, which is given as (type, value)."""
    kind, cells = matrix[0], context.make_array(matrix[0])(context, builder, matrix[1])
    if (kind.ndim, kind.layout, kind.dtype) != (2, "C", types.float64):
        raise TypeError(f"Lanes need a C-contiguous matrix of floats; got {kind}.")
    first = builder.mul(row, builder.extract_value(cells.shape, 1))
    first = first if column is None else builder.add(first, column)
    if context.enable_boundscheck:
        for cell in (first, builder.add(first, row.type(count - 1))):
            cgutils.do_boundscheck(context, builder, cell, cells.nitems)
    vector = ir.VectorType(ir.DoubleType(), count)
    return builder.bitcast(builder.gep(cells.data, [first], inbounds=True), vector.as_pointer())


def _address(context: Any, builder: Any, signature: Any, arguments: Any, count: int = LANES) -> Any:
    row, column = (
        context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 2)
    )
    return address(context, builder, (signature.args[0], arguments[0]), row, column, count)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(matrix, row, column), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(matrix, row, column, _LANES), emit


@intrinsic
def _cell(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The first lane of ``load``, which may likewise lie in the next row."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cell = _address(context, builder, signature, arguments, 1)
        return builder.load(builder.bitcast(cell, ir.DoubleType().as_pointer()))

    return types.float64(matrix, row, column), emit


@intrinsic
def short_loops(typing: Any) -> Any:
    """Tell the compiler not to unroll or vectorise this kernel's loops, which are short."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR([0.0] * LANES)


@intrinsic
def broadcast(typing: Any, number: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, arguments: splat(builder, arguments[0])


@intrinsic
def multiply_add(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """``total + factor * lanes``, where ``factor`` is a number or lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, lanes = arguments
        if signature.args[1] != _LANES:
            factor = splat(builder, factor)
        product = builder.fmul(factor, lanes, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return _LANES(_LANES, _LANES if factor == _LANES else types.float64, _LANES), emit


@intrinsic
def max_plus(typing: Any, best: Any, term: Any, lanes: Any) -> Any:
    """``maximum(best, term + lanes)``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = builder.fadd(splat(builder, arguments[1]), arguments[2])
        return builder.select(builder.fcmp_ordered(">", total, arguments[0]), total, arguments[0])

    return _LANES(_LANES, types.float64, _LANES), emit


def splat(builder: Any, number: Any, width: int = LANES) -> Any:
    """Emit a number in every lane."""
    first = builder.insert_element(
        ir.VectorType(number.type, width)(None), number, ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


@inline_kernel
def combine(
    total: Any, weights: Floats, i: int, j: int, rows: Floats, first: int, column: int, count: int
) -> Any:
    """``total + weights[i, j:j + count] @ rows[first:first + count, column:column + 8]``."""
    for c in range(count):
        total = multiply_add(total, at(weights, i, j + c), load(rows, first + c, column))
    return total


@inplace_kernel
def multiply(
    out: Floats, left: Corner, right: Corner, shape: tuple[int, int, int], upper: bool
) -> None:
    """Set the top left of ``out`` to L.T @ R, of ``shape`` (rows, inner, columns).

    Each factor is a matrix and the row and column at which it starts. Rows are made four at a
    time, and with ``upper`` only from the diagonal on.
    """
    short_loops()
    (first, i, j), (second, k, m), (n_rows, n_inner, n_columns) = left, right, shape
    for row in range(0, n_rows, 4):
        for column in range(row // LANES * LANES * upper, n_columns, LANES):
            a, b, c, d = zeros(), zeros(), zeros(), zeros()
            for inner in range(n_inner):
                lanes = load(second, k + inner, m + column)
                a = multiply_add(a, _cell(first, i + inner, j + row), lanes)
                b = multiply_add(b, _cell(first, i + inner, j + row + 1), lanes)
                c = multiply_add(c, _cell(first, i + inner, j + row + 2), lanes)
                d = multiply_add(d, _cell(first, i + inner, j + row + 3), lanes)
            store(out, row, column, a)
            store(out, row + 1, column, b)
            store(out, row + 2, column, c)
            store(out, row + 3, column, d)


@inline_kernel
def at(matrix: Floats, i: int, j: int) -> float:
    """``matrix[i, j]`` without the test for negative indexes."""
    return matrix[unsigned(i), unsigned(j)]
