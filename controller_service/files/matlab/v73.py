"""The variables of a version 7.3 MAT-file, as plain data. These functions run in the `worker`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from controller_service.files.matlab import objects
from controller_service.files.variables import FEW_ENTRIES, MODEL_CLASSES, Shape, from_columns

_NUMERIC_CLASSES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
# Each later request costs a process, so the survey brings along what any plant or a short recording may need.
_MOST_BROUGHT, _MOST_BROUGHT_IN_ALL = 1_000_000, 4_000_000  # entries
_OPAQUE = 3  # the value of MATLAB_object_decode for an object whose properties are in the store
_USER_BLOCK = 512


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    with open(path, "rb") as stream, h5py.File(stream, "r") as file:
        yield file


def survey_v73(path: str) -> dict[str, Any]:
    with _opened(path) as file:
        # Names that begin with # are MATLAB's own bookkeeping.
        found = dict(entry for name in file if not name.startswith("#") for entry in _describe(name, file[name]))
        room = _MOST_BROUGHT_IN_ALL
        sizes = {
            name: math.prod(each["shape"]) for name, each in found.items() if isinstance(each, dict) and "shape" in each
        }
        for name in sorted(sizes, key=sizes.__getitem__):
            room -= sizes[name]
            if sizes[name] <= FEW_ENTRIES or (sizes[name] <= _MOST_BROUGHT and room >= 0):
                found[name] = {"values": _array(file[found[name]["node"]])}
        return found


def array_v73(path: str, node: str) -> NDArray[Any]:
    with _opened(path) as file:
        return _array(file[node])


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "double")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _shape(node: Any) -> Shape:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    return () if isinstance(node, h5py.Group) else tuple(node.shape[::-1])  # MATLAB stores columns first


def _describe(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    matlab_class, is_sparse = _class_of(node), "MATLAB_sparse" in node.attrs
    if matlab_class not in _NUMERIC_CLASSES | {"struct", "char", "cell"}:
        is_read = matlab_class in MODEL_CLASSES and node.attrs.get("MATLAB_object_decode") == _OPAQUE
        yield name, {"class": matlab_class, "node": node.name if is_read else None}
    elif isinstance(node, h5py.Group) and not is_sparse:
        for field in node:
            yield from _describe(f"{name}.{field}", node[field])
    elif node.attrs.get("MATLAB_empty"):  # the data are then its dimensions
        yield name, {"values": np.zeros((0, 0))}
    elif matlab_class == "char" and node.size <= FEW_ENTRIES:
        yield name, _array(node).astype("<u2").tobytes().decode("utf-16-le", "replace")
    elif matlab_class == "char":
        yield name, {"what": "text"}
    elif is_sparse or node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
        yield name, {"shape": _shape(node), "node": node.name, "sparse": is_sparse}
    else:
        yield name, {"what": "a cell array or a list of objects"}


def _array(node: Any) -> NDArray[Any]:
    if "MATLAB_sparse" in node.attrs:
        # A matrix of zeros is stored without entries.
        entries, rows = (_array(node["data"]), node["ir"][()]) if "data" in node else (np.zeros(0), np.zeros(0))
        return from_columns(_shape(node), node["jc"][()], rows, entries)
    array = np.asarray(node[()]).T
    return np.asarray(array["real"] + 1j * array["imag"]) if array.dtype.names else array


def models_v73(path: str, nodes: list[str], is_alone: bool, scratch: str) -> list[Any]:
    """The objects' properties, by way of a copy that is pruned as `v5.models_alone` explains."""
    with _opened(path) as file, h5py.File(scratch, "w", userblock_size=_USER_BLOCK) as copy:
        copier = _Copier(file, copy, is_alone)
        for index, node in enumerate(nodes):
            copier.copy(file[node], f"m{index}", 0)
        try:
            copier.copy(file["#subsystem#/MCOS"], "#subsystem#/MCOS", 0)
        except objects.HugeModel as huge:
            return huge.models()
    with open(path, "rb") as original, open(scratch, "r+b") as stream:
        stream.write(original.read(_USER_BLOCK))
    return objects.models(Path(scratch), len(nodes))


class _Copier:
    def __init__(self, file: Any, target: Any, is_alone: bool) -> None:
        self._is_alone = is_alone
        self._file, self._target, self._room = file, target, objects.MOST_BYTES
        self._references: dict[Any, Any] = {}

    def copy(self, node: Any, name: str, depth: int, *, whole: bool = False) -> Any:
        """`whole` is for the store's index and a sparse matrix's parts, which are long beside what they describe."""
        if depth and not whole and objects.is_oversized(_shape(node)):
            if self._is_alone and depth == 1:
                objects.HugeModel.check(_shape(node))
            made = self._target.create_dataset(
                name, data=np.array([[ord(c)] for c in objects.stand_in(_shape(node))], "u2")
            )
            made.attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
            return made
        if isinstance(node, h5py.Group):
            made = self._target.create_group(name)
            for field in node:
                self.copy(node[field], f"{name}/{field}", depth + 1, whole="MATLAB_sparse" in node.attrs)
        else:
            self._room -= node.nbytes
            if self._room < 0:
                raise ValueError("they are too large")
            values = node[()]
            if node.dtype == h5py.ref_dtype:
                for count, place in enumerate(np.ndindex(values.shape)):
                    values[place] = self._referred(values[place], depth + 1, whole=depth == count == 0)
            made = self._target.create_dataset(name, data=values, dtype=node.dtype)
        for key, value in node.attrs.items():
            if not isinstance(value, h5py.Reference):  # as a long list of fields is, which gives only their order
                made.attrs.create(key, value, dtype=node.attrs.get_id(key).dtype)
        return made

    def _referred(self, reference: Any, depth: int, *, whole: bool) -> Any:
        node = self._file[reference]
        if node.id not in self._references:
            name, self._references[node.id] = f"#refs#/{len(self._references)}", None
            self._references[node.id] = self.copy(node, name, depth, whole=whole).ref
        return self._references[node.id]
