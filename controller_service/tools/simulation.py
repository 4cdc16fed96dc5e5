"""Run a loop under given disturbances, in process or through a server, and its baselines under the same ones."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller_client import Client, ServiceError
from controller_service.control.config import parse_config
from controller_service.control.costs.form import Cost
from controller_service.control.design import Design
from controller_service.control.design import design as make_design
from controller_service.control.loop import Loop, warm_kernels
from controller_service.control.reference import Reference
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.formats import state
from controller_service.tools.description import base_name
from controller_service.tools.progress import progress
from controller_service.tools.rehearsal import Rehearsal, judge_rehearsal, without_model
from controller_service.tools.runner import Array, Plant, Trajectory, run_closed_loop

K_ALONE = "K alone"


@dataclass(frozen=True)
class Server:
    endpoint: str
    server_key: Path | None = None
    client_key: Path | None = None


@dataclass(frozen=True)
class Scenario:
    """All that a plant meets, whoever controls it. See `run_closed_loop`."""

    w: Array
    on_outputs: Array | None = None
    sensor_noise: Array | None = None
    start: Array | None = None
    earlier: Array | None = None
    references: Array | None = None  # a row for each step, which is NaN before the first set-point
    anchors: Array | None = None
    taken_over: Array | None = None  # the input in force before the first step
    model: Design | None = None  # has the plant, if that is not the one that the loop was designed for

    def run(self, design: Design, controller: Controller | Client, after_step: Callable[[int], None]) -> "Outcome":
        rows, first = iter(() if self.references is None else self.references), iter([self.taken_over])

        def step(x: Array) -> Array:
            row = next(rows, None)
            reference = None if row is None or np.isnan(row[0]) else row
            return controller.step(x, u_applied=next(first, None), reference=reference)

        trajectory = run_closed_loop(
            Plant.of(self.model or design),
            controller.step if self.references is None and self.taken_over is None else step,
            self.w,
            start=self.start,
            earlier=self.earlier,
            progress=after_step,
            anchors=self.anchors,
            on_outputs=self.on_outputs,
            sensor_noise=self.sensor_noise,
        )
        return Outcome.of(design, trajectory, self.references, self.model)


@dataclass(frozen=True)
class Outcome:
    """One controller's run, with c_t for each of its steps."""

    trajectory: Trajectory
    costs: Array

    @classmethod
    def of(
        cls, design: Design, trajectory: Trajectory, references: Array | None = None, model: Design | None = None
    ) -> "Outcome":
        centres = None if references is None else centres_of(design, references[: len(trajectory.x)], model)
        cost = design.config.parsed_cost()
        return cls(trajectory, cost_values(design, cost, trajectory.x, trajectory.states, trajectory.u, centres))

    @property
    def total(self) -> float:
        return np.inf if self.trajectory.diverged else float(self.costs.sum())


class Policy(NamedTuple):
    """M at step `t`, with the design that gives it its meaning: the config's, or that of a model found since."""

    design: Design
    M: Array
    t: int


@dataclass(frozen=True)
class Simulation:
    design: Design
    scenario: Scenario
    outcome: Outcome
    baselines: Mapping[str, Outcome]
    statuses: list[str]
    policies: Mapping[int, Array]  # M_t by t
    warnings: list[str]
    rehearsal: Rehearsal | None = None  # if the model was hidden
    last_policy: Policy | None = None  # if policies were kept and the loop had a model
    probed: Mapping[int, int] = field(default_factory=dict)  # the steps with a probe so far, by t; the last t is there


