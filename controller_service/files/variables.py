"""The one form that NumPy and MATLAB files are read into: variables by dotted name, such as `sys.A`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from controller_service.files.source import listed, mistake

MOST_DENSE_ENTRIES = 25_000_000


@dataclass(frozen=True)
class Unreadable:
    """A variable that holds no real numbers. It is an error only if it is needed."""

    what: str
    matlab_class: str = ""


Variable = NDArray[np.float64] | str | Unreadable
Variables = dict[str, Variable]


def from_array(array: NDArray[Any]) -> Variable:
    kind = array.dtype.kind
    if kind in "US":
        return str(array.astype(str).item()) if array.size == 1 else Unreadable("text")
    if kind == "c" and array.imag.any():
        return Unreadable("complex")
    if kind in "biufc":
        return np.array(array.real, dtype=np.float64)
    return Unreadable("a cell array or a list of objects" if kind == "O" else f"of type {array.dtype}")


def from_sparse(matrix: Any) -> Variable:
    if matrix.shape[0] * matrix.shape[1] > MOST_DENSE_ENTRIES:
        return Unreadable(f"too large a sparse matrix ({matrix.shape[0]}×{matrix.shape[1]})")
    matrix = matrix.tocsc()
    matrix.check_format(full_check=True)  # toarray() trusts the indices
    return from_array(matrix.toarray())


def pack(variables: Variables) -> bytes:
    """The variables as plain data, to pass from the process that decoded them."""

    def plain(value: Any) -> Any:
        return asdict(value) if isinstance(value, Unreadable) else [value.shape, value.tobytes()]

    return bytes(msgpack.packb(variables, default=plain, unicode_errors="replace"))


def unpack(data: bytes) -> Variables:
    def restore(value: Any) -> Variable:
        if isinstance(value, list):
            return np.frombuffer(value[1]).reshape(value[0]).copy()
        return Unreadable(**value) if isinstance(value, dict) else str(value)

    return {name: restore(value) for name, value in msgpack.unpackb(data).items()}


def matlab_object(matlab_class: str) -> Unreadable:
    return Unreadable(f"a MATLAB {matlab_class} object", matlab_class)


def export_advice(name: str, variable: Unreadable) -> str:
    if variable.matlab_class in ("ss", "tf", "zpk", "idss", "idtf", "genss", "uss"):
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


def matrix(path: Path, variables: Variables, name: str) -> NDArray[np.float64]:
    """The named variable, which must be real numbers in at most two dimensions."""
    key = find(path, variables, name)
    if key is None:
        owner = name.rpartition(".")[0]
        if not isinstance(variables.get(owner), Unreadable):
            raise mistake(path, f"there is no variable {name}; name one of those it holds: {contents(variables)}")
        key = owner
    value = variables[key]
    if isinstance(value, str):
        raise mistake(path, f"{key} is text; save it as numbers")
    if isinstance(value, Unreadable):
        raise mistake(path, f"{key} is {value.what}, which cannot be read; {export_advice(key, value)}")
    if value.ndim > 2:
        raise mistake(path, f"{key} is {shape(value)}; save it with two dimensions, as squeeze() may give")
    if value.size == 0:
        raise mistake(path, f"{key} is empty; save it again with its values")
    return value


def shape(array: NDArray[np.float64]) -> str:
    return "×".join(map(str, array.shape)) or "scalar"


def contents(variables: Variables) -> str:
    def describe(value: Variable) -> str:
        return "text" if isinstance(value, str) else value.what if isinstance(value, Unreadable) else shape(value)

    return listed(f"{name} ({describe(value)})" for name, value in variables.items())
