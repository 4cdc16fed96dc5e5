"""One plain step on a compiled thread.

A transport fills `request`, calls `begin`, sends the reply, and calls `note_sent`. When no other request waits, it
calls `prepare_some`. Until then, the thread keeps the loops that it has answered.
"""

import numpy as np

from controller_service.compiled.jit import kernel
from controller_service.compiled.native import call_entry, libc, state_at, store
from controller_service.compiled.state import Bytes, Integers, State, Vector
from controller_service.control.step import Step
from controller_service.control.training import WHOLE_STEP
from controller_service.protocol.plain import ABSENT, PlainStep
from controller_service.service.express.seats import NO_SEAT, Seats, call_python, leave_seat, take_seat, usleep
from controller_service.service.journal.plain import record_latency, record_step
from controller_service.service.journal.segment import Cursor, touch
from controller_service.service.monitoring.timing import READINGS, Histograms, count_prepare, count_reply
from controller_service.service.system.linux import MONOTONIC_CLOCK, THREAD_CPU_CLOCK, UNIX_CLOCK

CHANGES = 64  # of status that Python may be behind with, before the log loses some
# The threads that carry a reply may be queued behind this one, on its core. With time to spare, they go first.
_LEISURE_NS, _REPLY_TRIP_US = 300_000, 80
_MOST_WAITING, _STINT_NS = 128, 50_000  # loops; and of preparing, between looks for another request
_ARRIVED, _DECODED, _RESPONDED, _JOURNALED, _ENCODED, _SENT = range(READINGS)

_clock_gettime = libc("clock_gettime")


class Lease(State):
    """What a thread needs of a lent loop."""

    name: Bytes
    step: Step
    timings: Histograms
    # Addresses: of three entries, of the arguments of the last, and of the journal's cursor, if there is one
    take_applied: int
    respond: int
    train: int
    training: int
    learner: int
    cost: int = 0
    cursor: int = 0
    reach: int = 0
    # As `Loop` and `Order` have them
    t: int = 0
    status: int = 0
    latest: int = 0
    driver: int = 0
    # For Python to attend to
    allowance_ns: int = 0
    overrun_ns: int = 0
    changes: Integers  # a ring of steps, and their new statuses
    changed: int = 0
    is_unrecorded: int = 0  # the latest step was neither recorded, nor answered, nor prepared
    u_applied: Vector  # that step's, if it `has_applied`
    has_applied: int = 0


class Turn(State):
    """What one thread works with."""

    seats: Seats
    request: PlainStep
    readings: Integers
    clock: Integers
    stopping: Integers
    spins: int
    seat: int = NO_SEAT
    unrecorded: int = 0  # steps that were taken, and then left to Python to record and to answer as repeats
    unprepared: Integers  # a ring of seats
    first: int = 0
    waiting: int = 0
    last_seat: int = NO_SEAT
    free_since: int = 0

    @classmethod
    def at(cls, seats: Seats, spins: bool) -> "Turn":
        readings, clock, stopping = (np.zeros(size, np.int64) for size in (READINGS, 2, 1))
        request = PlainStep.blank()
        lists = {
            "readings": readings,
            "clock": clock,
            "stopping": stopping,
            "unprepared": np.zeros(_MOST_WAITING, np.int64),
        }
        return cls(seats=seats, request=request, spins=int(spins), **lists)  # type: ignore[arg-type]


_lease_at, _cursor_at = state_at(Lease), state_at(Cursor)


@kernel
def _read_clock(turn: Turn, which: int) -> int:
    _clock_gettime(which, turn.clock)
    return turn.clock[0] * 1_000_000_000 + turn.clock[1]  # type: ignore[no-any-return]


@kernel
def now(turn: Turn) -> int:
    """As `perf_counter_ns`."""
    return _read_clock(turn, MONOTONIC_CLOCK)


@kernel
def lease_in_hand(turn: Turn) -> Lease:
    return _lease_at(turn.seats.leases[turn.seat])


