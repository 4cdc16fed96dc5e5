"""What every config and message model shares: number types, shapes, and errors that say how to mend them."""

import difflib
import math
import reprlib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from controller_service.compiled.arrays import Array
from controller_service.errors import InputError

# Squares and products of numbers up to this size are still finite.
LARGEST = 1e100
# Larger matrices are converted a row at a time: one long call would hold the GIL while another loop waits to answer.
_MANY_ROWS = 24


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)

    @model_validator(mode="before")
    @classmethod
    def _know_every_key(cls, raw: Any) -> Any:
        if isinstance(raw, dict):
            for key in raw.keys() - cls.model_fields.keys():
                raise ValueError(f"unknown key {reprlib.repr(key)}; {cls.advice_for(str(key))}")
        return raw

    @classmethod
    def advice_for(cls, unknown_key: str) -> str:
        return suggest(unknown_key, cls.model_fields)


AnyModel = TypeVar("AnyModel", bound=BaseModel)


def suggest(word: str, known: Iterable[str]) -> str:
    names = list(known)
    by_lower_case = {name.lower(): name for name in reversed(names)}
    nearest = difflib.get_close_matches(word[:100].lower(), by_lower_case, n=1, cutoff=0.5)
    return f"did you mean '{by_lower_case[nearest[0]]}'?" if nearest else f"choose from {', '.join(names)}"


def validate(model_class: type[AnyModel], raw: Any) -> AnyModel:
    try:
        return model_class.model_validate(raw)
    except ValidationError as failure:
        causes = [_explain(error, raw) for error in failure.errors(include_url=False)[:3]]
        raise InputError("\n".join(causes)) from None


def _explain(error: Mapping[str, Any], raw: Any) -> str:
    context = error.get("ctx", {})
    match error["type"]:
        case "value_error":
            cause = str(context["error"])
        case "missing":
            cause = "is required; add it"
        case "union_tag_invalid":
            kinds = context["expected_tags"].replace("'", "").split(", ")
            cause = f"unknown kind {reprlib.repr(context['tag'])}; {suggest(context['tag'], kinds)}"
        case "model_type" | "model_attributes_type" | "dict_type":
            cause = f"must be a map of keys to values, not {reprlib.repr(error['input'])}"
        case _:
            cause = f"{error['msg'].replace('Input should', 'must')}, not {reprlib.repr(error['input'])}"
    place = _place(error["loc"], raw)
    return cause if not place or cause.startswith(f"{place}.") else f"{place}: {cause}"


def _place(location: tuple[int | str, ...], raw: Any) -> str:
    """The field's path, without the kinds that pydantic puts in it."""
    place = ""
    for index, step in enumerate(location):
        if isinstance(raw, list) and isinstance(step, int):
            place, raw = f"{place}[{step}]", raw[step]
        elif isinstance(raw, dict) and step in raw:
            place, raw = f"{place}.{step}", raw[step]
        elif index == len(location) - 1 and isinstance(raw, dict) and step not in (raw.get("kind"), "quadratic"):
            place = f"{place}.{step}"
    return place.lstrip(".")


def _floats(row: list[Any], where: str = "") -> list[float]:
    if not ({int, float}.issuperset(map(type, row)) and all(-math.inf < value < math.inf for value in row)):
        for index, value in enumerate(row):
            if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < math.inf:
                raise ValueError(
                    f"entry {where}[{index}] is {reprlib.repr(value)}; every entry must be a finite number"
                )
    try:
        return list(map(float, row))
    except OverflowError:
        raise ValueError("an entry is too large for a float; rescale the units") from None


def _flattened(value: Any) -> list[Any]:
    """MATLAB and its like send one number as a scalar, and vectors as matrices of one row or column."""
    if not isinstance(value, list):
        return [value]
    if value and all(isinstance(row, list) and len(row) == 1 for row in value):
        return [row[0] for row in value]
    return value[0] if len(value) == 1 and isinstance(value[0], list) else value


def _vector(value: Any) -> list[float]:
    return _floats(_flattened(value))


