"""Python's side of the compiled threads: which loops they have, and how to read one without stopping it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from controller_service.compiled.jit import machine_code
from controller_service.compiled.native import entry_address
from controller_service.control import step as kernels
from controller_service.control.step import STATUSES
from controller_service.control.training import train
from controller_service.protocol.order import ANONYMOUS
from controller_service.service.express import seats as locks
from controller_service.service.express.seats import PROBES, Seats
from controller_service.service.express.turn import CHANGES, Lease
from controller_service.service.live_loop import LiveLoop

T = TypeVar("T")

_TRIES = 3  # each after the first begins just as a step ends


@dataclass
class _Place:
    seat: int
    lease: Lease
    logged: int = 0  # changes of status
    began: int = 0  # the step at which it was lent
    paced: int = 0  # the step up to which the loop's pace knows of its work


class Lender:
    def __init__(self, most_loops: int, bell: int) -> None:
        self.seats = seats = Seats.empty(most_loops, bell)
        self.lent: set[LiveLoop] = set()
        self._places: dict[LiveLoop, _Place | None] = {}
        self._sitting: dict[int, LiveLoop] = {}
        self._hash, self._offer = machine_code(locks.hash_of, b""), machine_code(locks.offer, seats, 0, 0)
        self._take_back = machine_code(locks.take_back, seats, 0)
        self._after_step = machine_code(locks.after_step, seats, 0)

    def lend(self, live: LiveLoop, allowance_ns: float) -> None:
        """Does nothing if the loop needs Python at every step, or is not at rest."""
        loop = live.loop
        if live in self.lent or not (loop.ready and loop.t) or loop.identifier or live.pace.learns_in_respond:
            return
        if live not in self._places:
            self._places[live] = self._make_place(live)
        cursor = live.journal and live.journal.cursor()
        if (place := self._places[live]) is None or (live.journal and cursor is None):
            return
        if live.timings.readings or live.timings.prepares:
            live.timings.fold()
        lease, driver = place.lease, live.order.driver
        lease.cost, lease.cursor = int(loop.costs.latest.cost), int(cursor or 0)
        lease.t, lease.driver, lease.allowance_ns = loop.t, ANONYMOUS if driver is None else driver, int(allowance_ns)
        lease.status, lease.latest = STATUSES.index(live.logged_status), loop.latest
        place.began = place.paced = loop.t
        self.lent.add(live)
        self._offer(self.seats, place.seat, 2)

    def recall(self, live: LiveLoop) -> None:
        place = self._place(live)
        self._take_back(self.seats, place.seat)
        self.lent.remove(live)
        self.catch_up(live)
        self.log_changes(live)
        live.pace.note_calm(live.loop.t - place.paced)
        if (lease := place.lease).is_unrecorded:
            lease.is_unrecorded = 0
            live.record_again(lease.u_applied.tolist() if lease.has_applied else None)

    def forget(self, live: LiveLoop) -> None:
        """Of a loop that is not lent."""
        if place := self._places.pop(live, None):
            self.seats.hashes[place.seat] = 0
            del self._sitting[place.seat]

    def catch_up(self, live: LiveLoop) -> None:
        place = self._place(live)
        if (t := place.lease.t) > place.began:
            live.catch_up(t, STATUSES[place.lease.status], place.lease.latest)

    def read(self, live: LiveLoop, look: Callable[[], T], may_blur: bool = False) -> T | None:
        """What `look` finds between two steps, or None if they come too fast for that.

        What `may_blur` is given even so, with some figures a few steps later than others.
        """
        place, found = self._place(live), None
        for _ in range(_TRIES):
            lock = self._after_step(self.seats, place.seat)
            self.catch_up(live)
            with suppress(Exception):  # a step came between; any other cause will show again after a recall
                found = look()
            if place.lease.is_unrecorded:
                return None
            if self._after_step(self.seats, place.seat) == lock and not lock & 1:
                return found
        return found if may_blur else None

    def callers(self) -> Iterator[LiveLoop]:
        """The lent loops whose threads have rung for Python."""
        for seat in np.flatnonzero(self.seats.calling).tolist():
            self.seats.calling[seat] = 0
            if (live := self._sitting.get(seat)) in self.lent:
                yield live

    def log_changes(self, live: LiveLoop) -> None:
        place = self._place(live)
        earlier, place.logged = place.logged, place.lease.changed
        for number in range(max(earlier, place.logged - CHANGES), place.logged):
            t, status = place.lease.changes.reshape(CHANGES, 2)[number % CHANGES].tolist()
            live.log_status(t, STATUSES[status])

    def take_overrun(self, live: LiveLoop) -> int:
        """How long the latest prepare that outlasted its allowance took, if there has been a new one."""
        place = self._place(live)
        took, place.lease.overrun_ns = place.lease.overrun_ns, 0
        live.pace.note_calm(place.lease.t - place.paced)
        place.paced = place.lease.t
        return took

    def allow(self, live: LiveLoop, allowance_ns: float) -> None:
        self._place(live).lease.allowance_ns = int(allowance_ns)

    def is_short_of_room(self, live: LiveLoop) -> bool:
        return live.journal is not None and (
            live.journal.is_short_of_room() or self._place(live).lease.is_unrecorded > 0
        )

    def _place(self, live: LiveLoop) -> _Place:
        place = self._places[live]
        assert place is not None
        return place

    def _make_place(self, live: LiveLoop) -> _Place | None:
        """None if all the seats that its name may have are taken, or another name has the same hash."""
        seats, loop, name = self.seats, live.loop, live.name.encode()
        first = (hashed := self._hash(name)) % (len(seats.hashes) - PROBES)
        near = seats.hashes[first : first + PROBES].tolist()
        if hashed in near or 0 not in near:
            return None
        lease = Lease(
            name=np.frombuffer(name, np.uint8),
            step=loop.step,
            timings=live.timings.histograms,
            take_applied=entry_address(kernels.take_applied, loop.step, 0, 0),
            respond=entry_address(kernels.respond, loop.step, 0),
            train=entry_address(train, loop.training, loop.learner, loop.costs.latest.cost, 0, 0, 0, False),
            training=int(loop.training),
            learner=int(loop.learner),
            reach=live.journal.reach if live.journal else 0,
            changes=np.zeros(2 * CHANGES, np.int64),
            u_applied=np.zeros(loop.n_u),
        )
        seat = first + near.index(0)
        seats.hashes[seat], seats.leases[seat], self._sitting[seat] = hashed, int(lease), live
        return _Place(seat, lease)
