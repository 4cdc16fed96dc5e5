"""One loop's journal, as the server sees it. No method raises for a fault of the disk.

Two threads meet here. The loop's thread appends, and owns the current segment. The disk thread runs the jobs that it is
sent, and `maintain`. They share single attributes and one deque, which need no lock, so no reply waits on a flush.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from time import time_ns
from typing import Any, NamedTuple

import numpy as np

from controller_service.compiled.jit import machine_code
from controller_service.control.loop import Loop
from controller_service.formats import records
from controller_service.formats.records import LATENCY, STEP
from controller_service.formats.state import take_snapshot
from controller_service.service.journal.layout import Position
from controller_service.service.journal.run_files import RunFiles
from controller_service.service.journal.segment import Cursor, Segment, touch
from controller_service.service.journal.space import Space
from controller_service.service.monitoring.logs import log_event
from controller_service.service.system.disk import flush_to_disk

# Making calls again takes less than serving them did, so this bounds the work of recovering all loops together.
CHECKPOINT_CPU_S = 1.0

_STATUS_CODES = {status: code for code, status in enumerate(records.STATUSES)}
_pack_step, _pack_latency = records.STEP_HEAD.pack, records.LATENCY_RECORD.pack
_LATENCY_SIZE = records.LATENCY_RECORD.size

Job = Callable[[], None]


class Mark(NamedTuple):
    """A loop's state, and the place in its journal at which it had that state."""

    position: Position
    serial: int
    snapshot: dict[str, Any]


