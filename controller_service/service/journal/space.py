"""The cap on disk use. Every file is entered here before it is made, and the oldest history makes room for it."""

import errno
import mmap
import os
import threading
from contextlib import suppress
from pathlib import Path

from controller_service.service.journal import layout
from controller_service.service.system.disk import patiently

BLOCK = 4096
SMALLEST_SEGMENT, LARGEST_SEGMENT = 16 << 10, 4 << 20
_SEGMENTS_A_LOOP = 8  # so that a loop's current, spare and not yet checkpointed segments leave room for history


class Space:
    """History goes a segment at a time, with the checkpoints that point into it. Any thread may call."""

    def __init__(self, limit: int) -> None:
        self.limit, self.used = limit, 0
        self._lock = threading.RLock()
        self._sizes: dict[Path, dict[str, int]] = {}
        self._by_age: dict[tuple[Path, int], None] = {}
        self._needed_from: dict[Path, int] = {}
        self._largest_checkpoint = 0

    def count_existing(self, runs: list[Path]) -> None:
        found = []
        for run in runs:
            if not layout.is_closed(run):
                self.keep(run, 0)
            with suppress(OSError):  # recovery reports a run that it cannot read
                for path in run.iterdir():
                    if layout.segment_number(path.name) is not None:
                        found.append((path, path.stat()))
        # A run's segments must go in order even if a copy has shuffled their times.
        newest: dict[Path, float] = {}
        aged = []
        for path, status in sorted(found, key=lambda pair: pair[0]):
            newest[path.parent] = max(status.st_mtime, newest.get(path.parent, 0))
            aged.append((newest[path.parent], path, status.st_size))
        for _, path, size in sorted(aged):
            self.enter(path, size)

    def keep(self, run: Path, first_segment: int) -> None:
        """Protect what recovery would need of an open run."""
        with self._lock:
            self._needed_from[run] = first_segment

    def release(self, run: Path) -> None:
        with self._lock:
            self._needed_from.pop(run, None)

    def segment_size(self, wanted: int, least: int) -> int:
        share = self.limit // (_SEGMENTS_A_LOOP * max(1, len(self._needed_from)))
        return _round_up(max(min(wanted, share, LARGEST_SEGMENT), SMALLEST_SEGMENT, least), mmap.PAGESIZE)

    def reserve(self, path: Path, size: int) -> None:
        """Make room for a file, or raise OSError with nothing deleted."""
        with self._lock:
            excess = self.used + _round_up(size, BLOCK) + (path.parent not in self._sizes) * BLOCK - self.limit
            if path.suffix == ".journal":  # only a checkpoint can free segments, so one must always fit
                excess += self._largest_checkpoint
            for run, number in self._oldest(excess):
                self._drop(run, number)
            if path.suffix != ".journal":
                self._largest_checkpoint = max(self._largest_checkpoint, _round_up(size, BLOCK))
            self.enter(path, size)

    def enter(self, path: Path, size: int) -> None:
        with self._lock:
            if path.parent not in self._sizes:
                self._sizes[path.parent] = {}
                self.used += BLOCK
            sizes, size = self._sizes[path.parent], _round_up(size, BLOCK)
            self.used += size - sizes.get(path.name, 0)
            sizes[path.name] = size
            self._by_age.setdefault((path.parent, layout.segment_number(path.name) or 0))

    def shrink(self, path: Path, size: int) -> None:
        with self._lock:
            if path.name in self._sizes.get(path.parent, ()):
                self.enter(path, size)

    def delete(self, path: Path) -> None:
        with self._lock:
            if os.path.lexists(path):  # a read-only disk refuses to unlink even what is not there
                patiently(path.unlink)
            self.used -= self._sizes.get(path.parent, {}).pop(path.name, 0)
            number = layout.segment_number(path.name) or 0
            if not self._names(path.parent, number):
                self._by_age.pop((path.parent, number), None)

    def _oldest(self, excess: int) -> list[tuple[Path, int]]:
        chosen = []
        for run, number in self._by_age:
            if excess <= 0:
                break
            if number < self._needed_from.get(run, number + 1):
                chosen.append((run, number))
                excess -= sum(self._sizes[run][name] for name in self._names(run, number))
        if excess > 0:
            raise OSError(errno.EDQUOT, f"the open loops need more than --state-limit-mb {self.limit / 1e6:g}")
        return chosen

    def _names(self, run: Path, number: int) -> list[str]:
        prefixes = (f"{number:08d}.", f"{number:08d}-")
        return [name for name in self._sizes.get(run, ()) if name.startswith(prefixes)]

    def _drop(self, run: Path, number: int) -> None:
        for name in self._names(run, number):
            self.delete(run / name)
        left = self._sizes.get(run)
        if left is None or run in self._needed_from or any(name.endswith(".checkpoint") for name in left):
            return
        for name in list(left):  # no segment can be read without a checkpoint's design
            self.delete(run / name)
        del self._sizes[run]
        self.used -= BLOCK
        with suppress(OSError):  # the user may have put a file there
            (run / layout.CLOSED).unlink(missing_ok=True)
            run.rmdir()


def _round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