def _reading(value: Any) -> list[float]:
    """NaN and nil pass, as lost entries. Whether they are taken is for the loop to say."""
    entries = _flattened(value)
    is_lost = [entry is None or (type(entry) is float and math.isnan(entry)) for entry in entries]
    numbers = _floats([0 if lost else entry for entry, lost in zip(entries, is_lost, strict=True)])
    return [math.nan if lost else number for number, lost in zip(numbers, is_lost, strict=True)]


def _bounds(value: Any) -> list[float | None]:
    entries = _flattened(value)
    is_open = [entry is None or entry in (math.inf, -math.inf) for entry in entries]
    numbers = _floats([0 if absent else entry for entry, absent in zip(entries, is_open, strict=True)])
    return [None if absent else number for number, absent in zip(numbers, is_open, strict=True)]


def _matrix(value: Any) -> list[float] | list[list[float]]:
    if not (isinstance(value, list) and value and all(isinstance(row, list) for row in value)):
        return _floats(value if isinstance(value, list) else [value])
    for index, row in enumerate(value):
        if len(row) != len(value[0]):
            raise ValueError(f"row {index} has {len(row)} entries but row 0 has {len(value[0])}; make them equal")
    return [_floats(row, f"[{index}]") for index, row in enumerate(value)]


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


_Numbers = float | list[float] | list[list[float]]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, le=LARGEST, allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_whole)]
Vector = Annotated[list[float], PlainValidator(_vector, json_schema_input_type=_Numbers)]
Reading = Annotated[list[float], PlainValidator(_reading, json_schema_input_type=_Numbers | list[float | None])]
Bounds = Annotated[list[float | None], PlainValidator(_bounds, json_schema_input_type=_Numbers | list[float | None])]
Matrix = Annotated[list[Any], PlainValidator(_matrix, json_schema_input_type=_Numbers)]


def as_matrix(value: list[Any], rows: int, columns: int, name: str, layout: str) -> Array:
    """`value` as rows × columns; a flat list serves where one of the two is 1. `layout` tells the user what is due."""
    by_rows = len(value) > _MANY_ROWS and isinstance(value[0], list)
    array = _moderate(np.array([np.array(row) for row in value] if by_rows else value, dtype=np.float64), name)
    if array.ndim == 1 and 1 in (rows, columns) and array.size == rows * columns:
        return array.reshape(rows, columns)
    if array.shape != (rows, columns):
        found = "×".join(map(str, array.shape)) if array.ndim == 2 else f"a flat list of {array.size}"
        mend = "transpose it" if array.shape == (columns, rows) else f"give {layout}"
        raise InputError(f"{name}: is {found} but must be {rows}×{columns}; {mend}")
    return array


def as_rows(matrix: Array) -> list[list[float]]:
    return [row.tolist() for row in matrix]


def as_vector(value: list[Any] | None, size: int, name: str, each: str, absent: float = 0.0) -> Array:
    """`value` with an entry for `each` of `size` things. One number serves for all, and `absent` stands for None."""
    entries = [None] if value is None else value
    if len(entries) not in (1, size):
        raise InputError(f"{name}: has {len(entries)} entries but must have {size}; give one for each {each}")
    array = np.array([absent if entry is None else entry for entry in entries], dtype=np.float64)
    return np.resize(array if math.isinf(absent) else _moderate(array, name), size)


def _moderate(array: Array, name: str) -> Array:
    if array.size and abs(array).max() > LARGEST:
        raise InputError(f"{name}: has an entry beyond {LARGEST:g}; rescale the units")
    return array


def as_signal(value: Any, size: int, name: str) -> Array:
    """A number for each state, from whatever Python users hold. None becomes NaN."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and array.size:
            array = np.array([math.nan if entry is None else entry for entry in array.ravel().tolist()])
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or array.size != size or array.squeeze().ndim > 1:
        found = f"shape {array.shape}" if array.dtype.kind in "fiu" else "entries that are not all real numbers"
        raise InputError(f"{name}: has {found} but must be {size} numbers; give one for each state")
    return array.reshape(-1)
