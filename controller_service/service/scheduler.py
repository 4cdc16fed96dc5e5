"""When and where each loop prepares, which is all of a step that its reply does not wait for.

    inline     A light loop prepares on the thread that answers: at once if it is alone, or else when no request waits.
    offloaded  A heavy lock-step loop prepares on a worker. Its next request waits, so its inputs are the same.
    deferred   A heavy loop with a budget learns on a worker, and meanwhile answers from the policy that it has.

A light loop is lent to the compiled threads between its requests, if the server has them; see `express/`.

`pace` says which loops are heavy. While a worker has a whole loop, its name is held. While one only learns, the loop
itself is held, and just the requests that need a loop at rest wait on that.
"""

import logging
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from functools import partial
from time import perf_counter_ns as clock
from typing import TypeVar

from controller_service.protocol import limits
from controller_service.protocol.refusals import Refusal
from controller_service.service.express.lender import Lender
from controller_service.service.live_loop import LiveLoop
from controller_service.service.monitoring.logs import log_event
from controller_service.service.monitoring.timing import FOLD_AT
from controller_service.service.pace import allowance_ns
from controller_service.service.system.host import nap, work_clock_ns
from controller_service.service.workers import Outcome, Workers

T = TypeVar("T")

# The threads that carry a reply may be queued behind this one, on its core. With time to spare, they go first.
_LEISURE_NS, _REPLY_TRIP_S = 500_000, 60e-6
_STINT_NS = 50_000  # of preparing, between looks at the socket, which take about a fifth of this
_PARKED_A_KEY, _PARKED_IN_ALL = 2 * limits.MESSAGE_BYTES, 8 * limits.MESSAGE_BYTES


