"""What a kernel needs in order to run a thread by itself: calls into C, calls by address, and atomic words.

Every argument and result is a 64-bit integer, as the 64-bit systems that run such threads pass them in registers.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from controller_service.compiled.jit import machine_code
from controller_service.compiled.state import State

AnyState = TypeVar("AnyState", bound=State)

_WORD, _INT = ir.IntType(64), ir.IntType(32)
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic
_starred = types.containers.StarArgTuple.from_types


def _values(context: Any, builder: Any, signature: Any, packed: Any) -> list[Any]:
    """The starred arguments as words. An array stands for its address."""
    found = []
    for kind, value in zip(signature.args[-1], cgutils.unpack_tuple(builder, packed), strict=True):
        if isinstance(kind, types.Array):
            found.append(builder.ptrtoint(context.make_array(kind)(context, builder, value).data, _WORD))
        elif isinstance(kind, types.Integer | types.Boolean):
            found.append(context.cast(builder, value, kind, types.int64))
        else:
            found.append(value)
    return found


def _call(builder: Any, address: Any, words: list[Any]) -> Any:
    pointer = builder.inttoptr(address, ir.FunctionType(_INT, [_WORD] * len(words)).as_pointer())
    return builder.sext(builder.call(pointer, words), _WORD)


@_intrinsic
def call(_: Any, address: Any, *arguments: Any) -> Any:
    """Call the C function at an address, for a result that fits in an int."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _call(builder, given[0], _values(context, builder, signature, given[1]))

    return types.int64(types.int64, _starred(arguments)), generate


@_intrinsic
def call_for_address(_: Any, address: Any, argument: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer = builder.inttoptr(given[0], ir.FunctionType(_WORD, [_WORD]).as_pointer())
        return builder.call(pointer, [given[1]])

    return types.int64(types.int64, types.int64), generate


def libc(name: str) -> Any:
    """A function of the C library whose result fits in an int. It is linked by name, so its callers can be cached."""

    def typed(_: Any, *arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            words = _values(context, builder, signature, given[0])
            function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_INT, [_WORD] * len(words)), name)
            return builder.sext(builder.call(function, words), _WORD)

        return types.int64(_starred(arguments)), generate

    typed.__name__ = name
    return _intrinsic(typed)


def entry_address(function: Any, *examples: object) -> int:
    """Where `call_entry` finds an entry, for arguments typed like `examples`: states, integers and a last bool."""
    machine_code(function, *examples)
    compiled = function.overloads[tuple(numba.typeof(example) for example in examples)]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@_intrinsic
def call_entry(_: Any, address: Any, *arguments: Any) -> Any:
    """Calling it by name would compile all of it again, once for each kind of learner."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kinds = [types.boolean if isinstance(kind, types.Boolean) else types.int64 for kind in signature.args[1]]
        function = builder.inttoptr(given[0], context.call_conv.get_function_type(types.int64, kinds).as_pointer())
        values = context.get_arg_packer(kinds).as_arguments(builder, cgutils.unpack_tuple(builder, given[1]))
        result = cgutils.alloca_once_value(builder, _WORD(0))
        raised = cgutils.alloca_once(builder, function.type.pointee.args[1].pointee)
        builder.call(function, [result, raised, *values])
        return builder.load(result)

    return types.int64(types.int64, _starred(arguments)), generate


def state_at(state_class: type[AnyState]) -> Callable[[int], AnyState]:
    """Makes the function that takes an address for such a state. Python must keep that state alive meanwhile."""

    def typed(_: Any, address: Any) -> Any:
        return state_class._numba_type_(types.int64), lambda context, builder, signature, given: given[0]

    return _intrinsic(typed)  # type: ignore[no-any-return]


@_intrinsic
def bytes_at(_: Any, address: Any, size: Any) -> Any:
    kind = types.uint8[::1]

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(given[0], array.data.type)
        context.populate_array(array, data=data, shape=[given[1]], strides=[_WORD(1)], itemsize=_WORD(1), meminfo=None)
        return array._getvalue()

    return kind(types.int64, types.int64), generate


def _word(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, given[0]).data, [given[1]])


@_intrinsic
def load(_: Any, words: Any, index: Any) -> Any:
    """Read a word that another thread or process writes. No later read is made before it."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load_atomic(_word(context, builder, signature, given), "seq_cst", 8)

    return types.int64(words, types.int64), generate


@_intrinsic
def store(_: Any, words: Any, index: Any, value: Any) -> Any:
    """Write a word after all that came before it, and before all that follows."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.store_atomic(given[2], _word(context, builder, signature, given), "seq_cst", 8)
        return context.get_dummy_value()

    return types.none(words, types.int64, types.int64), generate


@_intrinsic
def replace(_: Any, words: Any, index: Any, old: Any, new: Any) -> Any:
    """Compare and swap. Returns whether the word was `old`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        word = _word(context, builder, signature, given)
        return builder.extract_value(builder.cmpxchg(word, given[2], given[3], "seq_cst"), 1)

    return types.boolean(words, types.int64, types.int64, types.int64), generate


@_intrinsic
def fence(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), generate
