"""Compiler intrinsics: operations that are written twice, in Python and as LLVM instructions.

The Python version says what an operation means. It runs under ``NUMBA_DISABLE_JIT=1``, and is
compiled like any kernel, rightly but slowly, if Numba's code-generation interface has changed.

The LLVM version is a definition for ``numba.extending.intrinsic``: given the arguments' *types*, it
returns a signature and a function ``emit``, which is given their *values* and emits instructions.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from .._typing import Floats
from .compilation import CAN_EMIT_LLVM, Function, kernel, signed

#: LLVM's types for the number of a lane and for an index into an array.
LANE_INDEX = ir.IntType(32)
ARRAY_INDEX = ir.IntType(types.intp.bitwidth)


class VectorType(types.Type):
    """Numba's type for ``n_values`` floats in a register, whose width is a power of two."""

    def __init__(self, n_values: int) -> None:
        self.n_values = n_values
        self.width = 1 << (n_values - 1).bit_length()
        self.llvm_type = ir.VectorType(ir.DoubleType(), self.width)
        super().__init__(name=f"skstate.Vector({n_values})")


@register_model(VectorType)
def _vector_model(manager: Any, vector_type: VectorType) -> Any:
    """Tell Numba that such a value is one LLVM vector."""
    return models.PrimitiveModel(manager, vector_type, vector_type.llvm_type)


def compiled_as(definition: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorate the Python version of an operation with its LLVM version."""

    def decorate(python_version: Function) -> Function:
        if CAN_EMIT_LLVM:
            return cast(Function, intrinsic(definition))
        return kernel(python_version)

    return decorate


@kernel
def cells_at(matrix: Floats, row: int, column: int, n_cells: int) -> Floats:
    """A view of successive cells of a C-contiguous matrix, which may run on into the next row."""
    if not matrix.flags.c_contiguous:
        raise TypeError("Lanes need a C-contiguous matrix of floats.")
    start = signed(row) * matrix.shape[1] + signed(column)
    if start < 0 or start + n_cells > matrix.size:
        raise IndexError("index is out of bounds")
    return matrix.reshape(-1)[start : start + n_cells]


def emit_address(
    context: Any, builder: Any, matrix_type: Any, matrix: Any, row: Any, column: Any, n_cells: int
) -> Any:
    """Emit a pointer to the cells that `cells_at` gives. A ``column`` of None is the first."""
    if (matrix_type.ndim, matrix_type.layout, matrix_type.dtype) != (2, "C", types.float64):
        raise TypeError(f"Lanes need a C-contiguous matrix of floats; got {matrix_type}.")
    array = context.make_array(matrix_type)(context, builder, matrix)
    start = builder.mul(row, builder.extract_value(array.shape, 1))
    if column is not None:
        start = builder.add(start, column)
    if numba.config.BOUNDSCHECK:
        last = builder.add(start, ARRAY_INDEX(n_cells - 1))
        _emit_bounds_check(context, builder, start, array.nitems)
        _emit_bounds_check(context, builder, last, array.nitems)
    pointer = builder.gep(array.data, [start], inbounds=True)
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), n_cells).as_pointer())


def _emit_bounds_check(context: Any, builder: Any, index: Any, size: Any) -> None:
    """Emit a test that raises IndexError. Compared as unsigned, a negative index is too large."""
    with builder.if_then(builder.icmp_unsigned(">=", index, size), likely=False):
        context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))


def emit_broadcast(builder: Any, number: Any, width: int) -> Any:
    """Emit a vector with a number in every lane."""
    zeros = ir.VectorType(number.type, width)(None)
    in_first_lane = builder.insert_element(zeros, number, LANE_INDEX(0))
    always_first_lane = ir.VectorType(LANE_INDEX, width)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, always_first_lane)
