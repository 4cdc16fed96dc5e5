"""The variables of a MAT-file of version 5, 6 or 7."""

import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.files.matlab import elements as mat
from controller_service.files.matlab.elements import Header, Stream
from controller_service.files.matlab.objects import MOST_BYTES, HugeModel, is_oversized, stand_in
from controller_service.files.source import Source
from controller_service.files.variables import (
    FEW_ENTRIES,
    MODEL_CLASSES,
    Unreadable,
    Variable,
    Variables,
    Watch,
    deferred,
    from_array,
    from_columns,
    matlab_object,
)

_HEADER, _STORE = 128, slice(116, 124)  # the file's header, and where it gives the start of the objects' store
_CODECS = {mat.UINT16: "utf-16", mat.UTF16: "utf-16", mat.UTF32: "utf-32"}
_WORTH_VERIFYING = 2**25  # bytes at the end of a struct, which are inflated only to reach its checksum
_SMALL = 4096  # bytes of an array in the store that is copied without a look inside


@dataclass(frozen=True)
class Handle:
    """What an object's variable holds: a reference into the file's store."""

    matlab_class: str
    reference: bytes


def survey(source: Source, watch: Watch | None) -> tuple[Variables, dict[str, Handle]]:
    variables: Variables = {}
    models: dict[str, Handle] = {}

    def visit(stream: Stream, header: Header, name: str) -> int:
        """Returns where the array ends, which for short text is before where Octave says."""
        size = math.prod(header.shape)
        if header.kind == mat.STRUCT and size == 1:
            fields, end = _field_names(stream), stream.position
            for field in fields:
                stream.skip_to(end)
                end = visit(stream, inner := stream.header(), f"{name}.{field}")
                if watch and field in ("A", "a") and {"B", "b"} & set(fields):
                    watch(f"{name}.{field}", inner.shape)
            return end
        if header.kind == mat.CHAR and 0 < size <= FEW_ENTRIES:
            text = _text(stream)
            variables[name] = text if size == header.shape[-1] else Unreadable("text")
            return stream.position
        variables[name] = _variable(stream, header)
        if header.kind == mat.OPAQUE and header.matlab_class in MODEL_CLASSES:
            models[name] = Handle(header.matlab_class, stream.read(min(header.end - stream.position, _SMALL)))
        return header.end

    start, order = _HEADER, _order(source)
    while start < source.size:
        stream = Stream(source, order, start)
        header = stream.header()
        end = header.end
        if header.name and not header.name.startswith("__"):  # the store has no name
            end = visit(stream, header, header.name)
            if header.kind == mat.STRUCT and end < stream.position + _WORTH_VERIFYING:
                stream.skip_to(end)
            if stream.position >= end:
                stream.verify()
        start = stream.next_start if stream.is_compressed else start + end
    if start > source.size:
        raise ValueError("a variable is cut short")
    return variables, models


def _order(source: Source) -> str:
    return "<" if source.read(_HEADER - 2, 2) == b"IM" else ">"


def _field_names(stream: Stream) -> list[str]:
    (width,), names = struct.unpack(f"{stream.order}i", stream.label()), stream.label()
    return [
        names[at : at + width].split(b"\0")[0].decode("utf-8", "replace") for at in range(0, len(names), width or 1)
    ]


def _variable(stream: Stream, header: Header) -> Variable:
    size = math.prod(header.shape)
    match header.kind:
        case mat.OBJECT | mat.OPAQUE:
            return matlab_object(header.matlab_class)
        case mat.CELL:
            return Unreadable("a cell array or a list of objects")
        case mat.STRUCT:
            return Unreadable("an array of structs")
        case mat.FUNCTION:
            return Unreadable("a function")
        case mat.CHAR:
            return Unreadable("text")
    if size <= FEW_ENTRIES:
        try:
            return from_array(_numbers(stream, header) if size else np.zeros(header.shape))
        except (IndexError, ValueError):  # which need not spoil the rest of the file
            return Unreadable("damaged")
    place, is_sparse = stream.copy(), _is_sparse(stream, header)

    def read() -> NDArray[Any]:
        values = _numbers(again := place.copy(), header)
        again.verify()
        return values

    return deferred(header.shape, read, sparse=is_sparse)


