"""One plant's controller, as the server and `Controller` drive it.

`respond` is all that a reply waits for. `prepare` does the rest, whenever there is time; a `respond` that comes first
does it then, so the inputs never depend on when it ran. To learn on another thread, call `respond(wait=False)` and
`advance`, and pass the work through `hand_over`, `learn` and `adopt`.
"""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import machine_code
from controller_service.control import oracle, snapshots
from controller_service.control import policy as kernels
from controller_service.control.config import parse_config
from controller_service.control.costs.form import Cost
from controller_service.control.costs.schedule import Parsed, Schedule
from controller_service.control.design import Design
from controller_service.control.hindcast import recent_past
from controller_service.control.history import History
from controller_service.control.learners.interface import Learner, Plan
from controller_service.control.policy import NOT_FINITE, Policy
from controller_service.control.samples import Samples
from controller_service.control.snapshots import Snapshot
from controller_service.control.training import GIVEN, MISSING, WHOLE_STEP, Training, train
from controller_service.control.validation import Model, Vector, as_matrix, validate
from controller_service.errors import InputError, StepOrderError

_STATUSES = ("ok", "fallback", "overflow")
_COUNTERS = ("t", "status", "_advanced", "_ready", "_revealed", "_latest", "_stop", "_in_time_from", "_counts")


class _Applied(Model):
    u_applied: Vector