@kernel
def begin(turn: Turn, arrived: int, most_inputs: int) -> bool:
    """Respond and journal. If this returns False, the request is Python's."""
    request, readings = turn.request, turn.readings
    turn.seat = take_seat(turn.seats, request.name[: request.name_size])
    while turn.seat == NO_SEAT and turn.waiting:  # it may be one of those
        _prepare_first(turn)
        turn.seat = take_seat(turn.seats, request.name[: request.name_size])
    if turn.seat == NO_SEAT:
        return False
    lease = lease_in_hand(turn)
    step, cursor = lease.step, _cursor_at(lease.cursor)
    has_room = not lease.cursor or cursor.offset + lease.reach <= cursor.capacity
    if not (has_room and len(step.u) <= most_inputs and _is_next(lease, request)):
        leave_seat(turn.seats, turn.seat)
        return False
    readings[_ARRIVED], readings[_DECODED] = arrived, now(turn)
    status = _respond(lease, request)
    readings[_RESPONDED] = readings[_JOURNALED] = now(turn)
    if status != lease.status:
        place = 2 * (lease.changed % CHANGES)
        lease.changes[place], lease.changes[place + 1] = lease.t, status
        lease.changed += 1
        turn.seats.calling[turn.seat] = 1  # the bell can wait until the reply has gone
    lease.t, lease.status = lease.t + 1, status
    if lease.cursor:
        u_applied = lease.u_applied[: len(step.u) * lease.has_applied]
        if not record_step(cursor, step, request.t, status, _read_clock(turn, UNIX_CLOCK), u_applied):
            lease.is_unrecorded, turn.unrecorded = 1, turn.unrecorded + 1
            store(turn.seats.wanted, turn.seat, 1)
            leave_seat(turn.seats, turn.seat)
            call_python(turn.seats, turn.seat)
            return False
        readings[_JOURNALED] = now(turn)
    return True


@kernel
def _is_next(lease: Lease, request: PlainStep) -> bool:
    n_x, n_u, fits = len(lease.step.x), len(lease.step.u), request.name_size == len(lease.name)
    for i in range(len(lease.name) if fits else 0):
        fits &= request.name[i] == lease.name[i]
    fits &= request.n_applied == ABSENT or request.n_applied == n_u
    fits &= request.n_reference == ABSENT or request.n_reference == n_x
    return fits and request.n_x == n_x and request.t == lease.t and request.client == lease.driver


@kernel
def _respond(lease: Lease, request: PlainStep) -> int:
    step, none = lease.step, np.int64(0)
    for i in range(len(step.x)):
        step.x[i] = request.x[i]
    lease.has_applied = request.n_applied != ABSENT
    if lease.has_applied:
        for i in range(len(step.u)):
            step.applied[i] = lease.u_applied[i] = request.u_applied[i]
        call_entry(lease.take_applied, step, none, none)
    if request.n_reference != ABSENT:
        for i in range(len(step.x)):
            step.reference.value[i] = request.reference[i]
        step.reference.given = 1
    return call_entry(lease.respond, step, none)  # type: ignore[no-any-return]


@kernel
def note_encoded(turn: Turn) -> None:
    turn.readings[_ENCODED] = now(turn)


@kernel
def note_sent(turn: Turn) -> None:
    lease, readings = lease_in_hand(turn), turn.readings
    readings[_SENT] = now(turn)
    count_reply(lease.timings, readings)
    if lease.cursor:
        record_latency(_cursor_at(lease.cursor), readings[_SENT] - readings[_ARRIVED])
    turn.unprepared[(turn.first + turn.waiting) % _MOST_WAITING] = turn.seat
    turn.waiting += 1
    if turn.waiting == _MOST_WAITING:
        _prepare_first(turn)


@kernel
def prepare_some(turn: Turn) -> None:
    """It returns soon, since a request may have come. It first sleeps if a paced loop has the thread to itself."""
    if turn.waiting == 1 and turn.seat == turn.last_seat and turn.readings[_ARRIVED] - turn.free_since > _LEISURE_NS:
        usleep(_REPLY_TRIP_US)
    until = now(turn) + _STINT_NS
    while turn.waiting and turn.free_since < until:
        _prepare_first(turn)


@kernel
def prepare_all(turn: Turn) -> None:
    while turn.waiting:
        _prepare_first(turn)


@kernel
def _prepare_first(turn: Turn) -> None:
    """Do all that follows a reply, and leave its loop at rest."""
    seats, seat, none = turn.seats, turn.unprepared[turn.first], np.int64(0)
    lease, began = _lease_at(seats.leases[seat]), _read_clock(turn, THREAD_CPU_CLOCK)
    training, learner, cost = lease.training, lease.learner, lease.cost
    lease.latest = call_entry(lease.train, training, learner, cost, none + WHOLE_STEP, none, none, True)
    took, is_calling = _read_clock(turn, THREAD_CPU_CLOCK) - began, seats.calling[seat] > 0
    count_prepare(lease.timings, took)
    if took > lease.allowance_ns:
        lease.overrun_ns, is_calling = took, True
    if lease.cursor:
        is_calling |= not touch(_cursor_at(lease.cursor), lease.reach)
    leave_seat(seats, seat)
    if is_calling:
        call_python(seats, seat)
    turn.first, turn.waiting = (turn.first + 1) % _MOST_WAITING, turn.waiting - 1
    turn.last_seat, turn.free_since = seat, now(turn)
