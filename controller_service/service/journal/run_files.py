"""The files of one open run. Everything here may wait for the disk and raises OSError, so it is off the reply path."""

import errno
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from controller_service.formats import records
from controller_service.service.journal import layout
from controller_service.service.journal.checkpoints import encode_checkpoint, write_checkpoint
from controller_service.service.journal.layout import Position
from controller_service.service.journal.segment import Segment
from controller_service.service.journal.space import Space
from controller_service.service.system.disk import flush_to_disk

FIRST_SEGMENT = 128 << 10  # small, since many runs are short; each next one is larger
GROWTH = 4


class RunFiles:
    def __init__(self, folder: Path, space: Space, about: bytes, resumed_from: Position | None) -> None:
        self.folder, self._space, self._about = folder, space, about
        self._checkpoints = [] if resumed_from is None else [resumed_from]
        self._next_size = FIRST_SEGMENT
        existing = layout.list_segments(folder) + [position.segment for position in layout.list_checkpoints(folder)]
        self.first_number = max(existing, default=0) + 1
        self._numbers = itertools.count(self.first_number)
        space.keep(folder, resumed_from.segment if resumed_from else 0)

    @property
    def recoverable(self) -> bool:
        return bool(self._checkpoints)

    def new_segment(self, least: int) -> Segment:
        """A segment with room for `least` bytes of records. Two threads may call at once."""
        if not self.recoverable:
            raise OSError(errno.ENOENT, "the first checkpoint is not written yet")
        size = self._space.segment_size(self._next_size, least + records.HEADER_SIZE + 2 * len(records.END_MARK))
        number = next(self._numbers)
        path = layout.segment_path(self.folder, number)
        with self._making(path, size):
            segment = Segment(path, number, size)
        self._next_size = size * GROWTH
        return segment

    def retire(self, segment: Segment) -> None:
        """Give back the space that a segment did not use."""
        try:
            if segment.offset and not segment.lost:
                segment.write_back()
        finally:
            segment.unmap()  # first, since Windows neither shortens nor deletes a mapped file
        if segment.offset == 0:
            self._space.delete(segment.path)
        elif not segment.lost:
            size = segment.offset + len(records.END_MARK)
            with suppress(FileNotFoundError):  # the cap may have taken it already
                os.truncate(segment.path, size)
                self._space.shrink(segment.path, size)
                flush_to_disk(segment.path)

    def save_checkpoint(self, position: Position, serial: int, snapshot: dict[str, Any], *, flush: bool) -> None:
        pieces = encode_checkpoint(self._about, serial, snapshot)
        path = layout.checkpoint_path(self.folder, position)
        with self._making(path, sum(map(len, pieces))):
            write_checkpoint(path, pieces, flush=flush)
        if flush:
            flush_to_disk(self.folder)  # before anything that this checkpoint replaces is deleted
        self._space.keep(self.folder, position.segment)
        kept = self._checkpoints
        if position not in kept:
            kept.append(position)
        # Keep the newest two, in case one is damaged, and the first of each segment, where a replay can start.
        if len(kept) > 3:
            if kept[-3].segment == kept[-4].segment:
                self._space.delete(layout.checkpoint_path(self.folder, kept.pop(-3)))
            del kept[:-3]

    def flush_start(self) -> None:
        """Flush what `open` could not wait for."""
        for position in self._checkpoints:
            flush_to_disk(layout.checkpoint_path(self.folder, position))
        flush_to_disk(self.folder)
        flush_to_disk(self.folder.parent)

    def mark_closed(self) -> None:
        (self.folder / layout.CLOSED).touch()

    def release(self) -> None:
        self._space.release(self.folder)
        flush_to_disk(self.folder)

    @contextmanager
    def _making(self, path: Path, size: int) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        replaces = path.exists()
        self._space.reserve(path, size)
        try:
            yield
        except OSError:
            if not replaces:
                self._space.delete(path)
            raise
