"""One loop on a server, driven a step at a time."""

import math
import secrets
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from time import perf_counter as clock
from types import TracebackType
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller_client.connection import DEFAULT_ENDPOINT, Connection, Message
from controller_client.errors import DeadlineMissed, ServerTimeout, ServiceError
from controller_client.fallback import DynamicFallback, Fallback
from controller_client.plain import plain, plain_config
from controller_client.sockets import KeyFile

Oracle = Callable[[NDArray[np.float64], NDArray[np.float64]], tuple[float, ArrayLike, ArrayLike]]

_VERSION = 1
_FALLBACKS = ("gain", "hold", "raise")


class Client:
    """Opens a loop, or resumes it if it is live with an equal config. For one thread at a time.

    timeout      seconds of silence after which a call raises ServerTimeout; until then it reconnects and resends
    deadline_us  if set, `step` returns within this time, with the fallback's input if the server's is late
    fallback     "gain" (K or the base alone, within the limits), "hold" (the last input) or "raise" (DeadlineMissed)
    max_misses   so many missed deadlines in a row raise ServerTimeout; None for no limit
    oracle       for cost_mode "oracle": (x, u) -> (value, gradient in x, gradient in u)
    server_key, client_key   the server's NAME.key and this client's NAME.key_secret
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        loop: str = "default",
        config: object = None,
        *,
        timeout: float = 10.0,
        deadline_us: float | None = None,
        fallback: Literal["gain", "hold", "raise"] = "gain",
        max_misses: int | None = 100,
        oracle: Oracle | None = None,
        server_key: KeyFile = None,
        client_key: KeyFile = None,
    ) -> None:
        if deadline_us is not None and not 0 < _number(deadline_us) < math.inf:
            raise ServiceError(f"deadline_us: {deadline_us!r} is not a time; give microseconds above 0, or None")
        if fallback not in _FALLBACKS:
            raise ServiceError(f"fallback: there is no {fallback!r}; choose from {', '.join(_FALLBACKS)}")
        if max_misses is not None and not _number(max_misses) >= 1:
            raise ServiceError(f"max_misses: {max_misses!r} is not a count; give 1 or more, or None")
        self.loop = loop
        self.status = "ok"
        self.misses = 0
        self._deadline_s = None if deadline_us is None else deadline_us / 1e6
        self._fallback_kind, self._max_misses, self._oracle = fallback, max_misses, oracle
        self._identity = secrets.randbits(48)
        self._misses_in_a_row = 0
        self._reopens = True
        self._unanswered: Message | None = None  # the step that last timed out
        self._untold: Message = {}  # what the next step must carry because of a miss
        self._opening: Message = {"type": "open", "version": _VERSION, "loop": loop}
        if config is not None:
            self._opening["config"] = plain_config(config)
        self._connection = Connection(endpoint, timeout=timeout, server_key=server_key, client_key=client_key)
        try:
            opened = self._connection.request(self._opening)
            if oracle is not None and opened["cost_mode"] != "oracle":
                raise ServiceError('oracle: needs cost_mode = "oracle"; add that to the config')
        except BaseException:
            self.close()
            raise
        self.t: int = opened["t"]
        self.n_x: int = opened["n_x"]
        self.n_u: int = opened["n_u"]
        self.K = np.array(opened["K"], float)
        self.resumed: bool = opened["resumed"]
        self.warnings: list[str] = opened["warnings"]
        self._last_u: list[float] = opened["u"]
        self._points: list[Message] | None = opened["points"]
        self._cost_mode: str = opened["cost_mode"]
        self._set_fallback(opened)
        self._reference: object = opened.get("reference")

    def step(
        self,
        x: ArrayLike,
        cost: Mapping[str, Any] | Oracle | None = None,
        u_applied: ArrayLike | None = None,
        t: int | None = None,
        *,
        reference: ArrayLike | None = None,
    ) -> NDArray[np.float64]:
        """The input for `x`, the state or the outputs. A later `t` skips samples.

        `cost` and `u_applied` are about the step before. `reference` is the absolute set-point for `x`, from this step
        until another is given.
        """
        deadline = self._deadline_s and clock() + self._deadline_s
        if self._unanswered and t is None:
            self._move_on(x)
        t = self.t if t is None else _whole(t)
        state = x.tolist() if type(x) is np.ndarray else x
        request = {"type": "step", "loop": self.loop, "t": t, "x": state, "client": self._identity}
        if cost is not None or u_applied is not None or self._untold or self._points:
            self._add_previous(request, cost, u_applied)
        if reference is not None:
            request["reference"] = plain(reference)
        if base := self._base:
            base.begin(request, self._last_u, self._reference, u_applied is not None)
        try:
            try:
                if deadline:
                    reply = self._connection._step_by(request, t, deadline, base.prepare if base else None)
                else:
                    reply = self._connection._step(request, t, self.status == "identifying")  # it may wait for a fit
            except ServiceError as error:
                self._untold.pop("cost", None)  # it may be what was refused
                if error.code != "unknown_loop" or not self._reopens:
                    raise
                reply = self._reopen(request, t)
        except ServerTimeout:
            self._unanswered = request | {"x": repr(plain(x))}  # as text, NaN equals itself
            raise
        if reply is None:
            return self._miss(request, t)
        self.t = t + 1
        if reference is not None:
            self._reference = request["reference"]
        self.status = reply["status"]
        self._last_u = u = reply["u"]
        self._points = reply.get("points")
        if base:
            base.answered(t, u)
        if self._untold or self._unanswered:
            self._misses_in_a_row, self._untold, self._unanswered = 0, {}, None
        return np.array(u)

    def restart(self) -> None:
        """The next step begins a new episode, from any state. What was learned stays, and `t` goes on."""
        if self._base:  # the plant begins anew even if the server does not answer
            self._base.restart()
        self._ask("restart")

    def reveal(self, cost: Mapping[str, Any]) -> None:
        """Give the latest step's cost now rather than with the next step, so that the server can learn meanwhile."""
        self._ask("cost", t=self.t - 1, cost=cost)

    def stats(self) -> dict[str, Any]:
        return self._ask("stats")

    def history(self, count: int = 1) -> dict[str, Any]:
        """The recovered disturbances and the latest `count` policies, newest last, with F_t and f_t."""
        history = self._ask("history", count=count)
        return history | {key: np.array(history[key], float) for key in ("noise", "policies")}

    def model(self) -> dict[str, Any] | None:
        """The plant in use, given or identified, as a config's `plant`; None while there is none."""
        plant: dict[str, Any] | None = self._ask("model")["plant"]
        return plant

    def linear_law(self) -> dict[str, Any]:
        """The policy in force and its base, as a discrete controller on e = reference - y: `A`, `B`, `C`, `D`, the
        constant `offset` that it adds to u, and `dt`. It can be another loop's `base`.
        """
        law: dict[str, Any] = self._ask("linear_law")["law"]
        return law

    def margins(self) -> dict[str, Any] | None:
        """The peak sensitivity and the disk, gain, phase and delay margins of that law, at the model's input.

        None while there is no model.
        """
        margins: dict[str, Any] | None = self._ask("margins")["margins"]
        return margins

    def save_policy(self) -> dict[str, Any]:
        policy: dict[str, Any] = self._ask("save_policy")["policy"]
        return policy

    def load_policy(self, policy: Mapping[str, Any]) -> None:
        self._ask("load_policy", policy=policy)

    def freeze(self, frozen: bool = True) -> None:
        self._ask("freeze", frozen=frozen)

    def reset_policy(self) -> None:
        self._ask("reset_policy")

    def save_state(self) -> bytes:
        state: bytes = self._ask("save_state")["state"]
        return state

    def restore_state(self, state: bytes) -> None:
        """Roll the loop back to a saved state, `t` included."""
        self.t = self._ask("restore_state", state=state)["t"]
        opened = self._connection.request(self._opening)
        self._last_u, self._points, self._reference = opened["u"], opened["points"], opened.get("reference")
        self._misses_in_a_row, self._untold, self._unanswered = 0, {}, None
        self._set_fallback(opened)

    def close_loop(self) -> None:
        """End the loop on the server and free its name. What it has learned is lost."""
        self._reopens = False
        try:
            self._ask("close")
        except ServiceError as error:
            if error.code != "unknown_loop":  # as it is when the first reply was lost
                raise

    def close(self) -> None:
        """Disconnect. The loop lives on, to be resumed."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()

    def _set_fallback(self, opened: Message) -> None:
        is_needed = self._deadline_s and self._fallback_kind == "gain" and opened["fallback"].get("base")
        self._fallback, self._base = Fallback(opened), DynamicFallback(opened) if is_needed else None

    def _ask(self, kind: str, **fields: object) -> Message:
        reply = self._connection.request({"type": kind, "loop": self.loop, **fields})
        del reply["type"]
        return reply

    def _move_on(self, x: ArrayLike) -> None:
        """The server may yet have answered the step that timed out, and would repeat that input for any x."""
        if (lost := self._unanswered) and lost["x"] != repr(plain(x)):
            self.t, self._points, self._reference = lost["t"] + 1, None, lost.get("reference", self._reference)
            self._untold = {key: lost[key] for key in ("cost", "reference") if key in lost}  # it may never have arrived
            self._untold["u_applied"] = lost.get("u_applied", self._last_u)

    def _add_previous(self, request: Message, cost: Mapping[str, Any] | Oracle | None, u_applied: object) -> None:
        request.update(self._untold)
        if u_applied is not None:
            request["u_applied"] = plain(u_applied)
        if callable(cost):
            if self._cost_mode != "oracle":
                raise ServiceError('cost: a function needs cost_mode = "oracle" in the config; or give a mapping')
            self._oracle = cost
        elif cost is not None:
            request["cost"] = plain(cost)
        if self._points and request["t"] == self.t:
            request["evaluations"] = [self._evaluate(point) for point in self._points]

    def _evaluate(self, point: Message) -> Message:
        if self._oracle is None:
            raise ServiceError('cost_mode "oracle" needs a function; give Client(oracle=...) or step(cost=...)')
        result = self._oracle(np.array(point["x"]), np.array(point["u"]))
        if not isinstance(result, tuple | list) or len(result) != 3:
            raise ServiceError("oracle: it must return three things: the value, the gradient in x and that in u")
        return dict(zip(("value", "grad_x", "grad_u"), plain(result), strict=True))

    def _reopen(self, request: Message, t: int) -> Message | None:
        """A plant must stay under control even when the server has lost its loop."""
        lost = f"the server no longer has loop {self.loop!r}, so it starts anew; `serve --state-dir` keeps loops"
        warnings.warn(lost, RuntimeWarning, stacklevel=3)
        if self._deadline_s:
            self._connection._post(self._opening)
            return None
        self._connection.request(self._opening)
        fresh = {key: value for key, value in request.items() if key != "evaluations"}
        if self._reference is not None:
            fresh.setdefault("reference", self._reference)
        return self._connection._step({"u_applied": self._last_u} | fresh if t else fresh, t)

    def _miss(self, request: Message, t: int) -> NDArray[np.float64]:
        last, reference = request.get("u_applied", self._last_u), request.get("reference", self._reference)
        if self._base:
            u = self._base.missed(t)
        elif self._fallback_kind == "gain":
            u = self._fallback.gain(plain(request["x"]), last, reference)
        else:
            u = self._fallback.hold(last)
        # The step may never have arrived, so its cost and the reference go again: the last ones hold.
        self._untold = {"u_applied": u} | ({"cost": request["cost"]} if "cost" in request else {})
        if reference is not None:
            self._untold["reference"] = self._reference = reference
        self.t, self.status, self._last_u, self._points = t + 1, "missed", u, None
        self.misses += 1
        self._misses_in_a_row += 1
        if self._max_misses is not None and self._misses_in_a_row >= self._max_misses:
            cause = f"{self._misses_in_a_row} steps in a row got no reply from {self._connection.endpoint} in time"
            raise ServerTimeout(f"{cause}; check that the server is running, or raise deadline_us")
        if self._fallback_kind == "raise":
            raise DeadlineMissed(f"step {t} got no reply within its deadline")
        return np.array(u)


def _whole(t: Any) -> int:
    try:
        if not isinstance(t, bool) and t == int(t):
            return int(t)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ServiceError(f"t: {t!r} is not a whole number; give the count of steps, not the time")


def _number(value: object) -> float:
    """NaN for anything else, which fails every comparison."""
    return float(value) if isinstance(value, Real) else math.nan
