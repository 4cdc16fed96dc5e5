"""One loop as the wire sees it: its name, and its reply to each request. There is no I/O here."""

from collections.abc import Sequence
from typing import Any

from controller_service.control.loop import Loop
from controller_service.errors import InputError
from controller_service.formats import state
from controller_service.formats.policy import read_policy, stored_policy
from controller_service.protocol import limits, requests
from controller_service.protocol.order import Order
from controller_service.protocol.refusals import Refusal

Reply = dict[str, Any]


class Session:
    """Lock-step, and keeps no record. The service overrides `respond`, `changed` and `statistics`."""

    def __init__(self, name: str, loop: Loop, fingerprint: bytes) -> None:
        self.name, self.loop, self.fingerprint = name, loop, fingerprint
        self.warnings = list(loop.design.warnings)
        self.refused = 0
        self.is_new = False  # whether the latest step was not a repeat
        self.asks_for_gradients = loop.design.config.cost_mode == "oracle"
        self.order = Order(name)
        self.restored_at = 0  # no sender is known to have sent the steps before this

    def step(
        self, t: int, client: int | None, u_applied: Any, reference: Any, cost: Any = None, evaluations: Any = None
    ) -> str:
        """Answer the state in the loop's `x` with its `u`, and return the status."""
        self.is_new = self.order.is_new(t, self.loop.t, client)
        if not self.is_new:
            self.loop.check_state()
            return self.status()
        status = self.respond(t, cost, u_applied, evaluations, reference)
        if client != self.order.driver:
            self.order.hand_to(client)
        return status

    def respond(self, t: int, cost: Any, u_applied: Any, evaluations: Any, reference: Any) -> str:
        return self.loop.respond(t, cost, u_applied, evaluations, True, reference)

    def status(self) -> str:
        return self.loop.status

    def changed(self, kind: str, *values: object) -> None:
        """Told of each change to the loop that is not a step."""

    def control(self, t: int, status: str) -> Reply:
        reply = {"type": "control", "t": t, "u": self.loop.u.tolist(), "status": status}
        return reply | {"points": self.loop.points()} if self.asks_for_gradients else reply

    def statistics(self) -> dict[str, Any]:
        loop = self.loop
        figures = loop.statistics()
        return figures | {
            "loop": self.name,
            "t": loop.t,
            "n_x": loop.n_x,
            "n_u": loop.n_u,
            "status": self.status(),
            "budget_us": loop.design.config.budget_us,
            "memory_bytes": loop.design.memory_bytes,
            "repeats": self.order.repeats,
            "refused": self.refused,
            "takeovers": self.order.takeovers,
            "warnings": list(dict.fromkeys([*self.warnings, *figures["warnings"]])),
        }

    def opened(self, resumed: bool) -> Reply:
        loop, design = self.loop, self.loop.design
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
            "reference": loop.reference(),
            "missing": design.config.plant.missing,
            "fallback": loop.fallback_law(),
            "warnings": self.warnings,
        }

    def answer(self, request: requests.LoopRequest) -> Reply:
        loop = self.loop
        match request:
            case requests.Step():
                _check_length("x", request.x, loop.n_x, "state")
                if request.u_applied is not None:
                    _check_length("u_applied", request.u_applied, loop.n_u, "input")
                loop.x[:] = request.x
                reports = (request.u_applied, request.reference, request.cost, request.evaluations)
                status = self.step(request.t, request.client, *reports)
                return self.control(request.t, status)
            case requests.RevealCost():
                loop.reveal(request.t, request.cost)
                self.changed("reveal", request.t, request.cost)
                return {"type": "ack", "t": request.t}
            case requests.Restart():
                loop.restart()
                self.changed("restart")
            case requests.Stats():
                return {"type": "stats", **self.statistics()}
            case requests.History():
                return {"type": "history", **loop.history(self.most_policies(request))}
            case requests.GetModel():
                return {"type": "model", "plant": loop.model()}
            case requests.GetLinearLaw():
                return {"type": "linear_law", "law": self._linear_law()}
            case requests.GetMargins():
                return {"type": "margins", "margins": loop.margins()}
            case requests.SavePolicy():
                loop.prepare()
                self.changed("prepare")
                return {"type": "policy", "policy": stored_policy(loop.working, loop.policy_matrix())}
            case requests.SaveState():
                return {"type": "state", "t": loop.t, "state": self._saved_state()}
            case requests.LoadPolicy():
                loop.load_policy(read_policy(loop.working, request.policy))
                self.changed("load_policy", request.policy)
            case requests.Freeze():
                loop.freeze(request.frozen)
                self.changed("freeze", request.frozen)
            case requests.ResetPolicy():
                loop.reset_policy()
                self.changed("reset_policy")
            case requests.RestoreState():
                state.restore(loop, state.unpack(request.state))
                self.restored_at = loop.t
                self.changed("restore", request.state)
            case _:
                raise TypeError(f"{type(request).__name__} is not for one loop to answer")
        return {"type": "ack", "t": loop.t}

    def most_policies(self, request: requests.History) -> int:
        return min(request.count, max(1, limits.MESSAGE_VALUES // max(1, self.loop.step.law.history.in_force().size)))

    def _linear_law(self) -> Reply:
        loop = self.loop
        if (order := loop.policy_matrix().shape[1] + 2 * len(loop.step.plant.A)) ** 2 > limits.MESSAGE_VALUES:
            cause = f"the law has up to {order} states, too many to send back in one message"
            raise Refusal("limit", f"{cause}; load the saved policy into a Controller in your own process")
        return loop.linear_law()

    def _saved_state(self) -> bytes:
        saved = state.pack(state.take_snapshot(self.loop))
        if len(saved) > limits.MESSAGE_BYTES - 1024:  # it must fit in `restore_state`, beside the name
            cause = f"the state has {len(saved)} bytes, too many to send back in one message"
            raise Refusal("limit", f"{cause}; use a smaller learner, or a Controller in your own process")
        return saved


def _check_length(field: str, values: Sequence[float], expected: int, what: str) -> None:
    if len(values) != expected:
        raise InputError(f"{field}: got {len(values)} numbers; send {expected}, one for each {what} of this loop")
