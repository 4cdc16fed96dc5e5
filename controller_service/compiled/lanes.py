"""Eight doubles handled as one value inside kernels; LLVM maps them onto whatever SIMD the processor has.

numba's own vectoriser gives up on the short rows and register tiles that small plants need.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.core.typing import signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

_DOUBLE, _INDEX, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def _repeat(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, WIDTH)(None))


def _locate(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> tuple[Any, Any]:
    """The address of row[start], and the number of entries from there to the row's end."""
    row = context.make_array(array_type)(context, builder, array)
    remaining = builder.sub(builder.extract_value(row.shape, 0), start)
    return builder.bitcast(builder.gep(row.data, [start]), _VECTOR.as_pointer()), remaining


def _inside(builder: Any, remaining: Any) -> Any:
    return builder.icmp_signed("<", ir.VectorType(_INDEX, WIDTH)(list(range(WIDTH))), _repeat(builder, remaining))


def _store_in_pieces(builder: Any, value: Any, pointer: Any, remaining: Any) -> None:
    """Write the first `remaining` lanes, if that is fewer than all: a half if it fits, and so on."""
    half = value.type.count // 2
    low, high = (
        builder.shuffle_vector(value, value, ir.VectorType(_INT32, half)(list(range(first, first + half))))
        for first in (0, half)
    )
    pointer, fits = builder.bitcast(pointer, low.type.as_pointer()), builder.icmp_signed(">=", remaining, _INDEX(half))
    with builder.if_then(fits):
        builder.store(low, pointer, align=8)
    if half > 1:
        following = builder.gep(pointer, [builder.zext(fits, _INDEX)])
        left = builder.sub(remaining, builder.select(fits, _INDEX(half), _INDEX(0)))
        _store_in_pieces(builder, builder.select(fits, high, low), following, left)


@intrinsic
def load(_: Any, row: Any, start: Any) -> Any:
    """row[start : start + WIDTH], with zeros past the row's end. The row's elements must be adjacent."""

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        pointer, remaining = _locate(context, builder, call.args[0], *arguments)
        inside = _inside(builder, remaining)
        return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, [pointer, _INT32(8), inside, _VECTOR(None)])

    return _LANES(row, types.int64), generate


@intrinsic
def load_whole(_: Any, row: Any, start: Any) -> Any:
    """The same, where all of it is known to lie inside the row."""

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return builder.load(_locate(context, builder, call.args[0], *arguments)[0], align=8)

    return _LANES(row, types.int64), generate


@intrinsic
def store_whole(_: Any, row: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        builder.store(arguments[2], _locate(context, builder, call.args[0], *arguments[:2])[0], align=8)

    return types.void(row, types.int64, _LANES), generate


@intrinsic
def store(_: Any, row: Any, start: Any, value: Any) -> Any:
    """Write row[start : start + WIDTH], and nothing past the row's end."""

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        (pointer, remaining), lanes = _locate(context, builder, call.args[0], *arguments[:2]), arguments[2]
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            inside = _inside(builder, remaining)
            _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), [lanes, pointer, _INT32(8), inside])
            return
        # Elsewhere a masked store is many times slower than a plain one.
        with builder.if_else(builder.icmp_signed(">=", remaining, _INDEX(WIDTH)), likely=True) as (whole, part):
            with whole:
                builder.store(lanes, pointer, align=8)
            with part:
                _store_in_pieces(builder, lanes, pointer, remaining)

    return types.void(row, types.int64, _LANES), generate


@intrinsic
def pick(_: Any, row: Any, start: Any, offsets: Any) -> Any:
    """row[start + offsets], for WIDTH adjacent offsets."""

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        numbers, places = (context.make_array(call.args[k])(context, builder, arguments[k]).data for k in (0, 2))
        first, lanes = builder.gep(numbers, [arguments[1]]), _VECTOR(ir.Undefined)
        for lane in map(_INT32, range(WIDTH)):
            number = builder.load(builder.gep(first, [builder.load(builder.gep(places, [lane]))]))
            lanes = builder.insert_element(lanes, number, lane)
        return lanes

    return _LANES(row, types.int64, offsets), generate


def _row(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index])


@intrinsic
def get(_: Any, rows: Any, index: Any) -> Any:
    """A row of a contiguous array that has WIDTH columns."""

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, call.args[0], *arguments), align=8)

    return _LANES(rows, types.int64), generate


@intrinsic
def put(_: Any, rows: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row(context, builder, call.args[0], *arguments[:2]), align=8)

    return types.void(rows, types.int64, _LANES), generate


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""
    return _LANES(types.float64), lambda context, builder, call, arguments: _repeat(builder, arguments[0])


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for shift in (4, 2, 1):
            order = ir.VectorType(_INT32, WIDTH)([(lane + shift) % WIDTH for lane in range(WIDTH)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, _INT32(0))

    return types.float64(_LANES), generate


@intrinsic
def totals(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four totals, for little more than the price of one."""

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        def add(left: Any, right: Any, *orders: tuple[int, ...]) -> Any:
            picked = (builder.shuffle_vector(left, right, ir.VectorType(_INT32, 4)(list(order))) for order in orders)
            return builder.fadd(*picked)

        a, b, c, d = (add(value, value, (0, 1, 2, 3), (4, 5, 6, 7)) for value in arguments)
        ab, cd = (add(*pair, (0, 4, 2, 6), (1, 5, 3, 7)) for pair in ((a, b), (c, d)))
        sums = add(ab, cd, (0, 1, 4, 5), (2, 3, 6, 7))
        return context.make_tuple(
            builder, call.return_type, [builder.extract_element(sums, _INT32(k)) for k in range(4)]
        )

    return UniTuple(types.float64, 4)(*[_LANES] * 4), generate


def _llvm_function(name: str, count: int) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.{name}.v8f64", _VECTOR, list(arguments))

    return signature(_LANES, *[_LANES] * count), generate


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _llvm_function("sqrt", 1)


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    return _llvm_function("copysign", 2)


@intrinsic
def minimum(_: Any, first: Any, second: Any) -> Any:
    return _llvm_function("minnum", 2)


def _define_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return _LANES if left == right == _LANES else None

    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    type_callable(operation)(lambda context: result_type)
    lower_builtin(operation, _LanesType, _LanesType)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
