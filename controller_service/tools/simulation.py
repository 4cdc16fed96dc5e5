"""Run a loop under given disturbances, in process or through a server, and its baselines under the same ones."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller_client import Client, ServiceError
from controller_service.control.costs import parse_cost
from controller_service.control.design import Design
from controller_service.control.loop import warm_kernels
from controller_service.control.reference import Reference
from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.tools.progress import progress
from controller_service.tools.runner import Array, Plant, Step, Trajectory, run_closed_loop

LQR, K_ALONE = "LQR", "K alone"


@dataclass(frozen=True)
class Server:
    endpoint: str
    server_key: Path | None = None
    client_key: Path | None = None


@dataclass(frozen=True)
class Outcome:
    """One controller's run, with c_t for each of its steps."""

    trajectory: Trajectory
    costs: Array

    @classmethod
    def of(cls, design: Design, trajectory: Trajectory, references: Array | None = None) -> "Outcome":
        cost = parse_cost(design.config.cost, design.n_x, design.n_u)
        centres = None if references is None else centres_of(design, references[: len(trajectory.x)])
        return cls(trajectory, cost.values(trajectory.x - design.x_op, trajectory.u - design.u_op, centres))

    @property
    def total(self) -> float:
        return np.inf if self.trajectory.diverged else float(self.costs.sum())


@dataclass(frozen=True)
class Simulation:
    design: Design
    w: Array
    outcome: Outcome
    baselines: Mapping[str, Outcome]
    statuses: list[str]
    policies: Mapping[int, Array]  # M_t by t
    warnings: list[str]


def simulate(design: Design, w: Array, server: Server | None = None, *, policies: int = 0) -> Simulation:
    """Start from the operating point and take a step for each row of `w`, keeping about `policies` copies of M_t."""
    if design.config.cost_mode == "oracle":
        raise InputError('cost_mode is "oracle", but a simulation has no oracle; use "fixed" and a cost to judge by')
    statuses: list[str] = []
    kept: dict[int, Array] = {}
    every = -(-len(w) // policies) if policies else 0
    with _remote(design, server) if server else nullcontext(_local(design)) as controller:
        with progress("simulating", len(w)) as show:

            def after_step(done: int) -> None:
                show(done)
                statuses.append(controller.status)
                if every and (done % every == 0 or done in (1, len(w))):
                    kept[done - 1] = np.array(controller.save_policy()["M"])

            trajectory = run_closed_loop(Plant.of(design), controller.step, w, progress=after_step)
        warnings = list(dict.fromkeys([*design.warnings, *controller.stats()["warnings"]]))
    if trajectory.diverged:
        warnings.append(_divergence("the loop", design, trajectory))
    baselines = run_baselines(design, w, warnings)
    return Simulation(design, w, Outcome.of(design, trajectory), baselines, statuses, kept, warnings)


def run_baselines(
    design: Design,
    w: Array,
    warnings: list[str],
    start: Array | None = None,
    references: Array | None = None,
    anchors: Array | None = None,
) -> dict[str, Outcome]:
    """LQR, and K alone if the config gives a K. They keep the limits and allow for the delay, as the loop does."""
    config = design.config.plain() | {"learner": {"kind": "none"}, "cost_mode": "fixed", "budget_us": None}
    configs = {LQR: config | {"K": None}} | ({} if config.get("K") is None else {K_ALONE: config})
    outcomes = {}
    for name, baseline in configs.items():
        try:
            controller = Controller(baseline)
        except InputError as error:  # a cost may have no LQR, when the config brings its own K
            warnings.append(f"there is no {name} to compare with: {error}")
            continue
        with progress(f"simulating {name}", len(w)) as show:
            step = following(controller, references)
            trajectory = run_closed_loop(Plant.of(design), step, w, start=start, progress=show, anchors=anchors)
        if trajectory.diverged:
            warnings.append(_divergence(name, design, trajectory))
        outcomes[name] = Outcome.of(design, trajectory, references)
    return outcomes


def following(controller: Controller, references: Array | None) -> Step:
    """The controller's step, given each row of `references` in turn unless it is NaN."""
    if references is None:
        return controller.step
    rows = iter(references)
    return lambda x: controller.step(x, reference=None if np.isnan((row := next(rows))[0]) else row)


def centres_of(design: Design, references: Array) -> Array:
    """The (x, u) that the cost is measured from, for each row."""
    plant, cost = design.plant(), parse_cost(design.config.cost, design.n_x, design.n_u)
    matrix = Reference.unset(plant, design.parts, cost.curvature(penalties=False)).centres()
    return (references - design.x_op) @ matrix.T


def cost_ratio(cost: float, baseline: float) -> float | None:
    """None where the ratio would mean nothing: after divergence, or for costs that are not positive."""
    return cost / baseline if 0 <= cost < np.inf and 0 < baseline < np.inf else None


def latency_percentiles(latencies: Array) -> dict[str, float]:
    shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
    return {name: float(np.quantile(latencies, share, method="inverted_cdf")) for name, share in shares.items()}


def _local(design: Design) -> Controller:
    with progress("compiling, which is slow only the first time"):
        warm_kernels()
    return Controller(design.config.plain())


@contextmanager
def _remote(design: Design, server: Server) -> Iterator[Client]:
    """A loop of its own, so that no rig's loop on that server is touched."""
    name, config = f"simulate-{uuid.uuid4().hex[:8]}", design.config.plain()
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
