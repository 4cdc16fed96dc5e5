"""The shared-memory lane: a folder that only this user can open, with the slots, a bell and a ZeroMQ socket in it.

A compiled thread answers the plain steps that clients leave in their slots. It declines all else, which the client then
sends by the socket. `controller_client.slots` has the layout. Nothing in the file is trusted: a request is copied out,
and then needs its checksum, which is seeded anew with each file, and a token above its slot's last.

The thread spins just after a step, and about when a paced client's next one is due. Otherwise it sleeps on the bell.
"""

import logging
import os
import secrets
from collections.abc import Callable
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from controller_client import ServiceError
from controller_client import slots as layout
from controller_client.slots import ASLEEP, BELLS, BOX, LARGEST_FRAME, SLOTS
from controller_service.compiled.jit import brief_entry, entry, kernel, view
from controller_service.compiled.native import bytes_at, libc, load, store
from controller_service.compiled.octets import crc32, little_endian, put_bytes, put_little_endian
from controller_service.compiled.state import Bytes, Integers, State
from controller_service.errors import InputError
from controller_service.protocol.plain import REPLY_OVERHEAD, read_step, write_control
from controller_service.service.express import turn as turns
from controller_service.service.express.seats import sched_yield
from controller_service.service.express.thread import Express
from controller_service.service.express.turn import Turn
from controller_service.service.monitoring.logs import log_event
from controller_service.service.system.disk import reserve
from controller_service.service.system.host import IS_LINUX
from controller_service.service.system.linux import POLLIN, make_pipe
from controller_service.service.system.locks import take_lock
from controller_service.service.system.mapping import Mapping, survive_bus_errors

_HEAD, _CHECKSUM = layout.HEAD.size, layout.CHECKSUM.size
_MOST_INPUTS = (LARGEST_FRAME - REPLY_OVERHEAD) // 9
_AFTER_NS, _EARLY_NS, _LATE_NS = 60_000, 200_000, 200_000  # of spinning: after a step, and about the next one's time
_YIELD_NS, _NEVER = 10_000, 2**62
_FILES = ("slots", "slots.new", "bell", "socket")

_ppoll, _read = libc("ppoll"), libc("read")


class _Slots(State):
    turn: Turn
    words: Integers  # the file
    seed: int
    bell: int
    waiting: Integers  # a pollfd, and a timespec
    box: Bytes
    # For each slot: its bell as last seen, its last good token, and when its last step came and its next is due
    seen: Integers
    tokens: Integers
    arrivals: Integers
    periods: Integers
    echoes: int  # as the lane's floor, which `profile` measures
    answered: int = 0
    declined: int = 0
    damaged: int = 0


