"""One plant's controller, as the server and `Controller` drive it.

`respond` is all that a reply waits for. `prepare` does the rest, whenever there is time; a `respond` that comes first
does it then, so the inputs never depend on when it ran. To learn on another thread, call `respond(wait=False)` and
`advance`, and pass the work through `hand_over`, `learn` and `adopt`.
"""

from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import machine_code
from controller_service.control import oracle
from controller_service.control import step as kernels
from controller_service.control.config import parse_config
from controller_service.control.costs.advice import about_streamed, about_x_ref
from controller_service.control.costs.schedule import Parsed, Schedule
from controller_service.control.design import Design, learner_of, steady_response
from controller_service.control.fallback import fallback_law
from controller_service.control.hindcast import Past, copy_past, describe_past
from controller_service.control.identification.handover import carry_over
from controller_service.control.identification.identifier import Identifier
from controller_service.control.identification.redesign import Found, Outcome, redesign
from controller_service.control.learners.interface import Plan
from controller_service.control.linear_law import offset_law
from controller_service.control.reference import Reference
from controller_service.control.step import NOT_FINITE, STATUSES, Step
from controller_service.control.supervisor import findings
from controller_service.control.training import GIVEN, MISSING, WHOLE_STEP, Training, train
from controller_service.control.validation import LARGEST, Model, Vector, as_matrix, as_signal, validate
from controller_service.errors import InputError, StepOrderError


class _Applied(Model):
    u_applied: Vector


