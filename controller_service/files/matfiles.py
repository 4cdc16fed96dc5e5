"""Decode a MAT-file. `archives` runs this as a program: the file on standard input, its variables on the output."""

import io
import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import matlab

from controller_service.files.variables import Unreadable, Variables, from_array, from_sparse, matlab_object, pack

_NUMERIC_CLASSES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def decode_mat(data: bytes) -> Variables:
    stream: Any = io.BytesIO(data)  # SciPy takes streams, though its stubs list only paths
    major, _ = matlab.matfile_version(stream)
    variables: Variables = {}
    if major == 2:
        import h5py

        with h5py.File(stream, "r") as file:
            for name in file:
                if not name.startswith("#"):  # MATLAB's own bookkeeping
                    variables |= _from_hdf5(name, file[name])
        return variables
    # Before 1.18, SciPy gives every object the same name, so that loaded together each would replace the last.
    parts: list[Any] = [part for _, part in matlab.varmats_from_mat(stream)] if major == 1 else [stream]
    for part in parts:
        for name, value in matlab.loadmat(part).items():
            if isinstance(value, matlab.MatlabOpaque) and "s0" in (value.dtype.names or ()):
                name = _text(value[0][0]) or name
            if not name.startswith("__"):
                variables |= _from_scipy(name, value)
    return variables


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _from_scipy(name: str, value: Any) -> Variables:
    if sparse.issparse(value):
        return {name: from_sparse(value)}
    if isinstance(value, matlab.MatlabOpaque):
        return {name: matlab_object(_text(value[0]["_Class" if "_Class" in (value.dtype.names or ()) else "s2"]))}
    if isinstance(value, matlab.MatlabObject):
        return {name: matlab_object(str(value.classname))}
    if isinstance(value, matlab.MatlabFunction) or not isinstance(value, np.ndarray):
        return {name: Unreadable("a function, or damaged")}
    if not value.dtype.names:
        return {name: from_array(value)}
    if value.size != 1:
        return {name: Unreadable("an array of structs")}
    fields: Variables = {}
    for field in value.dtype.names:
        fields |= _from_scipy(f"{name}.{field}", value[field].item())
    return fields


def _from_hdf5(name: str, node: Any) -> Variables:
    matlab_class = _text(node.attrs.get("MATLAB_class", "double"))
    if "MATLAB_sparse" in node.attrs:
        starts = node["jc"][()].astype(np.int64)
        # A matrix of zeros is stored without entries.
        entries, rows = (node["data"][()], node["ir"][()]) if "data" in node else (np.zeros(0), np.zeros(0))
        if entries.dtype.names:
            return {name: Unreadable("complex")}
        size = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        return {name: from_sparse(sparse.csc_array((entries, rows.astype(np.int64), starts), shape=size))}
    if matlab_class not in _NUMERIC_CLASSES | {"struct", "char", "cell"}:
        return {name: matlab_object(matlab_class)}
    if hasattr(node, "keys"):
        fields: Variables = {}
        for field in node:
            fields |= _from_hdf5(f"{name}.{field}", node[field])
        return fields
    if node.attrs.get("MATLAB_empty"):  # the data are then its dimensions
        return {name: np.zeros((0, 0))}
    array = np.asarray(node[()]).T  # MATLAB stores columns first
    if matlab_class == "char":
        return {name: array.astype("<u2").tobytes().decode("utf-16-le", "replace")}
    return {name: from_array(array["real"] + 1j * array["imag"] if array.dtype.names else array)}


if __name__ == "__main__":
    sys.stdout.buffer.write(pack(decode_mat(sys.stdin.buffer.read())))