class Journal:
    def __init__(self, name: str, loop: Loop, files: RunFiles, space: Space, submit: Callable[[Job], None]) -> None:
        self.name, self.loop = name, loop
        self.due = False  # a checkpoint is wanted
        self.failing = False  # records are being dropped
        self.closed = False
        self._files, self._space, self._submit = files, space, submit
        self._x, self._u = loop.x.data, loop.u.data
        self._step_size = records.STEP_HEAD.size + loop.x.nbytes + loop.u.nbytes
        # Two plain steps, each with a u_applied and a reference
        self.reach = 2 * (self._step_size + _LATENCY_SIZE + 2 * records.CRC.size + 16 + 9 * (loop.n_x + loop.n_u))
        self._touch = machine_code(touch, Cursor(address=0, capacity=0, lost=np.zeros(1, np.int64)), 0)
        self._segment: Segment | None = None
        self._spares: deque[Segment] = deque()
        self._next_number = files.first_number
        self._counted = 0  # records, but for those that kernels have put in the current segment
        self._handed_over = False
        self._saving = False
        self._saved_serial, self._saved_segment, self._saved_cpu = -1, 0, 0.0
        self._flushed = Position(0, 0)
        self._faults: dict[str, str] = {}
        self._damage: Sequence[str] = ()
        self._unrecorded_steps = self._checkpoints = self._recovered_steps = 0

    def begin(self) -> None:
        """Start a new run. It survives a kill once this returns, and a power cut soon after."""
        self._save(Position(self._next_number, 0), 0, take_snapshot(self.loop), time.process_time(), flush=False)
        self.failing = not self._files.recoverable
        self._rotate(self.reach)
        self._later("checkpoint", self._files.flush_start)

    def resume(self, serial: int, recovered_steps: int, damage: Sequence[str]) -> None:
        self._counted, self._recovered_steps, self._damage = serial, recovered_steps, damage
        self._rotate(self.reach)

    @property
    def _serial(self) -> int:
        """It counts dropped records too, which is how a reader finds a hole."""
        segment = self._segment
        return self._counted + (0 if segment is None else segment.cursor.sealed)

    # The loop's thread

    def cursor(self) -> Cursor | None:
        """For a compiled thread to append at, until this journal is next called. None while there is no room."""
        segment = self._segment
        if segment is not None and (segment.lost or not self._touch(segment.cursor, self.reach)):
            self._rotate(self.reach)
            segment = self._segment
        return None if segment is None else segment.cursor

    def is_short_of_room(self) -> bool:
        return self._segment is None or self._segment.offset + self.reach > self._segment.capacity

    def step(
        self, t: int, status: str, wait: bool, cost: object = None, u_applied: object = None, evaluations: object = None
    ) -> bool:
        """Record the step that the loop has just answered. Call before the send. False if it could not be recorded."""
        extras, reference = b"", self.loop.step.reference
        if reference.given:  # with every step, so that a journal that has lost its start still has it
            extras = records.pack((cost, u_applied, evaluations, reference.value.tolist()))
        elif cost is not None or u_applied is not None or evaluations is not None:
            extras = records.pack((cost, u_applied, evaluations))
        head = _pack_step(self._step_size + len(extras), STEP, _STATUS_CODES.get(status, 0), wait, t, time_ns())
        if self._append(b"".join((head, self._x, self._u, extras))):
            return True
        self._unrecorded_steps += 1
        return False

    def answered(self, latency_ns: int) -> None:
        """Call after the send. Does now what would otherwise delay the next step's append."""
        segment = self._segment
        if segment is None:
            return
        if segment.append(_pack_latency(_LATENCY_SIZE, LATENCY, latency_ns)):
            self._counted += 1
        if not self._touch(segment.cursor, self.reach):
            self._rotate(self.reach)

    def call(self, method: str, *arguments: object) -> None:
        """Record another call on the loop that has succeeded. `playback.py` lists them."""
        if method in ("hand_over", "adopt"):
            self._handed_over = method == "hand_over"
        self._append(records.framed(records.CALL, records.pack((method, *arguments))))

    def mark(self) -> Mark:
        segment = self._segment
        position = Position(self._next_number, 0) if segment is None else Position(segment.number, segment.offset)
        return Mark(position, self._serial, take_snapshot(self.loop))

    def checkpoint(self, mark: Mark | None = None) -> None:
        """Give the loop's state to the disk thread to write. With no `mark`, no other thread may be inside the loop."""
        if self._handed_over or self.closed:
            return
        self._saving, self.due = True, False
        self._submit(partial(self._save, *(mark or self.mark()), time.process_time()))

    def close(self) -> None:
        """End the run: a restart will not bring it back, and its recording stays until the cap takes it."""
        with self._reporting("end of the run"):
            self._files.mark_closed()
        self._stop()
        self._later("end of the run", self._files.release)

    def suspend(self) -> None:
        """Stop writing, and leave the run to be resumed. A checkpoint now spares the next start any replay."""
        if self._serial != self._saved_serial:
            self.checkpoint()
        self._stop()

    def statistics(self) -> dict[str, Any]:
        faults = self._faults.copy()
        warnings = [f"the {part} cannot be written: {fault}" for part, fault in faults.items()]
        return {
            "recording": not self.failing,
            "error": next(iter(faults.values()), None),
            "unrecorded_steps": self._unrecorded_steps,
            "checkpoints": self._checkpoints,
            "recovered_steps": self._recovered_steps,
            "damage": list(self._damage),
            "disk_bytes": self._space.used,
            "disk_limit_bytes": self._space.limit,
            "warnings": warnings + [f"the journal was damaged: {damage}" for damage in self._damage[:1]],
        }

    def _append(self, record: bytes) -> bool:
        segment = self._segment
        written = (segment is not None and segment.append(record)) or self._append_to_next(record)
        self._counted += 1
        return written

    def _append_to_next(self, record: bytes) -> bool:
        self._rotate(len(record))
        return self._segment is not None and self._segment.append(record)

    def _rotate(self, room: int) -> None:
        """Move to a segment with `room`, or to none."""
        old, self._counted, self._segment = self._segment, self._serial, None
        broken = self.failing
        if old is not None:
            self._later("journal", partial(self._files.retire, old))
            if broken := old.lost:
                self._report("journal", "the disk is failing or full, or a file was changed from outside")
                self._saved_serial = -1
        if self.closed:
            return
        segment = self._take_spare(room)
        if segment is None and not broken:  # the disk thread is behind: a slow reply is better than a lost step
            with self._reporting("journal"):
                segment = self._files.new_segment(room)
        if segment is not None:
            segment.append(records.header(records.JOURNAL_MAGIC, self._serial))
            self._next_number = segment.number + 1
            self._submit(self._make_spare)
        if (segment is None) != self.failing:
            self._announce(failing=segment is None)
        self._segment, self.failing = segment, segment is None
        if segment is not None and segment.number != self._saved_segment and not self._saving:
            self.due = True  # so that the cap can take the older segments

    def _take_spare(self, room: int) -> Segment | None:
        while self._spares:
            spare = self._spares.popleft()
            if spare.number >= self._next_number and records.HEADER_SIZE + room <= spare.capacity:
                return spare
            self._later("journal", partial(self._files.retire, spare))
        return None

    def _announce(self, *, failing: bool) -> None:
        if failing:
            message = "steps are answered but not recorded, so a restart would lose them"
            log_event("journal_stopped", message, logging.ERROR, loop=self.name)
        else:
            self._faults.pop("journal", None)
            log_event("journal_resumed", "steps are recorded again", loop=self.name, unrecorded=self._unrecorded_steps)

    def _stop(self) -> None:
        self.closed, self.due = True, False
        self._rotate(0)
        self._submit(self._discard_spares)

    def _later(self, part: str, job: Job) -> None:
        def reported() -> None:
            with self._reporting(part):
                job()

        self._submit(reported)

    # The disk thread

    def maintain(self) -> None:
        """Flush, try again what has failed, and ask for a checkpoint when it is time."""
        segment = self._segment
        if segment is not None and (position := Position(segment.number, segment.offset)) != self._flushed:
            try:
                segment.write_back()
                flush_to_disk(segment.path)
                if position.segment != self._flushed.segment:
                    flush_to_disk(self._files.folder)
                self._flushed = position
                segment.shed_pages()
            except OSError:
                if segment is self._segment:
                    segment.give_up()  # the next append moves on, and reports it
        self._make_spare()
        worked = self._serial != self._saved_serial and time.process_time() - self._saved_cpu >= CHECKPOINT_CPU_S
        rotated = segment is not None and segment.number != self._saved_segment
        retry = "checkpoint" in self._faults or (self.failing and self._serial != self._saved_serial)
        if (worked or rotated or retry) and not self._saving and not self.closed:
            self.due = True

    def _make_spare(self) -> None:
        if not self._spares and not self.closed and self._files.recoverable:
            with self._reporting("journal"):
                self._spares.append(self._files.new_segment(self.reach))
                if not self.failing:
                    self._faults.pop("journal", None)

    def _discard_spares(self) -> None:
        with self._reporting("journal"):
            while self._spares:
                self._files.retire(self._spares.popleft())

    def _save(self, position: Position, serial: int, snapshot: dict[str, Any], cpu: float, flush: bool = True) -> None:
        try:
            with self._reporting("checkpoint"):
                self._files.save_checkpoint(position, serial, snapshot, flush=flush)
                self._saved_serial, self._saved_segment, self._saved_cpu = serial, position.segment, cpu
                self._checkpoints += 1
                self._faults.pop("checkpoint", None)
        finally:
            self._saving = False

    # Either thread

    @contextmanager
    def _reporting(self, part: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._report(part, error.strerror or str(error))

    def _report(self, part: str, fault: str) -> None:
        if self._faults.get(part) != fault:
            self._faults[part] = fault
            message = f"the {part} cannot be written: {fault}; control goes on"
            log_event("disk_fault", message, logging.ERROR, loop=self.name, folder=self._files.folder)
