"""A checkpoint file: a loop's name, design and whole state. It needs no other file, and appears whole or not at all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from controller_service import __version__
from controller_service.control.design import Design
from controller_service.control.loop import Loop
from controller_service.errors import InputError
from controller_service.formats import records
from controller_service.formats.design import read_design, stored_design
from controller_service.formats.records import Unreadable
from controller_service.formats.state import Snapshot, restore
from controller_service.service.journal import layout
from controller_service.service.journal.layout import Position
from controller_service.service.system.disk import flush_to_disk, patiently


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    position: Position
    serial: int
    name: str
    release: str
    plain_design: dict[str, Any]
    snapshot: Snapshot

    def design(self) -> Design:
        try:
            return read_design(self.plain_design)
        except (ValueError, TypeError, LookupError) as error:
            raise self._unusable(error) from None

    def loop(self) -> Loop:
        design = self.design()
        try:
            loop = Loop(design)
            restore(loop, self.snapshot)
        except (ValueError, TypeError, LookupError) as error:
            raise self._unusable(error) from None
        return loop

    def _unusable(self, error: Exception) -> InputError:
        return InputError(
            f"{self.path} is intact, but release {__version__} cannot use it ({error}); "
            f"install release {self.release} or later, or move {self.path.parent.name} out of the state folder"
        )


def describe_loop(name: str, design: Design) -> bytes:
    """The record that all of a run's checkpoints share."""
    about = {"name": name, "release": __version__, "design": stored_design(design)}
    return records.sealed(records.framed(records.ABOUT, records.pack(about)))


def encode_checkpoint(about: bytes, serial: int, snapshot: Snapshot) -> list[bytes | memoryview]:
    """The file in pieces. The arrays are not copied or packed, which for a large loop would hold the GIL for long."""
    index = records.pack([(name, array.dtype.kind, array.shape) for name, array in snapshot.items()])
    arrays = [array.ravel().view(np.uint8).data for array in snapshot.values()]
    head = records.HEAD.pack(records.HEAD.size + sum(map(len, arrays)), records.ARRAYS)
    crc = crc32(head)
    for array in arrays:
        crc = crc32(array, crc)
    start = records.sealed(records.header(records.CHECKPOINT_MAGIC, serial))
    return [start, about, records.sealed(records.framed(records.INDEX, index)), head, *arrays, records.CRC.pack(crc)]


def write_checkpoint(path: Path, pieces: Sequence[bytes | memoryview], *, flush: bool) -> None:
    unfinished = path.with_name(path.name + layout.UNFINISHED_SUFFIX)
    try:
        with unfinished.open("wb") as file:
            file.writelines(pieces)
        if flush:
            flush_to_disk(unfinished)
        patiently(lambda: unfinished.replace(path))
    finally:
        unfinished.unlink(missing_ok=True)


def read_checkpoint(run: Path, position: Position) -> Checkpoint:
    path = layout.checkpoint_path(run, position)
    try:
        data = patiently(path.read_bytes)
    except OSError as error:
        raise Unreadable(error.strerror) from error
    serial = records.read_header(data, records.CHECKPOINT_MAGIC, path)
    bodies, offset = [], records.HEADER_SIZE
    for expected in (records.ABOUT, records.INDEX, records.ARRAYS):
        kind, frame, offset = records.read_frame(data, offset)
        if kind != expected:
            raise Unreadable(records.UNKNOWN_FORM)
        bodies.append(frame[records.HEAD.size :])
    match records.unpack(bodies[0]):
        case {"name": str(name), "release": str(release), "design": dict(design)}:
            return Checkpoint(path, position, serial, name, release, design, _arrays(bodies[1], bodies[2]))
    raise Unreadable(records.UNKNOWN_FORM)


def _arrays(index: memoryview, values: memoryview) -> Snapshot:
    snapshot, offset = {}, 0
    try:
        for name, kind, shape in records.unpack(index):
            count = math.prod(map(int, shape))
            snapshot[name] = np.frombuffer(values, {"f": "<f8", "i": "<i8"}[kind], count, offset).reshape(shape).copy()
            offset += 8 * count
    except (TypeError, ValueError, LookupError, OverflowError):
        raise Unreadable(records.UNKNOWN_FORM) from None
    return snapshot


def first_readable(run: Path, positions: Sequence[Position], damage: list[str]) -> Checkpoint | None:
    """The first intact checkpoint among `positions`. Those passed over are added to `damage`."""
    for position in positions:
        try:
            return read_checkpoint(run, position)
        except Unreadable as error:
            if not isinstance(error.__cause__, FileNotFoundError):  # a live server deletes those it has outgrown
                damage.append(f"{layout.checkpoint_path(run, position).name}: {error}")
    return None