class Scheduler:
    def __init__(self, workers: Workers, lender: Lender | None = None) -> None:
        self.workers, self._lender = workers, lender
        self.lent: set[LiveLoop] = lender.lent if lender else set()
        self.loops: dict[str, LiveLoop] = {}
        self.identify: Callable[[LiveLoop], None] = lambda live: None  # see `fits.py`
        self.budgets: list[float] = []
        self.held: dict[Hashable, int] = {}  # and by how many
        self.unsettled: OrderedDict[LiveLoop, None] = OrderedDict()  # answered, and not yet prepared
        self._parked: dict[Hashable, deque[tuple[Callable[[], None], int]]] = {}
        self._parked_bytes: dict[Hashable, int] = {}
        self._allowance_ns = allowance_ns([])
        self._free_since = 0

    def add(self, live: LiveLoop) -> None:
        self.loops[live.name] = live
        earlier = self._share_out()
        for each in self.loops.values() if self._allowance_ns < earlier else [live]:
            if each not in self.lent:
                self.settle(each)  # first, or its next step would send it to a worker and not wait
            each.pace.expect(self._allowance_ns)
            if each.pace.heavy:
                self.settle(each)
        live.pace.waits = not (live.budget_us and live.pace.heavy)
        self.identify(live)

    def remove(self, live: LiveLoop) -> None:
        if self._lender:
            self._lender.forget(live)
        del self.loops[live.name]
        self.unsettled.pop(live, None)
        self._share_out()

    def _share_out(self) -> float:
        """Returns the earlier allowance."""
        self.budgets = [live.budget_us for live in self.loops.values() if live.budget_us]
        earlier, self._allowance_ns = self._allowance_ns, allowance_ns(self.budgets)
        if self._lender:
            for live in self.lent:
                self._lender.allow(live, self._allowance_of(live))
        return earlier

    def mode(self, live: LiveLoop) -> str:
        if not live.pace.waits:
            return "deferred"
        return "offloaded" if live.pace.heavy and len(self.loops) > 1 and not live.budget_us else "inline"

    # What follows a reply

    def after_step(self, live: LiveLoop, arrived: int, encoded: int) -> None:
        live.note_reply(arrived, encoded)
        if not live.is_new:
            return
        if self._lender and not (live.pace.heavy or live.pace.learns_in_respond or live.loop.identifier):
            pass  # it is prepared and lent at once, or its next step would come this way too
        elif len(self.loops) == 1:
            if arrived - self._free_since > _LEISURE_NS:
                nap(_REPLY_TRIP_S)
        elif live.pace.waits and not live.pace.heavy and live.loop.identifier is None:
            self.unsettled[live] = None
            return
        self._follow_up(live)
        self.lend(live)

    def after_cost(self, live: LiveLoop) -> None:
        """The cost is known early, so the next reply can be made ready."""
        if live.pace.waits:
            self._prepare(live)

    def settle(self, live: LiveLoop) -> None:
        """Call before anything else is done with a loop."""
        if live in self.unsettled:
            del self.unsettled[live]
            self._follow_up(live)
        self._recall(live)

    def settle_some(self) -> None:
        """Call when no request waits. It returns soon, since one may have come."""
        until = clock() + _STINT_NS
        while self.unsettled and clock() < until:
            self._follow_up(live := self.unsettled.popitem(last=False)[0])
            self.lend(live)

    def _follow_up(self, live: LiveLoop) -> None:
        pace = live.pace
        if not pace.waits:
            pace.note_period()
            live.loop.advance()
            self.resume_learning(live)
        elif pace.suspect:
            pace.note_period()
            self._prepare(live)
            if live.budget_us and pace.heavy:
                live.changed("prepare")  # a reply that does not wait depends on it
                pace.waits = False
                log_event("learning_deferred", "learning is too slow for the budget, and moves aside", loop=live.name)
        else:
            began = clock()
            live.loop.prepare()
            live.timings.prepares.append(took := clock() - began)
            # The wall clock also counts other programs' time, so this only calls for a closer look.
            pace.suspect = took + live.responded - live.decoded > self._allowance_ns
            live.checkpoint_if_due()
            if live.loop.identifier is not None:
                self.identify(live)
        if len(live.timings.readings) >= FOLD_AT:
            live.timings.fold()
        self._free_since = clock()

    def _prepare(self, live: LiveLoop) -> None:
        def prepare() -> int:
            took = _cpu_time(live.loop.prepare)
            live.checkpoint_if_due()
            return took

        def prepared(outcome: Outcome[int]) -> None:
            if _succeeded(live, outcome):
                self._observe(live, outcome.result())
                self.identify(live)
            self.release(live.name)

        if self.mode(live) == "offloaded":
            self.hold(live.name)
            self.workers.start(prepare, prepared)
        else:
            self._observe(live, prepare())
            self.identify(live)

    def resume_learning(self, live: LiveLoop) -> None:
        """Give a deferred loop's waiting samples to a worker, unless one has the loop already."""
        if live in self.held or live.name in self.held or live.pace.waits:
            return
        if self.loops.get(live.name) is not live or self.workers.closed:
            return
        live.checkpoint_if_due()
        self.identify(live)
        if waiting := live.loop.hand_over(batch := live.pace.batch()):
            live.changed("hand_over", batch)
            self.hold(live)
            self.workers.start(partial(_cpu_time, live.loop.learn), partial(self._adopt, live, min(waiting, batch)))
        elif not live.pace.heavy:
            live.pace.waits = True

    def _adopt(self, live: LiveLoop, samples: int, outcome: Outcome[int]) -> None:
        if live.name in self.held:
            self.park(live.name, partial(self._adopt, live, samples, outcome))
            return
        if _succeeded(live, outcome):
            live.loop.adopt()
            live.changed("adopt")
            self._observe(live, outcome.result(), samples)
        self.release(live)
        self.resume_learning(live)

    def _allowance_of(self, live: LiveLoop) -> float:
        """A paced plant leaves time between its steps, which is its own to use unless another loop has a budget."""
        if live.budget_us and len(self.budgets) == 1 and not live.pace.learns_in_respond:
            return max(self._allowance_ns, min(live.pace.period_ns / 2, allowance_ns([])))
        return self._allowance_ns

    def _observe(self, live: LiveLoop, work_ns: int, samples: int = 1) -> None:
        live.timings.prepares.append(work_ns)
        live.pace.observe(work_ns + live.pace.respond_ns * live.pace.waits, self._allowance_of(live), samples)

    def keep_house(self, watchdog_s: float) -> None:
        for live in self.loops.values():
            if self._lender and live in self.lent:
                self._lender.catch_up(live)
                if live.journal is not None and live.journal.due:
                    live.journal.checkpoint(self.read(live, live.journal.mark))
            elif live.name in self.held:
                continue
            elif live not in self.held and live not in self.unsettled:  # a replay prepares before any checkpoint
                live.checkpoint_if_due()
            live.watch_for_silence(watchdog_s * 1e9)
            live.watch_inputs()

    # Loops that the compiled threads have

    def lend(self, live: LiveLoop) -> None:
        """Call when Python is done with a loop for now. A step must not overtake a request that waits."""
        if not self._lender or live.pace.heavy or not live.pace.waits or self.loops.get(live.name) is not live:
            return
        is_busy = any(key in self.held or key in self._parked for key in (live, live.name))
        if not (is_busy or live.awaits_step or live in self.unsettled or self.workers.closed):
            self._lender.lend(live, self._allowance_of(live))

    def _recall(self, live: LiveLoop) -> None:
        if self._lender and live in self.lent:
            self._lender.recall(live)

    def read(self, live: LiveLoop, look: Callable[[], T], may_blur: bool = False) -> T:
        """What `look` finds in a lent loop, which is stopped for that only if its steps leave no time between them."""
        assert self._lender is not None
        if (found := self._lender.read(live, look, may_blur)) is None:
            self._recall(live)
            found = look()
            self.lend(live)
        return found

    def attend(self) -> None:
        """Call when the bell has rung."""
        assert self._lender is not None
        self.workers.collect()
        for live in self._lender.callers():
            self._lender.log_changes(live)
            if took := self._lender.take_overrun(live):
                live.pace.period_ns = live.timings.usual_period_ns()
                live.pace.observe(took, self._allowance_of(live))
                self._lender.allow(live, self._allowance_of(live))
                live.pace.suspect |= live.pace.heavy
            if live.pace.heavy or self._lender.is_short_of_room(live):
                self._recall(live)
                self.lend(live)

    def stop(self) -> None:
        self.workers.close()
        for live in self.loops.values():
            self.settle(live)  # before its last checkpoint

    # Requests that wait, in order, because a worker has their loop

    def hold(self, key: Hashable) -> None:
        self.held[key] = self.held.get(key, 0) + 1

    def park(self, key: Hashable, resume: Callable[[], None], size: int = 0) -> None:
        """Call `resume` when `key` is free. What has no size is the server's own, and is never refused."""
        parked = self._parked_bytes.get(key, 0) + size
        if size and (parked > _PARKED_A_KEY or sum(self._parked_bytes.values()) + size > _PARKED_IN_ALL):
            raise Refusal("busy", "too many requests wait for this loop; read each reply before sending more")
        self._parked_bytes[key] = parked
        self._parked.setdefault(key, deque()).append((resume, size))

    def release(self, key: Hashable) -> None:
        self.held[key] -= 1
        if not self.held[key]:
            del self.held[key]
        while key not in self.held and (queue := self._parked.get(key)):
            resume, size = queue.popleft()
            self._parked_bytes[key] -= size
            if not queue:
                del self._parked[key], self._parked_bytes[key]
            resume()


def _cpu_time(work: Callable[[], None]) -> int:
    began = work_clock_ns()
    work()
    return work_clock_ns() - began


def _succeeded(live: LiveLoop, outcome: Outcome[int]) -> bool:
    if error := outcome.error:
        log_event("internal_error", "learning failed", logging.ERROR, loop=live.name, error=error)
    return error is None
