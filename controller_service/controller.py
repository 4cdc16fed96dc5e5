"""The controller in process, with no sockets."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controller_client.errors import ServiceError
from controller_client.plain import plain, plain_config
from controller_service.compiled.arrays import Array
from controller_service.control.config import parse_config
from controller_service.control.design import Design, design
from controller_service.control.identification.identifier import Identifier, Job
from controller_service.control.identification.redesign import Outcome, judge
from controller_service.control.loop import Loop
from controller_service.control.validation import as_signal
from controller_service.errors import InputError
from controller_service.formats import state as states
from controller_service.formats.policy import read_policy, stored_policy
from controller_service.protocol.order import Order

Oracle = Callable[[Array, Array], tuple[float, ArrayLike, ArrayLike]]


class Controller:
    """Controls the plant of a loop config: `u = Controller(config).step(x)`.

    With `cost_mode = "oracle"`, `oracle(x, u)` returns the cost's value and its gradients in x and in u.
    Bad input raises `InputError`, and leaves the controller as it was.
    """

    def __init__(self, config: Any, *, oracle: Oracle | None = None) -> None:
        try:
            parsed = parse_config(plain_config(config))
        except ServiceError as error:
            raise InputError(str(error)) from None
        self._by_oracle, self._oracle = parsed.cost_mode == "oracle", oracle
        if oracle is not None and not self._by_oracle:
            raise InputError('oracle: needs cost_mode = "oracle"; add that to the config')
        self._loop = Loop(design(parsed))
        self._x, self._order = self._loop.x.data, Order(None)
        self._fit: tuple[Job, Future[tuple[Outcome, Design | None]]] | None = None
        self._is_fit_current = False

    def step(
        self,
        x: ArrayLike,
        *,
        cost: Any = None,
        u_applied: ArrayLike | None = None,
        t: int | None = None,
        reference: ArrayLike | None = None,
    ) -> Array:
        """The input for state x.

        `cost` and `u_applied` are about the previous step: its cost (a config, or an oracle), which holds until the
        next one, and the input that the plant really took. `t` numbers the step, for plants that may skip or repeat
        one. `reference` is the absolute set-point for x, from this step until another is given.
        """
        loop = self._loop
        try:
            self._x[:] = x  # type: ignore[assignment]  # takes only float64 of the right shape
        except (TypeError, ValueError, BufferError, NotImplementedError):
            loop.x[...] = as_signal(x, loop.n_x, "x")
        if cost is None and u_applied is None and t is None and not self._by_oracle:
            loop.respond(loop.t, None, None, None, True, reference)
        else:
            self._respond_with_reports(loop.t if t is None else plain(t), cost, plain(u_applied), reference)
        loop.prepare()
        if loop.identifier is not None:
            self._identify(loop.identifier)
        return loop.u.copy()

    def _identify(self, identifier: Identifier) -> None:
        """A fit runs on a thread. A step waits for it only if that takes longer than the loop allows."""
        if not identifier.is_fitting:
            self._is_fit_current = False
            return
        if self._fit is None or not self._is_fit_current:
            job = identifier.job()
            # A co-simulation may roll back at every step, which must not start the same fit again.
            if self._fit is None or not np.array_equal(job.rows, self._fit[0].rows):
                thread = ThreadPoolExecutor(1)
                self._fit = job, thread.submit(judge, self._loop.design, *job)
                thread.shutdown(wait=False)
            self._is_fit_current = True
        if identifier.is_due:
            self._loop.take_fit(*self._fit[1].result())

    def _respond_with_reports(self, t: int, cost: Any, u_applied: Any, reference: Any) -> None:
        loop, oracle, evaluations = self._loop, self._oracle, None
        if type(t) is not int:
            raise InputError(f"t: must be a whole number, not {t!r}")
        if callable(cost):
            if not self._by_oracle:
                raise InputError('cost: a callable needs cost_mode = "oracle"; add that to the config')
            oracle, cost = cost, None
        if self._by_oracle and 0 < loop.t == t:
            if oracle is None:
                raise InputError("cost: oracle mode needs a callable; give it as oracle=, or as cost= with a step")
            evaluations = [_ask(oracle, point) for point in loop.points()]
        if self._order.is_new(t, loop.t, None):
            loop.respond(t, plain(cost), u_applied, evaluations, True, reference)
        self._oracle = oracle

    def restart(self) -> None:
        """The next step begins a new episode, from any state. What was learned stays, and `t` goes on."""
        self._loop.restart()

    @property
    def t(self) -> int:
        """The step expected next."""
        return self._loop.t

    @property
    def status(self) -> str:
        """Of the latest step: "ok", or what was the matter, such as "gap" or "stuck"."""
        return self._loop.status

    @property
    def n_x(self) -> int:
        """The length of the x that a step brings: the state, or the outputs."""
        return self._loop.n_x

    @property
    def n_u(self) -> int:
        return self._loop.n_u

    @property
    def K(self) -> Array:
        """The base gain on the model's state, u = -Kx. It is zero if the config has a `base`."""
        return self._loop.design.K.copy()

    def stats(self) -> dict[str, Any]:
        """Counts, the cost beside K alone's, trust in the learned policy, the disturbance's size, and warnings."""
        return self._loop.statistics()

    def history(self, count: int | None = None) -> dict[str, Any]:
        """For the latest step `t`: `noise` up to w_{t-1}, the last `count` `policies` up to M_t, and the surrogate
        costs `F` and `f`.
        """
        if count is not None and count < 0:
            raise InputError("count: must not be negative; leave it out to get all that is kept")
        return self._loop.history(count)

    def model(self) -> dict[str, Any] | None:
        """The plant in use, given or identified, as a config's `plant`; None while there is none."""
        return self._loop.model()

    def linear_law(self) -> dict[str, Any]:
        """The policy in force and its base, as a discrete controller on e = reference - y: `A`, `B`, `C`, `D`, the
        constant `offset` that it adds to u, and `dt`. It can be another loop's `base`.
        """
        return self._loop.linear_law()

    def margins(self) -> dict[str, Any] | None:
        """The peak sensitivity and the disk, gain, phase and delay margins of that law, at the model's input.

        None while there is no model.
        """
        return self._loop.margins()

    def save_policy(self) -> dict[str, Any]:
        """The policy in force, as plain values that JSON can hold."""
        self._loop.prepare()
        return stored_policy(self._loop.working, self._loop.policy_matrix())

    def load_policy(self, policy: dict[str, Any]) -> None:
        """Go on from a saved policy."""
        self._loop.load_policy(read_policy(self._loop.working, plain(policy)))

    def freeze(self, frozen: bool = True) -> None:
        """Stop learning, or start again. The policy stays in force."""
        self._loop.freeze(frozen)

    def reset_policy(self) -> None:
        """Forget what was learned."""
        self._loop.reset_policy()

    def save_state(self) -> bytes:
        """Everything needed to come back to this step, bit for bit."""
        return states.pack(states.take_snapshot(self._loop))

    def restore_state(self, state: bytes) -> None:
        states.restore(self._loop, states.unpack(state))
        self._is_fit_current = False


def _ask(oracle: Oracle, point: dict[str, list[float]]) -> dict[str, Any]:
    answer = plain(oracle(np.array(point["x"]), np.array(point["u"])))
    if not isinstance(answer, list) or len(answer) != 3:
        raise InputError("oracle: must return three things; return (value, gradient in x, gradient in u)")
    return dict(zip(("value", "grad_x", "grad_u"), answer, strict=True))