def _is_sparse(stream: Stream, header: Header) -> bool:
    """Octave gives a logical sparse matrix the class of a dense one, but it begins with indices and not with bytes."""
    if header.is_logical and header.kind != mat.SPARSE:
        return bool(struct.unpack(f"{stream.order}I", stream.copy().read(4))[0] & 0xFFFF == mat.INT32)
    return header.kind == mat.SPARSE


def _text(stream: Stream) -> str:
    tag, data = stream.element(4 * FEW_ENTRIES)
    codec = _CODECS[tag] + ("-le" if stream.order == "<" else "-be") if tag in _CODECS else "utf-8"
    return data.decode(codec, "replace")


def _numbers(stream: Stream, header: Header) -> NDArray[Any]:
    def entries(most: int) -> NDArray[Any]:
        real = stream.numbers(most)
        return real + 1j * stream.numbers(most) if header.is_complex else real

    size = math.prod(header.shape)
    if not _is_sparse(stream, header):
        return entries(size).reshape(header.shape, order="F")
    room = max(size, 2**24)  # a sparse matrix may be saved with room to grow
    rows, starts = stream.numbers(room), stream.numbers(header.shape[1] + 1)
    # MATLAB tags a logical one's bytes as doubles.
    return from_columns(header.shape, starts, rows, np.ones(len(rows)) if header.is_logical else entries(room))


def models_alone(source: Source, models: list[Handle], *, is_alone: bool) -> bytes:
    """A MAT-file with only these objects, as m0, m1..., and with a stand-in for each oversized array in its store.

    mat-io reads a store whole, and it also holds every table, time series and simulation log of the workspace.
    """
    order, head = _order(source), source.read(0, _HEADER)
    (start,) = struct.unpack(f"{order}Q", head[_STORE])
    if not _HEADER <= start < source.size:
        raise ValueError("the file lacks their properties")
    stream = Stream(source, order, start)
    stream.header()
    stream.read(8)  # the tag of the store's bytes, which are a small MAT-file of their own
    store = stream.read(8) + _pruned(stream, 0, is_alone)
    variables = b"".join(
        mat.array(order, Header(mat.OPAQUE, (), f"m{index}", model.matlab_class, 0), model.reference)
        for index, model in enumerate(models)
    )
    head = head[: _STORE.start] + struct.pack(f"{order}Q", _HEADER + len(variables)) + head[_STORE.stop :]
    header = Header(mat.BYTES, (1, len(store)), "", "", 0)
    return head + variables + mat.array(order, header, mat.element(order, mat.UINT8, store))


def _pruned(stream: Stream, depth: int, is_alone: bool, *, is_index: bool = False) -> bytes:
    """The store is a struct of opaque objects, of which MATLAB's own holds one cell array: an index, and the values."""
    order, (_, size) = stream.order, struct.unpack(f"{stream.order}II", stream.copy().read(8))
    if size <= _SMALL:
        return stream.read(8 + size)
    header = stream.header()
    is_container = header.kind in (mat.CELL, mat.STRUCT, mat.OBJECT, mat.FUNCTION, mat.OPAQUE)
    is_large = is_oversized(header.shape) or (not is_container and size > MOST_BYTES)
    if (depth > 2 and not is_index and is_large) or (depth == 1 and header.matlab_class != "FileWrapper__"):
        text = stand_in(header.shape)
        if is_alone and depth == 3:
            HugeModel.check(header.shape)
        stream.skip_to(header.end)
        words = mat.element(order, mat.UTF8, text.encode())
        return mat.array(order, Header(mat.CHAR, (1, len(text)), "", "", 0), words)
    if not is_container:
        return mat.array(order, header, stream.read(header.end - stream.position))
    contents = bytearray()
    if header.kind in (mat.STRUCT, mat.OBJECT):
        contents += mat.element(order, mat.INT32, stream.label()) + mat.element(order, mat.INT8, stream.label())
    while stream.position < header.end:
        contents += _pruned(stream, depth + 1, is_alone, is_index=depth == 2 and not contents)
        if len(contents) > MOST_BYTES:
            raise ValueError("they are too large")
    return mat.array(order, header, bytes(contents))
