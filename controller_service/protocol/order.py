"""The rules of a step: order, repeats, gaps and takeovers. Every way to drive a loop goes through them.

    t is the step expected   it is answered
    t is later               it is answered as a gap, and nothing is learned across the lost steps
    t is the latest again    it gets the same reply, and nothing is learned twice
    t is older               it is refused

Whoever sends a new step takes the loop over. The client that it displaces is refused from then on, and no client is
given the input that was computed for another's state.
"""

from collections import deque

from controller_service.errors import StepOrderError
from controller_service.protocol.refusals import Refusal

_NOBODY = -1  # no step has come since the server started; None is a sender that gives no `client`
ANONYMOUS = -2  # stands for None in compiled code
_DISPLACED_KEPT = 64


class Order:
    """Of the loop with this name, or with None of a `Controller`."""

    def __init__(self, name: str | None) -> None:
        self.repeats = self.takeovers = 0
        self.driver: int | None = _NOBODY
        self._name = name
        self._displaced: deque[int] = deque(maxlen=_DISPLACED_KEPT)

    def is_new(self, t: int, expected: int, client: int | None) -> bool:
        """False for a repeat. Raises for a step that must be refused."""
        if client != self.driver and client in self._displaced:
            cause = f"another client has taken over loop {self._name!r}"
            raise Refusal("displaced", f"{cause}; give each plant a loop name of its own, or connect anew")
        if t >= expected:
            return True
        if t < max(expected - 1, 0):
            if self._name is None:
                cause = f"t: step {t} is past, and the loop expects {expected}"
                raise StepOrderError(f"{cause}; send that, or open it afresh")
            mend = f"send t = {expected}, or close the loop to start again from 0"
            raise Refusal("step_order", f"t: step {t} is older than the latest one, {expected - 1}; {mend}")
        if client is not None and self.driver not in (client, _NOBODY):
            cause = f"t: another client has already sent step {t} of loop {self._name!r}"
            raise Refusal("step_order", f"{cause}; give each plant a loop name of its own")
        self.repeats += 1
        return False

    def hand_to(self, client: int | None) -> None:
        """Call once a new step from another sender than `driver` has been answered."""
        if self.driver != _NOBODY:
            self.takeovers += 1
            if self.driver is not None:
                self._displaced.append(self.driver)
        self.driver = client


class StepCounter:
    """Maps a rig's counter onto its loop's steps.

    Such a rig cannot ask which step is next: it counts from 0 whenever it is started, and its counter may wrap. A new
    count joins the loop after a gap, so that nothing is learned from the jump in the state.
    """

    _BEHIND_IN_A_ROW = 3  # so many rising counters from the past are a new run whose first datagram was lost
    _LONGEST_GAP = 2**32  # one wild counter must not use up the loop's steps

    def __init__(self) -> None:
        self.restarts = 0
        self.offset = 0
        self.expected = -1
        self._behind = 0
        self._last_behind = -1

    def step_for(self, counter: int, expected: int) -> int | None:
        """The loop's step for this counter, or None for a late one. `expected` is the loop's next step."""
        # A restored or reopened loop has not seen this count, so that nothing in it can be late.
        known = expected == self.expected
        step = counter + self.offset if known else counter
        if expected - 1 <= step <= expected + self._LONGEST_GAP:
            return step
        if known and counter > 0 and step < expected:
            self._behind = self._behind + 1 if counter > self._last_behind else 1
            self._last_behind = counter
            if self._behind < self._BEHIND_IN_A_ROW:
                return None
        return expected + 1

    def accept(self, counter: int, step: int) -> None:
        if step - counter not in (self.offset, 0):
            self.restarts += 1
        self.offset, self.expected, self._behind = step - counter, step + 1, 0