class Loop:
    def __init__(self, design: Design) -> None:
        self.design, self.n_x, self.n_u = design, design.n_x, design.n_u
        config, plan, plant = design.config, design.plan, design.plant()
        self._mode = config.cost_mode
        self._costs = Schedule(config.cost, plant.steady_response())
        self._batch = tuple(self._costs.changes)
        self._samples = Samples.empty(design.backlog, self.n_x, *plant.B.shape)
        history = History.empty(design.history_depth, self.n_u, design.feature_count)
        self._policy = policy = Policy.at_rest(plant, plan, history, self._samples)
        policy.offset[:] = self._costs.latest.cost.offset
        self._training, self._learner = Training.of(policy, plan), config.learner.build(plant, plan)
        self._respond = machine_code(kernels.respond, policy, 0)
        self._advance = machine_code(kernels.advance, policy, False)
        self._adopt = machine_code(kernels.adopt, policy, 0)
        self._correct = machine_code(kernels.correct, policy)
        self._train = machine_code(train, self._training, self._learner, self._costs.latest.cost, 0, 0, 0, False)
        self.x, self.u, self.w = policy.x, policy.u, policy.w
        self.t, self.status = 0, "ok"
        self._advanced = self._ready = True
        self._revealed = True  # whether the latest step's cost is known
        self._latest = self._stop = self._in_time_from = 0  # sample numbers
        self._counts = {"gaps": 0, "lost_steps": 0, "stale_steps": 0}

    def respond(
        self, t: int, cost: Any = None, u_applied: Any = None, evaluations: Any = None, wait: bool = True
    ) -> str:
        """Answer the state in `x` with `u`, and return the status. An error leaves the loop as it was."""
        lost = t - self.t
        if lost < 0:
            if lost == -1 and self.t:
                return self.status
            raise StepOrderError(f"t: step {t} is past, and the loop expects {self.t}; send that, or open it afresh")
        if lost or not self._ready or cost is not None or u_applied is not None or evaluations is not None:
            self._take_reports(lost, cost, u_applied, evaluations, wait)
        code = self._respond(self._policy, lost)
        if code == NOT_FINITE:
            raise self._not_finite()
        status = _STATUSES[code]
        if lost:
            status = "gap"
            self._counts["gaps"] += 1
            self._counts["lost_steps"] = min(self._counts["lost_steps"] + lost, 2**62)
        elif not (self._ready or code) and self.design.plan.probes:
            status = "stale"
            self._counts["stale_steps"] += 1
        self.t, self.status = t + 1, status
        self._advanced = self._ready = False
        self._revealed = self._mode == "fixed"
        return status

    def _take_reports(self, lost: int, cost: Any, u_applied: Any, evaluations: Any, wait: bool) -> None:
        if not np.isfinite(self.x).all():
            raise self._not_finite()
        if lost + self.t > 2**62:
            raise InputError("t: is beyond 2^62; count steps from 0")
        parsed = None if cost is None else self._parse_cost(cost, repeats=not lost and self.t > 0)
        if u_applied is not None:
            entries = validate(_Applied, {"u_applied": u_applied}).u_applied
            u_applied = as_matrix(entries, 1, self.n_u, "u_applied", "an entry for each input")[0]
        if evaluations is not None:
            if self._mode != "oracle" or not self.t:
                raise InputError('evaluations: answer the points of a reply; they need cost_mode = "oracle"')
            self.prepare()
            # After a gap they may be about points that this loop never saw answered.
            evaluations = None if lost else oracle.checked(self._training, evaluations)
        self.advance()
        if parsed is not None:
            self._hold(self._samples.written if lost else self._latest, parsed)
        if self._mode == "oracle":
            self._training.source = MISSING if evaluations is None else GIVEN
            if evaluations is not None:
                self._training.values[:], self._training.gradients[:] = evaluations
        self._revealed = True
        if wait:
            self.prepare()
        if u_applied is not None:
            self._policy.applied[:] = u_applied
            self._correct(self._policy)

    def _not_finite(self) -> InputError:
        index = int(np.argmin(np.isfinite(self.x)))
        return InputError(f"x: entry [{index}] is {self.x[index]}; send finite numbers, or skip the step")

    def amend(self, u: Array) -> None:
        """Straight after `respond`: the reply that was really sent is u, as when a journal from elsewhere is rerun."""
        self.u[:] = u

    def reveal(self, t: int, cost: Any) -> None:
        """Take c_t, between steps t and t + 1."""
        if t != self.t - 1 or not self.t:
            latest = f"the latest is {self.t - 1}" if self.t else "none has been"
            raise StepOrderError(f"t: a cost is for the latest step answered, and {latest}; send it after its step")
        parsed = self._parse_cost(cost, repeats=True)
        self.advance()
        self._hold(self._latest, parsed)
        self._revealed = True

    def _parse_cost(self, raw: Any, repeats: bool) -> Parsed:
        if self._mode != "streamed":
            raise InputError(f'cost: this loop\'s cost_mode is "{self._mode}"; open it with "streamed" to send costs')
        if repeats and self._revealed and raw != self._costs.latest.raw:
            raise InputError(f"cost: step {self.t - 1} already has another cost; send each step's cost once")
        return self._costs.parse(raw)

    def _hold(self, sample: int, parsed: Parsed) -> None:
        self._costs.hold_from(sample, parsed)
        self._policy.offset[:] = parsed.cost.offset

    def prepare(self) -> None:
        """Do all that can be done before the next state arrives."""
        if self._ready:
            return
        changes = self._costs.changes
        if self._revealed and not self._advanced and len(changes) == 1:
            self._latest = self._train(self._training, self._learner, changes[0][1].cost, WHOLE_STEP, 0, 0, True)
            self._advanced = self._ready = True
            return
        self.advance()
        written = self._samples.written
        stop = written if self._revealed else self._latest
        self._learn(tuple(changes), stop, 0, written - stop, self._revealed)
        self._costs.release(stop)
        if self._revealed:
            self._adopt(self._policy, stop)
            self._ready = True

    def advance(self) -> None:
        """Record the step just answered, without learning from it."""
        if not self._advanced:
            self._latest = self._samples.written
            self._advance(self._policy, False)
            self._advanced = True

    def hand_over(self, limit: int) -> int:
        """Give the learner the samples that wait, to learn in full from the newest `limit`. Returns their number."""
        self.advance()
        self._stop = self._samples.written if self._revealed else self._latest
        self._in_time_from, self._batch = self._stop - limit, tuple(self._costs.changes)
        return self._stop - self._samples.released

    def learn(self) -> None:
        """Work through what was handed over. This alone may run beside `respond`, `advance`, `reveal` and reads."""
        self._learn(self._batch, self._stop, self._in_time_from, 0, True)

    def _learn(self, changes: tuple[tuple[int, Parsed], ...], stop: int, in_time: int, ahead: int, last: bool) -> None:
        ends = [start for start, _ in changes[1:] if start < stop + ahead]
        for end, (_, parsed) in zip(ends, changes, strict=False):
            self._train(self._training, self._learner, parsed.cost, end, in_time, 0, False)
        self._train(self._training, self._learner, changes[len(ends)][1].cost, stop, in_time, ahead, last)

    def adopt(self) -> None:
        """Put in force what `learn` has found."""
        self.advance()
        self._adopt(self._policy, done := self._training.done)
        self._costs.release(done)
        self._ready = self._revealed and done == self._samples.written

    def points(self) -> list[dict[str, list[float]]]:
        """Where an oracle is to evaluate the latest step's cost."""
        self.prepare()
        return oracle.points(self._training)

    def fallback_law(self) -> dict[str, Any]:
        """K alone as u = offset - gain x, in absolute terms, and the limits; None where there is none."""
        plant, gain = self._policy.plant, self._policy.plant.K[:, : self.n_x]
        # Inputs on their way are taken to equal the one being chosen.
        own = np.eye(self.n_u) + plant.K[:, self.n_x :].reshape(self.n_u, -1, self.n_u).sum(axis=1)
        gain, offset = (np.linalg.lstsq(own, side, rcond=None)[0] for side in (gain, self._policy.offset))
        law = {"gain": gain.tolist(), "offset": (plant.u_op + offset + gain @ plant.x_op).tolist()}
        for name in ("u_min", "u_max", "du_max"):
            law[name] = [bound if np.isfinite(bound) else None for bound in getattr(plant, name).tolist()]
        return law

    def statistics(self) -> dict[str, Any]:
        training = self._training
        return {
            "steps": self._policy.steps + (not self._advanced),
            **self._counts,
            "learned_steps": training.done - training.skipped,
            "skipped_steps": training.skipped + self._samples.dropped,
            "fallbacks": training.guard.fallbacks,
            **training.ledger.summary(),
            "trust": training.share * self._learner.trust(),
            **self._policy.diagnostics.summary(),
            "frozen": bool(training.frozen),
            "learner": self.design.config.learner.kind,
            "warnings": [*self.design.warnings, *training.mismatch.warnings(self.design.config.plant.input_names)],
        }

    def history(self, count: int | None = None) -> dict[str, Any]:
        self.advance()
        cost = None if self._mode == "oracle" else self._costs.latest.cost
        with np.errstate(all="ignore"):
            return {"t": self.t - 1, **recent_past(self._policy, cost, count)}

    def policy_matrix(self) -> Array:
        return self._policy.history.in_force().copy()

    def export_policy(self) -> dict[str, Any]:
        self.prepare()
        return snapshots.exported_policy(self.design, self.policy_matrix())

    def load_policy(self, raw: Any) -> None:
        self._restart(snapshots.imported_policy(self.design, raw))

    def reset_policy(self) -> None:
        self.prepare()
        self._policy.features.forget()
        self._policy.w_doubt.peak[:] = self._policy.action_doubt.peak[:] = 0.0
        self._restart(np.zeros_like(self._learner.M))

    def _restart(self, M: Array) -> None:
        self.prepare()
        training = self._training
        self._learner.restart(M)
        training.guard.stand_down()
        training.wanted = 0
        self._train(training, self._learner, self._costs.latest.cost, training.done, 0, 0, True)
        self._adopt(self._policy, training.done)

    def freeze(self, frozen: bool = True) -> None:
        self.prepare()
        self._training.frozen = int(frozen)
        self._training.wanted &= not frozen

    def compiled_parts(self) -> tuple[Policy, Training, Learner, Cost]:
        return self._policy, self._training, self._learner, self._costs.latest.cost

    def _fields(self) -> Snapshot:
        parts = {"policy": self._policy, "training": self._training, "learner": self._learner}
        return {name: view for prefix, part in parts.items() for name, view in part.saved_fields(prefix)}

    def snapshot(self) -> Snapshot:
        return {
            "version": np.array([snapshots.VERSION]),
            "config": np.frombuffer(self.design.fingerprint, "<i8").copy(),
            "loop": snapshots.as_words({name.lstrip("_"): getattr(self, name) for name in _COUNTERS}),
            "costs": snapshots.as_words([(start, parsed.raw) for start, parsed in self._costs.changes]),
            **{name: view.copy() for name, view in self._fields().items()},
            **snapshots.history_fields(self._policy.history),
        }

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot of a loop with the same config. One that does not fit changes nothing."""
        fields = self._fields()
        snapshots.check_fit(snapshot, fields, self.design, self._policy.history)
        try:
            saved, costs = snapshots.from_words(snapshot["loop"]), snapshots.from_words(snapshot["costs"])
            counters = {name: type(getattr(self, name))(saved[name.lstrip("_")]) for name in _COUNTERS}
            changes = [
                (int(start), self._costs.configured if raw is None else self._costs.parse(raw)) for start, raw in costs
            ]
            written = snapshot["policy.samples.written"][0]
            if not changes or counters["_counts"].keys() != self._counts.keys():
                raise ValueError
            if not 0 <= counters["_stop"] <= written or not written - 1 <= counters["_latest"] <= written:
                raise ValueError
        except Exception:  # msgpack's failures share no narrower class
            raise InputError(snapshots.DAMAGED) from None
        for name, view in fields.items():
            view[...] = snapshot[name]
        snapshots.restore_history(self._policy.history, snapshot)
        vars(self).update(counters)
        self._costs.changes, self._batch = changes, tuple(changes)


def warm_kernels() -> None:
    """Compile every kernel, or load it from disk."""
    one, plant = np.ones((1, 1)), {"A": 0, "B": 1}
    numbers = dict.fromkeys(("P", "curvature", "whitener", "echo"), one) | {"W": np.eye(2), "gains": one[0]}
    numbers["margin"] = np.array(1.0)
    constants = dict.fromkeys(("radius", "gamma", "rate", "falling"), np.array(0.5))
    for learner, plan in (
        ({"kind": "none"}, Plan()),
        ({"kind": "paper", "horizon": 3}, Plan(lags=1, probes=1, numbers=constants)),
        ({"kind": "auto"}, Plan(lags=1, poles=0 * one[0], probes=1, numbers=numbers)),
    ):
        loop = Loop(Design(parse_config({"plant": plant, "learner": learner}), 0 * one, one, 0 * one, plan, ()))
    loop._costs.latest.cost.values(one, one)
