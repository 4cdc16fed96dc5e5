"""One loop as the wire sees it: its name, who drives it, and its reply to each request."""

import hashlib
import struct
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any

from controller_service.control import snapshots
from controller_service.control.config import LoopConfig
from controller_service.control.loop import Loop
from controller_service.errors import InputError
from controller_service.protocol import limits, requests
from controller_service.protocol.codec import encode
from controller_service.protocol.refusals import Refusal

Reply = dict[str, Any]

_NOBODY = -1  # no step has come since the server started; None is a sender that gives no `client`
_DISPLACED_KEPT = 64


def fingerprint(config: LoopConfig) -> bytes:
    """Equal for equal configs, however they were spelt."""
    return hashlib.sha256(encode(config.plain())).digest()


class NamedLoop:
    """Lock-step, and keeps no record. The service overrides `respond`, `changed` and `statistics`."""

    def __init__(self, name: str, loop: Loop, config_fingerprint: bytes) -> None:
        self.name = name
        self.loop = loop
        self.fingerprint = config_fingerprint
        self.warnings = list(loop.design.warnings)
        self.write_state = partial(struct.Struct(f"{loop.n_x}d").pack_into, loop.x.data, 0)
        self.refused = 0
        self.responds_slowly = False  # so that its steps must leave the thread that answers
        self._repeats = self._takeovers = 0
        self.asks_for_gradients = loop.design.config.cost_mode == "oracle"
        self._driver: int | None = _NOBODY
        self._displaced: deque[int] = deque(maxlen=_DISPLACED_KEPT)

    def step(
        self, t: int, u_applied: Sequence[float] | None, client: int | None, cost: Any = None, evaluations: Any = None
    ) -> Reply:
        """The reply to the state that is in the loop's buffer."""
        return self.control(t, self.take_step(t, u_applied, client, cost, evaluations))

    def control(self, t: int, status: str) -> Reply:
        reply = {"type": "control", "t": t, "u": self.loop.u.tolist(), "status": status}
        if self.asks_for_gradients:
            reply["points"] = self.loop.points()
        return reply

    def take_step(
        self, t: int, u_applied: Sequence[float] | None, client: int | None, cost: Any = None, evaluations: Any = None
    ) -> str:
        is_new = t >= self.loop.t
        if not is_new or client != self._driver:
            self._check_turn(t, client)
        status = self.respond(t, cost, u_applied, evaluations)
        if not is_new:
            self._repeats += 1
        elif client != self._driver:
            self._hand_to(client)
        return status

    def respond(self, t: int, cost: Any, u_applied: Sequence[float] | None, evaluations: Any) -> str:
        return self.loop.respond(t, cost, u_applied, evaluations)

    def changed(self, kind: str, *values: object) -> None:
        """Told of each change to the loop that is not a step."""

    def statistics(self) -> dict[str, Any]:
        loop = self.loop
        figures = loop.statistics()
        return figures | {
            "loop": self.name,
            "t": loop.t,
            "n_x": loop.n_x,
            "n_u": loop.n_u,
            "status": loop.status,
            "budget_us": loop.design.config.budget_us,
            "memory_bytes": loop.design.memory_bytes,
            "repeats": self._repeats,
            "refused": self.refused,
            "takeovers": self._takeovers,
            "warnings": list(dict.fromkeys([*self.warnings, *figures["warnings"]])),
        }

    def opened(self, resumed: bool) -> Reply:
        loop, design = self.loop, self.loop.design
        law = loop.fallback_law()
        return {
            "type": "opened",
            "loop": self.name,
            "t": loop.t,
            "n_x": loop.n_x,
            "n_u": loop.n_u,
            "K": design.K,
            "resumed": resumed,
            "cost_mode": design.config.cost_mode,
            "budget_us": design.config.budget_us,
            "u": loop.u.copy() if loop.t else design.u_op,
            "points": loop.points() if self.asks_for_gradients and loop.t else None,
            "fallback": {
                "gain": law["gain"],
                "offset": law["offset"],
                "u_min": design.u_min,
                "u_max": design.u_max,
                "du_max": design.du_max,
            },
            "warnings": self.warnings,
        }

    def answer(self, request: requests.LoopRequest) -> Reply:
        loop = self.loop
        match request:
            case requests.Step():
                _check_length("x", request.x, loop.n_x, "state")
                if request.u_applied is not None:
                    _check_length("u_applied", request.u_applied, loop.n_u, "input")
                self.write_state(*request.x)
                return self.step(request.t, request.u_applied, request.client, request.cost, request.evaluations)
            case requests.RevealCost():
                loop.reveal(request.t, request.cost)
                self.changed("reveal", request.t, request.cost)
                return {"type": "ack", "t": request.t}
            case requests.Stats():
                return {"type": "stats", **self.statistics()}
            case requests.History():
                return {"type": "history", **self._history(request.count)}
            case requests.SavePolicy():
                policy = loop.export_policy()
                self.changed("prepare")  # which exporting does first
                return {"type": "policy", "policy": policy}
            case requests.SaveState():
                return {"type": "state", "t": loop.t, "state": self._saved_state()}
            case requests.LoadPolicy():
                loop.load_policy(request.policy)
                self.changed("load_policy", request.policy)
            case requests.Freeze():
                loop.freeze(request.frozen)
                self.changed("freeze", request.frozen)
            case requests.ResetPolicy():
                loop.reset_policy()
                self.changed("reset_policy")
            case requests.RestoreState():
                loop.restore(snapshots.unpack(request.state))
                self.changed("restore", request.state)
            case _:
                raise TypeError(f"{type(request).__name__} is not for one loop to answer")
        return {"type": "ack", "t": loop.t}

    def _check_turn(self, t: int, client: int | None) -> None:
        expected = self.loop.t
        if client in self._displaced:
            cause = f"another client has taken over loop {self.name!r}"
            raise Refusal("displaced", f"{cause}; give each plant a loop name of its own, or connect anew")
        if t < expected - 1:
            mend = f"send t = {expected}, or close the loop to start again from 0"
            raise Refusal("step_order", f"t: step {t} is older than the latest one, {expected - 1}; {mend}")
        if t < expected and client is not None and self._driver not in (client, _NOBODY):
            cause = f"t: another client has already sent step {t} of loop {self.name!r}"
            raise Refusal("step_order", f"{cause}; give each plant a loop name of its own")

    def _hand_to(self, client: int | None) -> None:
        if self._driver != _NOBODY:
            self._takeovers += 1
            if self._driver is not None:
                self._displaced.append(self._driver)
        self._driver = client

    def _history(self, count: int) -> dict[str, Any]:
        most = max(1, limits.MESSAGE_VALUES // max(1, self.loop.policy_matrix().size))
        return self.loop.history(min(count, most))

    def _saved_state(self) -> bytes:
        state = snapshots.pack(self.loop.snapshot())
        if len(state) > limits.MESSAGE_BYTES - 1024:  # it must fit in `restore_state`, beside the name
            cause = f"the state has {len(state)} bytes, too many to send back in one message"
            raise Refusal("limit", f"{cause}; use a smaller learner, or a Controller in your own process")
        return state


def _check_length(field: str, values: Sequence[float], expected: int, what: str) -> None:
    if len(values) != expected:
        raise InputError(f"{field}: got {len(values)} numbers; send {expected}, one for each {what} of this loop")