def simulate(
    design: Design, scenario: Scenario, server: Server | None = None, *, policies: int = 0, hide_model: bool = False
) -> Simulation:
    """Run the loop and then its baselines, keeping about `policies` copies of M_t."""
    if design.config.cost_mode == "oracle":
        raise InputError('cost_mode is "oracle", but a simulation has no oracle; use "fixed" and a cost to judge by')
    statuses: list[str] = []
    kept: dict[int, Array] = {}
    probed: dict[int, int] = {}
    w = scenario.w
    every = -(-len(w) // policies) if policies else 0
    config = (without_model(design) if hide_model else design.config).plain()
    found: list[tuple[int, dict[str, Any]]] = []
    with _remote(config, server) if server else nullcontext(_local(config)) as controller:

        def look_for_model(step: int) -> None:
            if hide_model and not found and (now := controller.stats()["identification"])["models"]:
                found.append((step, now))

        with progress("simulating", len(w)) as show:

            def after_step(done: int) -> None:
                show(done)
                statuses.append(controller.status)
                if statuses[-2:-1] not in ([], statuses[-1:]):
                    look_for_model(done - 1)
                if every and (done % every == 0 or done in (1, len(w))):
                    kept[done - 1] = np.array(controller.save_policy()["M"])
                    probed[done - 1] = controller.stats()["supervisor"]["probed_steps"]

            outcome = scenario.run(design, controller, after_step)
        look_for_model(len(statuses))
        stats, last = controller.stats(), None
        probed[len(statuses) - 1] = stats["supervisor"]["probed_steps"]
        if policies and (stats["identification"] or {}).get("models"):
            last = _policy_on_found_model(config, controller.save_state(), len(statuses) - 1)
        elif policies and not hide_model:
            last = Policy(design, np.array(controller.save_policy()["M"]), len(statuses) - 1)
    warnings = list(dict.fromkeys([*(() if hide_model else design.warnings), *stats["warnings"]]))
    if outcome.trajectory.diverged:
        warnings.append(_divergence("the loop", design, outcome.trajectory))
    baselines = run_baselines(design, scenario, warnings)
    rehearsal = None
    if hide_model:
        alone = baselines.get(K_ALONE, baselines.get(base_name(design)))
        base_costs = None if alone is None or outcome.trajectory.diverged else alone.costs
        rehearsal = judge_rehearsal(next(iter(found), None), stats["identification"], outcome.costs, base_costs)
    return Simulation(design, scenario, outcome, baselines, statuses, kept, warnings, rehearsal, last, probed)


def _policy_on_found_model(config: dict[str, Any], saved: bytes, t: int) -> Policy:
    """Only the saved state has all of a fit, and a server gives that as well."""
    state.restore(loop := Loop(make_design(parse_config(config))), state.unpack(saved))
    return Policy(loop.working, loop.policy_matrix(), t)


def stack_policies(policies: Iterable[Array]) -> Array:
    """Samples × inputs × features. M changes its width with the model, so narrower ones are filled with zeros."""
    kept = list(policies)
    if not kept:
        return np.empty((0, 0, 0))
    stacked = np.zeros((len(kept), len(kept[0]), max(M.shape[1] for M in kept)))
    for place, M in zip(stacked, kept, strict=True):
        place[:, : M.shape[1]] = M
    return stacked


def without_learning(design: Design) -> dict[str, Any]:
    """The config of the base alone. It keeps the limits and allows for the delay, as the loop does."""
    return design.config.plain() | {"learner": {"kind": "none"}, "cost_mode": "fixed", "budget_us": None}


def run_baselines(design: Design, scenario: Scenario, warnings: list[str]) -> dict[str, Outcome]:
    """The user's base, or else LQR or LQG; and K alone if the config gives a K."""
    config = without_learning(design)
    configs = {base_name(design): config | {"K": None}} | ({} if config.get("K") is None else {K_ALONE: config})
    outcomes = {}
    for name, baseline in configs.items():
        try:
            controller = Controller(baseline)
        except InputError as error:  # a cost may have no LQR, when the config brings its own K
            warnings.append(f"there is no {name} to compare with: {error}")
            continue
        with progress(f"simulating {name}", len(scenario.w)) as show:
            outcomes[name] = outcome = scenario.run(design, controller, show)
        if outcome.trajectory.diverged:
            warnings.append(_divergence(name, design, outcome.trajectory))
    return outcomes


def cost_values(design: Design, cost: Cost, x: Array, states: Array | None, u: Array, centres: Array | None) -> Array:
    """c_t, from absolute signals. The model's `states` count only where the cost weighs them beside outputs."""
    weighed = x - design.y_op
    if len(cost.g) > design.n_y + design.n_u:
        assert states is not None
        weighed = np.hstack([weighed, states - design.x_op])
    return cost.values(weighed, u - design.u_op, centres)


def centres_of(design: Design, references: Array, model: Design | None = None) -> Array:
    """The point that the cost is measured from, for each row. Its input is the steady one of `model`."""
    curvature, model = design.config.parsed_cost().curvature(penalties=False), model or design
    return (references - design.y_op) @ Reference.unset(model.plant(), model.parts, curvature).centres().T


def cost_ratio(cost: float, baseline: float) -> float | None:
    """None where the ratio would mean nothing: after divergence, or for costs that are not positive."""
    return cost / baseline if 0 <= cost < np.inf and 0 < baseline < np.inf else None


def latency_percentiles(latencies: Array) -> dict[str, float]:
    shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
    return {name: float(np.quantile(latencies, share, method="inverted_cdf")) for name, share in shares.items()}


def _local(config: dict[str, Any]) -> Controller:
    with progress("compiling, which is slow only the first time"):
        warm_kernels()
    return Controller(config)


@contextmanager
def _remote(config: dict[str, Any], server: Server) -> Iterator[Client]:
    """A loop of its own, so that no rig's loop on that server is touched."""
    name = f"simulate-{uuid.uuid4().hex[:8]}"
    with Client(server.endpoint, name, config, server_key=server.server_key, client_key=server.client_key) as client:
        try:
            yield client
        finally:
            with suppress(ServiceError, TimeoutError):
                client.close_loop()


def _divergence(name: str, design: Design, trajectory: Trajectory) -> str:
    limited = np.isfinite([design.u_min, design.u_max, design.du_max]).any()
    cause = "the disturbance may be too large for the actuator limits" if limited else "check the disturbance's size"
    return f"under {name}, the state diverged by step {len(trajectory.x)}; {cause}"