class SharedMemory:
    def __init__(self, stack: ExitStack, name: str, express: Express | None, echoes: bool = False) -> None:
        """`stack` removes its files. Without compiled threads, the lane is its socket alone."""
        if not IS_LINUX:
            raise InputError("--shm works only on Linux; leave it out, and connect by tcp:// or --udp")
        name = name.removeprefix(layout.SCHEME)
        try:
            self._folder = Path(layout.claim_folder(name))
        except ServiceError as error:
            raise InputError(f"--shm: {error}") from None
        self.address, self.endpoint = layout.SCHEME + name, f"ipc://{self._folder}/socket"
        self._express, self._running = express, ExitStack()
        self._slots: _Slots | None = None
        self._echoes = echoes
        self._counts = dict.fromkeys(("answered", "declined", "damaged"), 0)
        try:
            stack.callback(take_lock(self._folder, self._folder / "lock"))
        except BlockingIOError:
            raise InputError(f"another server offers {self.address}; stop it, or choose another name") from None
        stack.callback(self._remove)
        self._remove_files()

    def start(self) -> None:
        if self._express is None:
            return
        try:
            self._slots, wake = self._make_files(self._express)
        except OSError as error:
            self._running.close()
            raise InputError(
                f"--shm: cannot write in {self._folder}: {error.strerror}; make room in /dev/shm"
            ) from None
        self._running.callback(self._express.start("steps-shm", _run, self._slots, self._slots.turn, wake))

    def stop(self) -> None:
        self._running.close()
        self._counts, self._slots = self.statistics(), None

    def keep_house(self) -> None:
        """A file that was spoilt or removed from outside is made anew, and clients find it when they meet silence."""
        if self._slots is None:
            return
        with suppress(OSError):
            found = os.stat(self._folder / "slots")
            is_ours = (found.st_ino, found.st_size) == (self._inode, layout.SIZE)
            if is_ours and self._mapping.map[: len(self._header)] == self._header and not self._mapping.lost[0]:
                return
        log_event("shm_renewed", "the lane's file was changed from outside, and is made anew", logging.WARNING)
        self.stop()
        try:
            self.start()
        except InputError as error:
            log_event("shm_lost", str(error), logging.ERROR)

    def statistics(self) -> dict[str, int]:
        return {name: count + getattr(self._slots, name, 0) for name, count in self._counts.items()}

    def _make_files(self, express: Express) -> tuple[_Slots, Callable[[], object]]:
        """Never the file of an earlier server, so that no request left there is taken for a new one."""
        folder, held, seed = self._folder, self._running, secrets.randbits(32)
        for file in ("bell", "slots.new"):
            (folder / file).unlink(missing_ok=True)
        held.callback(os.close, bell := make_pipe(folder / "bell"))
        held.callback(os.close, slots := os.open(folder / "slots.new", os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
        reserve(FileIO(slots, "r+", closefd=False), layout.SIZE)
        survive_bus_errors()
        self._mapping = mapping = Mapping(slots, layout.SIZE)
        held.callback(mapping.close)
        self._header, self._inode = layout.HEADER.pack(layout.MAGIC, layout.VERSION, seed), os.fstat(slots).st_ino
        mapping.map[: len(self._header)] = self._header
        (folder / "slots.new").replace(folder / "slots")
        seen, tokens, arrivals, periods = np.zeros((4, SLOTS), np.int64)
        state = _Slots(
            turn=express.new_turn(),
            words=mapping.words(),
            seed=seed,
            echoes=int(self._echoes),
            bell=bell,
            waiting=np.array([bell | POLLIN << 32, 0, 0], np.int64),
            box=np.zeros(BOX, np.uint8),
            seen=seen,
            tokens=tokens,
            arrivals=arrivals,
            periods=periods,
        )

        def wake() -> None:
            with suppress(BlockingIOError):
                os.write(bell, b"\0")

        return state, wake

    def _remove_files(self) -> None:
        for file in _FILES:
            (self._folder / file).unlink(missing_ok=True)

    def _remove(self) -> None:
        with suppress(OSError):
            self._remove_files()
            self._folder.rmdir()


@brief_entry
def read_box(shared: Any, own: Any, token: int, seed: int) -> int:
    """Copy a box that another process may be writing. Returns the length of its frame, or -1 unless it is whole."""
    put_bytes(own, np.int64(0), shared[:_HEAD])
    size = little_endian(own, np.int64(8), np.int64(4))
    if size > LARGEST_FRAME or little_endian(own, np.int64(0), np.int64(8)) != token:
        return -1
    end = _HEAD + size
    put_bytes(own, np.int64(_HEAD), shared[_HEAD : end + _CHECKSUM])
    return size if crc32(own[:end], seed) == little_endian(own, end, np.int64(_CHECKSUM)) else -1


@entry
def _run(slots: _Slots) -> None:
    turn, until, yielded = slots.turn, 0, 0
    while not load(turn.stopping, 0):
        has_served, now = _serve_all(slots), turns.now(turn)
        if has_served:
            until, yielded = now + _AFTER_NS, now
        elif now > until and not turn.spins:
            until = _sleep(slots, now)
        elif now > yielded + _YIELD_NS:
            sched_yield()  # a client may be waiting for this core
            yielded = now
    turns.prepare_all(turn)


@kernel
def _serve_all(slots: _Slots) -> bool:
    found = False
    for index in range(SLOTS):
        token = load(slots.words, BELLS + index)
        if token != slots.seen[index]:
            slots.seen[index], found = token, True
            _serve(slots, index, token)
    if not slots.turn.waiting:
        return found
    turns.prepare_some(slots.turn)
    return True


@view
def _box(slots: _Slots, number: int) -> Any:
    return bytes_at(np.int64(slots.words.ctypes.data) + BOX * number, BOX)


@kernel
def _serve(slots: _Slots, index: int, token: int) -> None:
    turn, box, arrived = slots.turn, slots.box, turns.now(slots.turn)
    size = read_box(_box(slots, 1 + 2 * index), box, token, slots.seed) if token > slots.tokens[index] else -1
    if size < 0:
        slots.damaged += 1
        _post(slots, index, token, np.int64(0))
        return
    slots.tokens[index] = token
    if slots.echoes:
        _post(slots, index, token, size)
        _note_pace(slots, index, arrived)
    elif read_step(turn.request, box[_HEAD : _HEAD + size]) and turns.begin(turn, arrived, _MOST_INPUTS):
        lease = turns.lease_in_hand(turn)
        size = write_control(box[_HEAD:], turn.request.t, lease.step.u, lease.status)
        turns.note_encoded(turn)
        _post(slots, index, token, size)
        turns.note_sent(turn)
        slots.answered += 1
        _note_pace(slots, index, arrived)
    else:
        _post(slots, index, token, np.int64(0))
        slots.declined += 1


@kernel
def _post(slots: _Slots, index: int, token: int, size: Any) -> None:
    """Send the frame that is in `box`. The token goes last."""
    box, number = slots.box, 2 + 2 * index
    put_little_endian(box, put_little_endian(box, np.int64(0), np.int64(8), token), np.int64(4), size)
    end = put_little_endian(box, _HEAD + size, np.int64(_CHECKSUM), crc32(box[: _HEAD + size], slots.seed))
    put_bytes(_box(slots, number), np.int64(8), box[8:end])
    store(slots.words, number * (BOX // 8), token)


@kernel
def _note_pace(slots: _Slots, index: int, arrived: int) -> None:
    """A running mean, in which one pause or one step that catches up counts for little."""
    period, interval = slots.periods[index], arrived - slots.arrivals[index]
    change = min(max(interval - period, -period // 4), period // 4 + _LATE_NS)
    slots.periods[index], slots.arrivals[index] = period + change // 4, arrived


@kernel
def _sleep(slots: _Slots, now: int) -> int:
    """Until the bell rings, or a step is nearly due. Returns the time up to which to spin."""
    due, waiting = _NEVER, slots.waiting
    for index in range(SLOTS):
        expected = slots.arrivals[index] + slots.periods[index]
        if expected + _LATE_NS > now:
            due = min(due, expected)
    if due - _EARLY_NS <= now:
        return due + _LATE_NS
    store(slots.words, ASLEEP, 1)
    if not _serve_all(slots):
        waiting[1], waiting[2] = divmod(due - _EARLY_NS - now, 1_000_000_000)
        if _ppoll(waiting, 1, waiting[1:], 0) > 0:
            _read(slots.bell, slots.box, BOX)
    store(slots.words, ASLEEP, 0)
    return 0
