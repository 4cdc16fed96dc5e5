"""Mutable state that Python and kernels share by field name.

A `State` is a row of 64-bit words: one for a number or a nested state, and address, shape and strides for an array.
A kernel receives only the row's address, so a call costs the same however many arrays it works on, and no reference
count is touched. The Python object owns the arrays; they are bound once and then changed only in place.
"""

from collections.abc import Iterator
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    NamedTuple,
    Self,
    dataclass_transform,
    get_args,
    get_type_hints,
)

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox
from numpy.typing import NDArray

from controller_service.compiled.arrays import Array

Vector = Annotated[Array, types.float64[::1]]
Matrix = Annotated[Array, types.float64[:, ::1]]
Stack = Annotated[Array, types.float64[:, :, ::1]]
MatrixView = Annotated[Array, types.float64[:, :]]
Bytes = Annotated[NDArray[np.uint8], types.uint8[::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]

_WORD = ir.IntType(64)
_NUMBERS = {int: types.int64, float: types.float64}


class _Field(NamedTuple):
    offset: int
    numba_type: Any


_LAYOUTS: dict[str, dict[str, _Field]] = {}


class _StateType(types.Type):
    mutable = True


@dataclass_transform(kw_only_default=True, eq_default=False)
class State(int):
    """Subclasses declare fields as a dataclass does: int, float, another State, or one of the array types above."""

    _numba_type_: ClassVar[Any]
    _defaults: ClassVar[dict[str, float]]
    _size: ClassVar[int]
    _caches: ClassVar[str] = ""  # not saved: scratch space, views, and states that another owns

    def __init_subclass__(cls) -> None:
        layout: dict[str, _Field] = {}
        cls._defaults, cls._size = dict(getattr(cls, "_defaults", {})), 0
        for name, hint in get_type_hints(cls, include_extras=True).items():
            if name.startswith("_"):
                continue
            numba_type = _NUMBERS.get(hint) or (get_args(hint)[1] if get_args(hint) else hint._numba_type_)
            layout[name] = _Field(cls._size, numba_type)
            if hint in _NUMBERS:
                if name in vars(cls):
                    cls._defaults[name] = vars(cls)[name]
                setattr(cls, name, _number_property("_integers" if hint is int else "_floats", cls._size))
            cls._size += 1 + 2 * getattr(numba_type, "ndim", 0)
        cls._numba_type_ = _StateType(f"{cls.__module__}.{cls.__qualname__}")
        _LAYOUTS[cls._numba_type_.name] = layout

    if TYPE_CHECKING:  # the row, as each kind of word
        _integers: Any = None
        _floats: Any = None

    def __new__(cls, **_: Any) -> Self:
        """A state is the integer that is its row's address, since nothing is quicker for a kernel to take."""
        words = np.zeros(cls._size, np.int64)
        state = super().__new__(cls, words.ctypes.data)
        state._integers, state._floats = words.data, words.view(np.float64).data
        return state

    def __init__(self, **values: Any) -> None:
        words = np.asarray(self._integers)
        values = self._defaults | values
        layout = _LAYOUTS[self._numba_type_.name]
        if values.keys() != layout.keys():
            raise TypeError(f"{type(self).__name__}: missing or unknown fields {values.keys() ^ layout.keys()}")
        for name, (offset, numba_type) in layout.items():
            value = values[name]
            if isinstance(numba_type, types.Array):
                if numba_type.layout == "C":
                    value = np.ascontiguousarray(value)
                if value.ndim != numba_type.ndim or value.dtype != np.dtype(numba_type.dtype.name):
                    raise TypeError(f"{type(self).__name__}.{name} must be {numba_type}")
                words[offset : offset + 1 + 2 * value.ndim] = (value.ctypes.data, *value.shape, *value.strides)
            elif isinstance(value, State):
                words[offset] = int(value)
            setattr(self, name, value)

    def saved_fields(self, prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
        """Each field that a snapshot holds, by dotted name, as a view that can be read or written."""
        for name, (offset, numba_type) in _LAYOUTS[self._numba_type_.name].items():
            value = getattr(self, name)
            if name in self._caches.split():
                continue
            if isinstance(value, State):
                yield from value.saved_fields(f"{prefix}.{name}")
            elif isinstance(value, np.ndarray):
                yield f"{prefix}.{name}", value
            else:
                words = self._integers if numba_type == types.int64 else self._floats
                yield f"{prefix}.{name}", np.asarray(words[offset : offset + 1])

    def __reduce__(self) -> Any:
        raise TypeError("compiled state holds addresses, so it cannot be copied or pickled")


def _number_property(words: str, offset: int) -> property:
    def read(state: State) -> Any:
        return getattr(state, words)[offset]

    def write(state: State, value: float) -> None:
        getattr(state, words)[offset] = value

    return property(read, write)


@register_model(_StateType)
class _StateModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _WORD)


@unbox(_StateType)
def _unbox(numba_type: Any, state: Any, unboxer: Any) -> Any:
    return NativeValue(unboxer.builder.ptrtoint(unboxer.pyapi.long_as_voidptr(state), _WORD))


@typeof_impl.register(State)
def _type_of(state: State, _: Any) -> Any:
    return state._numba_type_


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = _StateType

    def generic_resolve(self, numba_type: Any, name: str) -> Any:
        field = _LAYOUTS[numba_type.name].get(name)
        return field and field.numba_type


def _word_pointer(builder: Any, address: Any, offset: int, llvm_type: Any) -> Any:
    return builder.inttoptr(builder.add(address, _WORD(8 * offset)), llvm_type.as_pointer())


@lower_getattr_generic(_StateType)
def _read_field(context: Any, builder: Any, state_type: Any, address: Any, name: str) -> Any:
    offset, numba_type = _LAYOUTS[state_type.name][name]
    if isinstance(numba_type, types.Number):
        return builder.load(_word_pointer(builder, address, offset, context.get_value_type(numba_type)))

    def constant_word(index: int) -> Any:
        word = builder.load(_word_pointer(builder, address, offset + index, _WORD))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    if isinstance(numba_type, _StateType):
        return constant_word(0)
    array, rank = context.make_array(numba_type)(context, builder), numba_type.ndim
    context.populate_array(
        array,
        data=builder.inttoptr(constant_word(0), array.data.type),
        shape=cgutils.pack_array(builder, [constant_word(1 + axis) for axis in range(rank)]),
        strides=cgutils.pack_array(builder, [constant_word(1 + rank + axis) for axis in range(rank)]),
        itemsize=_WORD(8),
        meminfo=None,
    )
    return array._getvalue()


@lower_setattr_generic(_StateType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    offset, numba_type = _LAYOUTS[signature.args[0].name][name]
    if not isinstance(numba_type, types.Number):
        raise TypeError(f"{name} is bound once; change it in place")
    value = context.cast(builder, arguments[1], signature.args[1], numba_type)
    builder.store(value, _word_pointer(builder, arguments[0], offset, value.type))
