"""A run's records in order, with whatever is wrong between them. It only reads, so it is safe beside a live server."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from controller_service.formats import records
from controller_service.formats.records import Record, Unreadable
from controller_service.service.journal import layout
from controller_service.service.journal.layout import Position
from controller_service.service.system.disk import patiently


class Damage(NamedTuple):
    """The rest of a segment cannot be read. After a kill, that is one record, whose reply was never sent."""

    description: str


class Hole(NamedTuple):
    """Records are missing here, so the loop's state after it does not follow from its state before."""

    description: str


class Reader:
    """Iterate once. `position` and `serial` are those just after the last record given."""

    def __init__(self, run: Path, n_x: int, n_u: int, start: Position, serial: int | None) -> None:
        self.position, self.serial = start, serial
        self._run, self._sizes = run, (n_x, n_u)

    def __iter__(self) -> Iterator[Record | Damage | Hole]:
        start = self.position
        for number in layout.list_segments(self._run):
            if number >= start.segment:
                path = layout.segment_path(self._run, number)
                try:
                    yield from self._read_segment(path, number, start.offset if number == start.segment else 0)
                except FileNotFoundError:
                    continue  # a live server's spare, or else the next header will show a hole
                except OSError as error:
                    yield Damage(f"{path.name}: {error.strerror}")

    def _read_segment(self, path: Path, number: int, start: int) -> Iterator[Record | Damage | Hole]:
        with patiently(lambda: path.open("rb")) as file:
            header = file.read(records.HEADER_SIZE)
            base = file.seek(max(start, records.HEADER_SIZE))
            data = file.read()
        if not start and _is_blank(header, 0) and _is_blank(data, 0):
            return  # a spare that was never used
        try:
            serial = records.read_header(header, records.JOURNAL_MAGIC, path)
        except Unreadable as error:
            yield Damage(f"{path.name}: {error}")  # the records have checks of their own
        else:
            if not start:
                if self.serial not in (None, serial):
                    yield Hole(f"records are missing before {path.name}")
                self.serial = serial
        offset = 0
        while True:
            try:
                kind, frame, end = records.read_frame(data, offset)
                record = records.decode(kind, frame, *self._sizes)
            except Unreadable as error:
                ended = len(data) - offset >= len(records.END_MARK) and _is_blank(data, offset)
                if not ended and not _has_changed(path, base + offset, data[offset:]):
                    yield Damage(f"{path.name}, byte {base + offset}: {error}")
                return
            offset = end
            self.position, self.serial = Position(number, base + offset), (self.serial or 0) + 1
            yield record


def _is_blank(data: bytes, offset: int) -> bool:
    return data.count(0, offset) == len(data) - offset


def _has_changed(path: Path, offset: int, seen: bytes) -> bool:
    """Whether a live server was writing these bytes as they were read, which is no damage."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(offset)
        return file.read() != seen
    return False