class Loop:
    def __init__(self, design: Design) -> None:
        self.design, self.n_x, self.n_u = design, design.n_y, design.n_u  # x is the reading
        self._mode, response = design.config.cost_mode, steady_response(design.config, design.plant(), design.parts)
        self.costs = Schedule(design.config.cost, design.config.parsed_cost, response)
        self.batch = tuple(self.costs.changes)
        step = self._build(design, None)
        self.identifier = Identifier(design, step.exciter) if design.config.identifies else None
        self._respond = machine_code(kernels.respond, step, 0)
        self._advance = machine_code(kernels.advance, step, False)
        self._adopt = machine_code(kernels.adopt, step, 0)
        self._take_applied = machine_code(kernels.take_applied, step, 0, 0)
        self.x, self.u = step.x, step.u
        self.t, self.status = 0, "ok"
        self.advanced = self.ready = True
        self.revealed = True  # whether the latest step's cost is known
        self.latest = self.stop = self.in_time_from = 0  # sample numbers
        self.counts = {"gaps": 0, "lost_steps": 0, "stale_steps": 0}

    def _build(self, design: Design, old: Step | None) -> Step:
        """`working` is the design in use: the one that was opened, or that of a model found since."""
        self.working, plant = design, design.plant()
        self.step = step = Step.at_rest(design, plant, self.costs, old)
        reference = Reference.unset(plant, design.parts, self.costs.configured.cost.curvature(penalties=False))
        self.training = Training.of(step, design.plan, reference, design.config.learner.max_sensitivity)
        self._samples = step.samples
        self.learner = learner_of(design.config).build(plant, design.plan)
        self._train = machine_code(train, self.training, self.learner, self.costs.latest.cost, 0, 0, 0, False)
        return step

    def rebuild(self, found: Found | None, design: Design | None = None) -> None:
        """For that model, or the config's own. The rest of the state is for the caller to fill in."""
        assert self.identifier is not None
        self._build(design or (redesign(self.design, found) if found else self.design), self.step)
        self.identifier.found = found

    def take_fit(self, outcome: Outcome, design: Design | None = None) -> None:
        """Go on from the fit that `identifier` asked for. Without its `design`, that is worked out again."""
        if self.identifier is None or not self.identifier.is_fitting or len(outcome.errors) != self.n_u:
            raise InputError("fit: this loop is not waiting for such a one")
        self.prepare()
        old, had_own_base = self.training, self.working.config.base is not None
        if outcome.model is not None:
            self.rebuild(outcome.model, design)
            carry_over(old, self.training, had_own_base)
            self.latest = self.stop = self._samples.written
        self.identifier.take(outcome, self.training)

    def model(self) -> dict[str, Any] | None:
        """The plant in use, as a config's."""
        if self.identifier is not None:
            return self.identifier.model()
        return None if self.design.config.plant.is_unknown else self.design.config.plant.plain()

    def respond(
        self,
        t: int,
        cost: Any = None,
        u_applied: Any = None,
        evaluations: Any = None,
        wait: bool = True,
        reference: Any = None,
    ) -> str:
        """Answer the state in `x` with `u`, at the next step or a later one. An error leaves the loop as it was."""
        lost = t - self.t
        assert lost >= 0, "`protocol.order` admits the steps"
        if reference is not None:
            reference = self._checked_reference(reference)
        if lost or not self.ready or cost is not None or u_applied is not None or evaluations is not None:
            self._take_reports(lost, cost, u_applied, evaluations, wait)
        if reference is not None:
            self.step.reference.value[:], self.step.reference.given = reference, 1
        code = self._respond(self.step, lost)
        if code == NOT_FINITE:
            self.check_state()
        status = STATUSES[code]
        if lost:
            status = "gap"
            self.counts["gaps"] += 1
            self.counts["lost_steps"] = min(self.counts["lost_steps"] + lost, 2**62)
        elif not (self.ready or code) and self.working.plan.queries:
            status = "stale"
            self.counts["stale_steps"] += 1
        self.t, self.status = t + 1, status
        self.advanced = self.ready = False
        self.revealed = self._mode == "fixed"
        return status

    def _take_reports(self, lost: int, cost: Any, u_applied: Any, evaluations: Any, wait: bool) -> None:
        self.check_state()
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
            evaluations = None if lost else oracle.checked(self.training, evaluations)
        self.advance()
        if parsed is not None:
            self._hold(self._samples.written if lost else self.latest, parsed)
        if self._mode == "oracle":
            self.training.source = MISSING if evaluations is None else GIVEN
            if evaluations is not None:
                self.training.values[:], self.training.gradients[:] = evaluations
        self.revealed = True
        if wait:
            self.prepare()
        if u_applied is not None:
            self.step.applied[:] = u_applied
            self._take_applied(self.step, lost, int(not self.t))

    def check_state(self) -> None:
        is_refused = np.isinf(self.x) if self.step.estimator.predicts else ~np.isfinite(self.x)
        if is_refused.any():
            index = int(is_refused.argmax())
            other = ', or set plant.missing = "predict"' * bool(np.isnan(self.x[index]))
            raise InputError(f"x: entry [{index}] is {self.x[index]}; send finite numbers, or skip the step{other}")

    def _checked_reference(self, raw: Any) -> Array:
        self.check_state()
        reference = as_signal(raw, self.n_x, "reference")
        if not abs(reference).max() <= LARGEST:
            raise InputError("reference: every entry must be a finite number; give a set-point for each entry of x")
        return reference

    def reference(self) -> list[float] | None:
        """The set-point in force, if one was ever given."""
        return self.step.reference.value.tolist() if self.step.reference.given else None

    def restart(self) -> None:
        """The next step begins a new episode."""
        self.advance()
        self.step.estimator.restarting = 1
        self.step.shaper.following[:] = self.step.shaper.response[:] = 0.0
        self.step.supervisor.begin_episode()

    def reveal(self, t: int, cost: Any) -> None:
        """Take c_t, between steps t and t + 1."""
        if t != self.t - 1 or not self.t:
            latest = f"the latest is {self.t - 1}" if self.t else "none has been"
            raise StepOrderError(f"t: a cost is for the latest step answered, and {latest}; send it after its step")
        parsed = self._parse_cost(cost, repeats=True)
        self.advance()
        self._hold(self.latest, parsed)
        self.revealed = True

    def _parse_cost(self, raw: Any, repeats: bool) -> Parsed:
        if self._mode != "streamed":
            raise InputError(f'cost: this loop\'s cost_mode is "{self._mode}"; open it with "streamed" to send costs')
        if repeats and self.revealed and raw != self.costs.latest.raw:
            raise InputError(f"cost: step {self.t - 1} already has another cost; send each step's cost once")
        return self.costs.parse(raw)

    def _hold(self, sample: int, parsed: Parsed) -> None:
        self.costs.hold_from(sample, parsed)
        if not self.step.reference.given:
            self.step.offset[:] = parsed.cost.offset

    def prepare(self) -> None:
        """Do all that can be done before the next state arrives."""
        if self.ready:
            return
        changes = self.costs.changes
        if self.revealed and not self.advanced and len(changes) == 1:
            self.latest = self._train(self.training, self.learner, changes[0][1].cost, WHOLE_STEP, 0, 0, True)
            self.advanced = self.ready = True
            if self.identifier is not None:
                self.identifier.review(self.training)
            return
        self.advance()
        written = self._samples.written
        stop = written if self.revealed else self.latest
        self._learn(tuple(changes), stop, 0, written - stop, self.revealed)
        self.costs.release(stop)
        if self.revealed:
            self._adopt(self.step, stop)
            self.ready = True
            self._review()

    def advance(self) -> None:
        """Record the step just answered, without learning from it."""
        if not self.advanced:
            self.latest = self._samples.written
            self._advance(self.step, False)
            self.advanced = True

    def hand_over(self, limit: int) -> int:
        """Give the learner the samples that wait, to learn in full from the newest `limit`. Returns their number."""
        self.advance()
        self.stop = self._samples.written if self.revealed else self.latest
        self.in_time_from, self.batch = self.stop - limit, tuple(self.costs.changes)
        return self.stop - self._samples.released

    def learn(self) -> None:
        """Work through what was handed over. This alone may run beside `respond`, `advance`, `reveal` and reads."""
        self._learn(self.batch, self.stop, self.in_time_from, 0, True)

    def _learn(self, changes: tuple[tuple[int, Parsed], ...], stop: int, in_time: int, ahead: int, last: bool) -> None:
        ends = [start for start, _ in changes[1:] if start < stop + ahead]
        for end, (_, parsed) in zip(ends, changes, strict=False):
            self._train(self.training, self.learner, parsed.cost, end, in_time, 0, False)
        self._train(self.training, self.learner, changes[len(ends)][1].cost, stop, in_time, ahead, last)

    def adopt(self) -> None:
        """Put in force what `learn` has found."""
        self.advance()
        self._adopt(self.step, done := self.training.done)
        self.costs.release(done)
        self.ready = self.revealed and done == self._samples.written
        self._review()

    def _review(self) -> None:
        if self.identifier is not None:
            self.identifier.review(self.training)

    def points(self) -> list[dict[str, list[float]]]:
        """Where an oracle is to evaluate the latest step's cost."""
        self.prepare()
        return oracle.points(self.training)

    def fallback_law(self) -> dict[str, Any]:
        self.advance()
        return fallback_law(self.step)

    def unapplied(self) -> list[str]:
        """Warnings, while the rig reports that it does not apply the replies."""
        config, misses = self.design.config, self.step.uptake.unapplied(self.step.count - self.advanced)
        is_external = config.base is not None and config.base.kind == "external"
        return findings.unapplied(misses, config.plant.input_names, is_external) if misses else []

    def statistics(self) -> dict[str, Any]:
        training, supervisor, config = self.training, self.step.supervisor, self.design.config
        unapplied = self.unapplied()
        warnings = [*unapplied, *self.design.warnings, *training.mismatch.warnings(config.plant.input_names)]
        warnings += training.dynamics.warnings(config.plant.state_names)
        if (streamed := self.costs.latest.raw) is not None:
            has_outputs = config.plant.n_outputs > 0
            warnings += about_x_ref(streamed, self.step.plant.x_op, has_outputs, config.base is not None)
            warnings += about_streamed(streamed, config.cost, has_outputs)
        warnings += training.audit.warnings()
        warnings += [findings.RECURRING] * (training.troubled and not training.frozen)
        warnings += self.identifier.warnings() if self.identifier else []
        is_applied = not (self.status == "identifying" or supervisor.cause or supervisor.trial.withdrawn)
        return {
            "steps": self.step.count + (not self.advanced),
            **self.counts,
            "learned_steps": training.done - training.skipped,
            "skipped_steps": training.skipped + self._samples.dropped,
            "fallbacks": training.guard.fallbacks,
            **training.baseline.summary(),
            "trust": training.share * self.learner.trust() * is_applied,
            **self.step.diagnostics.summary(),
            "unapplied": bool(unapplied),
            "frozen": bool(training.frozen),
            "learner": config.learner.kind,
            "supervisor": findings.summary(supervisor) | {"rollbacks": training.rollbacks},
            "identification": self.identifier and self.identifier.summary(),
            "warnings": list(dict.fromkeys(warnings + findings.warnings(supervisor, config.plant))),
        }

    def history(self, count: int | None = None) -> dict[str, Any]:
        return self.describe(self.past(count))

    def past(self, count: int | None) -> Past:
        """The quick half of `history`, which alone reads what a step changes."""
        self.advance()
        return copy_past(self.step, self.t - 1, count)

    def describe(self, past: Past) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return describe_past(past, self.step.plant, None if self._mode == "oracle" else self.costs.latest.cost)

    def policy_matrix(self) -> Array:
        return self.step.law.history.in_force().copy()

    def linear_law(self) -> dict[str, Any]:
        """The policy in force and its base, as a config's `base`."""
        step = self.step
        law, offset = offset_law(step.plant, self.working.plan, self.policy_matrix(), step.offset, step.reference)
        matrices = {name: matrix.tolist() for name, matrix in law._asdict().items()}
        return matrices | {"offset": offset.tolist(), "dt": self.design.config.plant.dt}

    def margins(self) -> dict[str, Any] | None:
        return self.working.margins(self.policy_matrix())

    def reset_policy(self) -> None:
        self.prepare()
        self.step.law.features.forget()
        self.step.estimator.spikes.peak[:] = self.step.supervisor.readings.count = 0
        self.load_policy(np.zeros_like(self.learner.M))
        if self.identifier is not None and (self.identifier.found or self.design.config.plant.is_unknown):
            self.identifier.begin()
            self.identifier.freeze(bool(self.training.frozen))

    def load_policy(self, M: Array) -> None:
        self.prepare()
        training = self.training
        self.learner.restart(M)
        training.guard.stand_down()
        training.audit.stand_down()
        self.step.supervisor.begin_policy()
        training.wanted = 0
        self._train(training, self.learner, self.costs.latest.cost, training.done, 0, 0, True)
        self._adopt(self.step, training.done)

    def freeze(self, frozen: bool = True) -> None:
        self.prepare()
        self.training.frozen = self.step.supervisor.frozen = int(frozen)
        self.training.wanted &= not frozen
        if self.identifier is not None:
            self.identifier.freeze(frozen)


def warm_kernels() -> None:
    """Compile every kernel, or load it from disk."""
    one, plant = np.ones((1, 1)), {"A": 0, "B": 1}
    numbers = dict.fromkeys(("P", "curvature", "whitener", "echo"), one) | {"W": np.eye(2), "gains": one[0]}
    numbers["margin"] = np.array(1.0)
    constants = dict.fromkeys(("radius", "gamma", "rate", "falling"), np.array(0.5))
    for learner, plan in (
        ({"kind": "none"}, Plan()),
        ({"kind": "paper", "horizon": 3}, Plan(lags=1, queries=1, numbers=constants)),
        ({"kind": "auto"}, Plan(lags=1, poles=0 * one[0], queries=1, numbers=numbers)),
    ):
        loop = Loop(Design(parse_config({"plant": plant, "learner": learner}), 0 * one, one, 0 * one, plan, ()))
    loop.costs.latest.cost.values(one, one)
