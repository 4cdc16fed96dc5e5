"""Open a NumPy or MATLAB file as variables."""

import io
import os
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from controller_service.extras import require_extra
from controller_service.files.source import mistake
from controller_service.files.variables import Unreadable, Variables, from_array, unpack

NPY_NAME = "array"  # a .npy file's one variable has no name of its own
_NPY_MAGIC = b"\x93NUMPY"
_MAT_SECONDS = 120


def is_archive(path: Path, data: bytes) -> bool:
    return path.suffix.lower() in (".npy", ".npz", ".mat") or data.startswith(_NPY_MAGIC) or _has_mat_header(data)


def read_variables(path: Path, data: bytes) -> Variables:
    if _has_mat_header(data) or (path.suffix.lower() == ".mat" and not data.startswith((_NPY_MAGIC, b"PK"))):
        return _read_mat(path, data)
    try:
        with warnings.catch_warnings(action="ignore"):
            if data.startswith(_NPY_MAGIC):
                return _read_npy(io.BytesIO(data), None)
            variables: Variables = {}
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                for member in archive.namelist():
                    if member.endswith(".npy"):
                        # Read whole, so that the checksum is verified.
                        variables |= _read_npy(io.BytesIO(archive.read(member)), member.removesuffix(".npy"))
            return variables
    except Exception as error:  # damaged bytes surface as nearly any exception
        cause = f"is damaged, or not a NumPy file ({str(error)[:100]})"
        raise mistake(path, f"{cause}; save it again with numpy.save or numpy.savez") from None


def _has_mat_header(data: bytes) -> bool:
    return data.startswith(b"MATLAB") and data[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def _read_npy(stream: IO[bytes], name: str | None) -> Variables:
    try:
        array = np.lib.format.read_array(stream, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return {name or NPY_NAME: Unreadable("a pickled Python object")}
    if array.dtype.names:
        return {f"{name}.{field}" if name else field: from_array(array[field]) for field in array.dtype.names}
    return {name or NPY_NAME: from_array(array)}


def _read_mat(path: Path, data: bytes) -> Variables:
    if data[124:128] in (b"\0\2IM", b"\2\0MI"):
        require_extra("hdf5", "h5py", f"{path}: a MATLAB v7.3 file (unlike one saved with -v7)")
    # One wrong byte can crash SciPy's compiled reader or hang HDF5's, so they run in a process of their own.
    command = [sys.executable, "-P", "-m", "controller_service.files.matfiles"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(command, input=data, capture_output=True, env=environment, timeout=_MAT_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        raise mistake(path, "reading it did not finish; save only the variables needed, with -v7") from None
    if done.returncode:
        detail = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:100] or "the reader crashed"
        cause = f"is damaged, or not a binary MAT-file ({detail!r})"
        raise mistake(path, f"{cause}; save it again in MATLAB or Octave with -v7")
    return unpack(done.stdout)
