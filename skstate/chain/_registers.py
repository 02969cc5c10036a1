"""A law over two to eight states, held in one vector register. All this runs only in kernels.

The number of states is the length of the tuple ``size``, which the compiler knows. A register has
2, 4 or 8 lanes, of which the spare ones are zero. Rows of a square ``matrix`` must be padded.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from .._runtime.simd import address, splat

_INDEX = ir.IntType(32)


class _Law(types.Type):
    def __init__(self, count: int) -> None:
        self.count, self.width = count, 1 << (count - 1).bit_length()
        self.vector = ir.VectorType(ir.DoubleType(), self.width)
        super().__init__(name=f"skstate.Law({count})")


register_model(_Law)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    """The given lanes; one beyond the last is zero."""
    mask = ir.VectorType(_INDEX, len(lanes))([min(lane, vector.type.count) for lane in lanes])
    return builder.shuffle_vector(vector, vector.type(None), mask)


def _in_pairs(join: Callable[[Any, Any], Any], terms: list[Any]) -> Any:
    """Reduce as a tree, so that the processor can work on several pairs at once."""
    half = len(terms) // 2
    return join(_in_pairs(join, terms[:half]), _in_pairs(join, terms[half:])) if half else terms[0]


def _rows(context: Any, builder: Any, law: Any, matrix: Any) -> list[tuple[Any, Any]]:
    """Each entry of a law in every lane, and the address of its row. Both are (type, value)."""
    kind, vector = law
    return [
        (
            _pick(builder, vector, [i] * kind.width),
            address(
                context, builder, matrix, context.get_constant(types.intp, i), None, kind.width
            ),
        )
        for i in range(kind.count)
    ]


@intrinsic
def read(typing: Any, table: Any, row: Any, size: Any) -> Any:
    kind = _Law(len(size))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells = address(context, builder, (table, arguments[0]), arguments[1], None, kind.count)
        return _pick(builder, builder.load(cells, align=8), range(kind.width))

    return kind(table, types.intp, size), emit


@intrinsic
def write(typing: Any, table: Any, row: Any, law: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells = address(context, builder, (table, arguments[0]), arguments[1], None, law.count)
        builder.store(_pick(builder, arguments[2], range(law.count)), cells, align=8)
        return context.get_dummy_value()

    return types.none(table, types.intp, law), emit


@intrinsic
def entry(typing: Any, law: Any, state: Any) -> Any:
    return types.float64(law, types.intp), lambda _, builder, __, args: builder.extract_element(
        *args
    )


@intrinsic
def total(typing: Any, law: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while (half := vector.type.count // 2) > 1:
            halves = (_pick(builder, vector, range(at, at + half)) for at in (0, half))
            vector = builder.fadd(*halves)
        return builder.fadd(*(builder.extract_element(vector, _INDEX(j)) for j in (0, 1)))

    return types.float64(law), emit


@intrinsic
def product(typing: Any, law: Any, factor: Any) -> Any:
    """``law * factor``, where ``factor`` is a number or a law."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = arguments[1] if factor == law else splat(builder, arguments[1], law.width)
        return builder.fmul(arguments[0], lanes)

    return law(law, law if factor == law else types.float64), emit


@intrinsic
def plus(typing: Any, law: Any, other: Any) -> Any:
    return law(law, other), lambda _, builder, __, arguments: builder.fadd(*arguments)


@intrinsic
def where_positive(typing: Any, test: Any, law: Any) -> Any:
    """``law`` where ``test`` is above 0, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = law.vector(None)
        return builder.select(builder.fcmp_ordered(">", arguments[0], zero), arguments[1], zero)

    return law(test, law), emit


@intrinsic
def times(typing: Any, law: Any, matrix: Any) -> Any:
    """``law @ matrix``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _rows(context, builder, *zip(signature.args, arguments, strict=True))
        terms = [builder.fmul(w, builder.load(at, align=8), flags=["contract"]) for w, at in rows]
        return _in_pairs(lambda a, b: builder.fadd(a, b, flags=["contract"]), terms)

    return law(law, matrix), emit


@intrinsic
def add_outer(typing: Any, law: Any, matrix: Any, other: Any) -> Any:
    """``matrix += outer(law, other)``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for weight, at in _rows(context, builder, (law, arguments[0]), (matrix, arguments[1])):
            term = builder.fmul(weight, arguments[2], flags=["contract"])
            builder.store(builder.fadd(builder.load(at, align=8), term, flags=["contract"]), at, 8)
        return context.get_dummy_value()

    return types.none(law, matrix, other), emit


@intrinsic
def best_moves(typing: Any, law: Any, matrix: Any) -> Any:
    """The largest of ``law[i] + matrix[i, j]`` for each j, and in byte j the first i to give it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def better(first: Any, second: Any) -> Any:
            wins = builder.fcmp_ordered(">", second[0], first[0])
            return [builder.select(wins, b, a) for a, b in zip(first, second, strict=True)]

        rows = _rows(context, builder, *zip(signature.args, arguments, strict=True))
        lanes = ir.VectorType(ir.IntType(64), law.width)
        terms = [
            (
                builder.fadd(score, builder.load(at, align=8)),
                lanes([i << 8 * j for j in range(law.width)]),
            )
            for i, (score, at) in enumerate(rows)
        ]
        scores, sources = _in_pairs(better, terms)
        words = [builder.extract_element(sources, _INDEX(j)) for j in range(law.count)]
        return context.make_tuple(
            builder, signature.return_type, [scores, _in_pairs(builder.or_, words)]
        )

    return types.Tuple([law, types.int64])(law, matrix), emit
