"""The table in which compiled threads find a loop by its name, and take it for a step.

A seat's lock is a word: KEPT while Python has the loop, odd while a thread is in a step, and otherwise even. Each step
adds two, so a reader that finds the same even word before and after has seen the loop at rest. A thread follows a
seat's address only while it holds the lock, so Python may free whatever it has recalled.
"""

from typing import Any

import numpy as np

from controller_service.compiled.jit import brief_entry, entry, kernel
from controller_service.compiled.native import fence, libc, load, replace, store
from controller_service.compiled.state import Integers, State

KEPT, NO_SEAT = 0, -1
PROBES = 8  # the seats that a name may have, from its hash on

sched_yield, usleep, _write = libc("sched_yield"), libc("usleep"), libc("write")


class Seats(State):
    hashes: Integers
    locks: Integers
    leases: Integers  # addresses
    wanted: Integers  # by Python, so that no thread begins another step
    calling: Integers  # for Python's attention
    bell: int  # an eventfd, which wakes Python
    one: Integers

    @classmethod
    def empty(cls, loops: int, bell: int) -> "Seats":
        hashes, locks, leases, wanted, calling = np.zeros((5, 4 * min(loops, 16_384) + PROBES), np.int64)
        one = np.ones(1, np.int64)
        return cls(hashes=hashes, locks=locks, leases=leases, wanted=wanted, calling=calling, bell=bell, one=one)


@brief_entry
def hash_of(name: Any) -> int:
    """FNV-1a, which is never zero here."""
    value = 2166136261
    for i in range(len(name)):
        value = (value ^ int(name[i])) * 16777619 & 0xFFFFFFFF
    return value + 1


@kernel
def take_seat(seats: Seats, name: Any) -> int:
    """Lock the seat of a loop whose name has this hash, if it is lent and at rest."""
    wanted = hash_of(name)
    first = wanted % (len(seats.hashes) - PROBES)
    for seat in range(first, first + PROBES):
        if seats.hashes[seat] == wanted:
            lock = load(seats.locks, seat)
            is_free = lock != KEPT and not lock & 1 and not load(seats.wanted, seat)
            return seat if is_free and replace(seats.locks, seat, lock, lock + 1) else NO_SEAT
    return NO_SEAT


@kernel
def leave_seat(seats: Seats, seat: int) -> None:
    store(seats.locks, seat, seats.locks[seat] + 1)


@kernel
def call_python(seats: Seats, seat: int) -> None:
    store(seats.calling, seat, 1)
    ring(seats, seats.bell)


@kernel
def ring(seats: Seats, eventfd: int) -> None:
    _write(eventfd, seats.one, 8)


@brief_entry
def offer(seats: Seats, seat: int, lock: int) -> None:
    store(seats.wanted, seat, 0)
    store(seats.locks, seat, lock)


@entry
def take_back(seats: Seats, seat: int) -> None:
    """Waits for the step in hand, if there is one."""
    store(seats.wanted, seat, 1)
    while True:
        lock = load(seats.locks, seat)
        if not lock & 1 and replace(seats.locks, seat, lock, KEPT):
            return
        pause()


@entry
def after_step(seats: Seats, seat: int) -> int:
    """The lock, once the step in hand is over. It is odd if the next has begun already."""
    fence()
    first = load(seats.locks, seat)
    while first & 1 and load(seats.locks, seat) == first:
        pause()
    return load(seats.locks, seat)  # type: ignore[no-any-return]


@kernel
def pause() -> None:
    """A sleep, since the thread that is waited for may need this very core."""
    usleep(1)
