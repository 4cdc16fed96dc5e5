"""Open a NumPy or MATLAB file as variables."""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from controller_service.files.matlab import has_mat_header, read_mat
from controller_service.files.source import Source, decoding
from controller_service.files.variables import Unreadable, Variables, Watch, deferred, not_numbers

NPY_NAME = "array"  # a .npy file's one variable has no name of its own
HEAD = 128  # bytes that tell a file's format
_NPY_MAGIC = b"\x93NUMPY"
_LONGEST_WORD = 4096  # bytes


def is_archive(path: Path, head: bytes) -> bool:
    return path.suffix.lower() in (".npy", ".npz", ".mat") or head.startswith(_NPY_MAGIC) or has_mat_header(head)


def read_variables(source: Source, watch: Watch | None = None) -> Variables:
    path, head = source.path, source.read(0, HEAD)
    if has_mat_header(head) or (path.suffix.lower() == ".mat" and not head.startswith((_NPY_MAGIC, b"PK"))):
        return read_mat(source, watch)
    with decoding(path, "is damaged, or not a NumPy file", "save it again with numpy.save or numpy.savez"):
        if head.startswith(_NPY_MAGIC):
            with source.open() as stream:
                return _read_npy(stream, source.open, None)
        variables: Variables = {}
        with source.open() as file, zipfile.ZipFile(file) as archive:
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as part:
                        variables |= _read_npy(part, partial(_member, source, member), member.removesuffix(".npy"))
        return variables


@contextmanager
def _member(source: Source, name: str) -> Iterator[IO[bytes]]:
    with source.open() as file, zipfile.ZipFile(file) as archive, archive.open(name) as stream:
        yield stream


def _read_npy(
    stream: IO[bytes], reopen: Callable[[], AbstractContextManager[IO[bytes]]], name: str | None
) -> Variables:
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return {name or NPY_NAME: Unreadable("a pickled Python object")}

    @cache
    def whole() -> NDArray[Any]:
        with reopen() if stream.closed else _rewound(stream) as again:
            array = np.lib.format.read_array(again, allow_pickle=False)
            again.read(1)  # a zip's checksum is verified at the end
        return array

    def part(field: str | None) -> NDArray[Any]:
        return whole() if field is None else whole()[field]

    variables: Variables = {}
    for stored in dtype.names or [None]:
        # Version 3 differs from 2 only in that its names are UTF-8.
        field = stored.encode("latin-1").decode() if stored and major == 3 else stored
        kind = dtype if stored is None else dtype[stored]
        is_word = kind.kind in "US" and np.prod(shape) == 1 and kind.itemsize <= _LONGEST_WORD
        other = None if is_word else not_numbers(kind.base)
        key = ".".join(filter(None, (name, field))) or NPY_NAME
        variables[key] = other or deferred(shape + kind.shape, partial(part, field))
    return variables


@contextmanager
def _rewound(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    stream.seek(0, io.SEEK_SET)
    yield stream
