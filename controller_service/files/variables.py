"""The one form that NumPy and MATLAB files are read into: variables by dotted name, such as `sys.A`.

Opening a file gives each variable's shape. The numbers of a large one are read only when they are asked for.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.files.source import decoding, listed, mistake

Array = NDArray[np.float64]
Shape = tuple[int, ...]

FEW_ENTRIES = 1024  # cost less to read at once than to come back for
MODEL_CLASSES = ("ss", "tf", "zpk", "pid", "pidstd")
_MOST_DENSE_ENTRIES = 25_000_000
_OTHER_MODELS = ("idss", "idtf", "idproc", "idpoly", "idgrey", "genss", "uss", "sparss", "mechss", "pid2", "pidstd2")


@dataclass(frozen=True)
class Unreadable:
    """A variable that is no array of real numbers. It is an error only if it is needed as one."""

    what: str
    matlab_class: str = ""


@dataclass(frozen=True, kw_only=True)
class SavedModel(Unreadable):
    """A MATLAB object of one of the `MODEL_CLASSES`."""

    properties: Callable[[], Any]


@dataclass(frozen=True)
class Numbers:
    shape: Shape
    load: Callable[[], Array | Unreadable]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Variable = Numbers | str | Unreadable
Variables = dict[str, Variable]
# Is told the name and the shape of a struct's A before the rest is inflated, and may stop the reading with an error.
Watch = Callable[[str, Shape], None]


def from_array(array: NDArray[Any]) -> Variable:
    if array.dtype.kind in "US" and array.size == 1:
        return str(array.astype(str).item())
    values = _real(array)
    return values if isinstance(values, Unreadable) else Numbers(array.shape, lambda: values)


def deferred(shape: Shape, read: Callable[[], NDArray[Any]], *, sparse: bool = False) -> Variable:
    """The variable whose dense array `read` gives."""
    if math.prod(shape) <= FEW_ENTRIES:
        return from_array(read())
    if sparse and math.prod(shape) > _MOST_DENSE_ENTRIES:
        return Numbers(shape, lambda: Unreadable(f"too large a sparse matrix ({dimensions(shape)})"))
    return Numbers(shape, cache(lambda: _real(read())))


def not_numbers(dtype: np.dtype[Any]) -> Unreadable | None:
    if dtype.kind in "biufc":
        return None
    words = {"U": "text", "S": "text", "O": "a cell array or a list of objects"}
    return Unreadable(words.get(dtype.kind, f"of type {dtype}"))


def _real(array: NDArray[Any]) -> Array | Unreadable:
    if array.dtype.kind == "c" and array.imag.any():
        return Unreadable("complex")
    return not_numbers(array.dtype) or np.array(array.real, dtype=np.float64)


def from_columns(shape: Shape, starts: NDArray[Any], rows: NDArray[Any], entries: NDArray[Any]) -> NDArray[Any]:
    """The dense form of a matrix in compressed sparse columns."""
    counts = np.asarray(np.diff(starts[: shape[1] + 1].astype(np.int64)), np.intp)
    dense = np.zeros(shape, entries.dtype)
    total = int(counts.sum())
    if total > min(len(rows), len(entries)) or (rows[:total] < 0).any():
        raise ValueError("a sparse matrix has wrong indices")
    np.add.at(dense, (rows[:total].astype(np.int64), np.repeat(np.arange(shape[1]), counts)), entries[:total])
    return dense


def matlab_object(matlab_class: str, properties: Callable[[], Any] | None = None) -> Unreadable:
    what = f"a MATLAB {matlab_class} object"
    if properties and matlab_class in MODEL_CLASSES:
        return SavedModel(what, matlab_class, properties=properties)
    return Unreadable(what, matlab_class)


def is_model(variable: Variable) -> bool:
    """Whether it is a linear model, of a class that is read or not."""
    return isinstance(variable, Unreadable) and variable.matlab_class in MODEL_CLASSES + _OTHER_MODELS


def export_advice(name: str, variable: Unreadable) -> str:
    if is_model(variable):
        line = f"[A, B, C, D, Ts] = ssdata({name}); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts')"
    elif variable.matlab_class in ("table", "timetable"):
        line = f"w = {name}.Variables; save('data.mat', 'w')"
    elif variable.matlab_class == "timeseries":
        line = f"w = squeeze({name}.Data); save('data.mat', 'w')"
    else:
        return "save it as a plain array of real numbers"
    return f"export it in MATLAB with: {line}"


def find(path: Path, variables: Variables, name: str) -> str | None:
    """The variable of that name, in another letter case if need be."""
    if name in variables:
        return name
    matches = [key for key in variables if key.lower() == name.lower()]
    if len(matches) > 1:
        raise mistake(path, f"{name} could be any of {listed(matches)}; keep one, or name it exactly")
    return matches[0] if matches else None


def numbers(path: Path, variables: Variables, name: str) -> Numbers:
    """The named variable, not yet read, which must be numbers in at most two dimensions."""
    key = find(path, variables, name)
    if key is None:
        key = name.rpartition(".")[0]
        if not isinstance(variables.get(key), Unreadable):
            raise mistake(path, f"there is no variable {name}; name one of those it holds: {contents(variables)}")
    value = variables[key]
    if isinstance(value, str):
        raise mistake(path, f"{key} is text; save it as numbers")
    if isinstance(value, SavedModel):
        mend = f'give it whole, as system = "{path.name}:{key}" under plant or base'
        raise mistake(path, f"{key} is {value.what}, and not an array; {mend}")
    if isinstance(value, Unreadable):
        raise _unreadable(path, key, value)
    if len(value.shape) > 2:
        raise mistake(path, f"{key} is {dimensions(value.shape)}; save it with two dimensions, as squeeze() may give")
    if value.size == 0:
        raise mistake(path, f"{key} is empty; save it again with its values")
    return value


def loaded(path: Path, name: str, variable: Numbers) -> Array:
    with decoding(path, f"{name} is damaged", "save the file again"):
        values = variable.load()
    if isinstance(values, Unreadable):
        raise _unreadable(path, name, values)
    return values


def _unreadable(path: Path, name: str, value: Unreadable) -> Exception:
    return mistake(path, f"{name} is {value.what}, which cannot be read; {export_advice(name, value)}")


def dimensions(shape: Shape) -> str:
    return "×".join(map(str, shape)) or "scalar"


def contents(variables: Variables) -> str:
    def describe(value: Variable) -> str:
        if isinstance(value, Numbers):
            return dimensions(value.shape)
        return "text" if isinstance(value, str) else value.what

    return listed(f"{name} ({describe(value)})" for name, value in variables.items())
