"""What a report shows, gathered from a simulation or from a journal."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from controller_service.control.design import Design
from controller_service.tools.description import base_name
from controller_service.tools.estimates import estimate
from controller_service.tools.rehearsal import Rehearsal
from controller_service.tools.runner import Array, Trajectory
from controller_service.tools.simulation import (
    K_ALONE,
    Outcome,
    Policy,
    Scenario,
    Simulation,
    cost_ratio,
    run_baselines,
    stack_policies,
)

if TYPE_CHECKING:
    from controller_service.tools.flight.recording import Recording

POLICY_SAMPLES = 200


@dataclass(frozen=True)
class Run:
    """Arrays have a row for each step in `t`."""

    name: str
    origin: str  # a sentence on where the numbers come from
    design: Design
    t: Array
    outcome: Outcome
    baselines: Mapping[str, Outcome]
    w: Array  # only the rows that are known
    is_innovation: bool  # whether w is that, as it is for a model with outputs
    status: NDArray[np.str_]
    policy_t: Array
    policy: Array  # samples × inputs × features
    probed: Array  # the count of steps with a probe so far, at each of `policy_t`
    latency_us: Array  # NaN where unknown
    latency_meaning: str
    warnings: list[str]
    opened: Design  # `design` may have a model that was found since
    last_policy: Policy | None  # None if the loop had no model
    reference: Array | None = None
    rehearsal: Rehearsal | None = None
    no_saving: Mapping[str, str | None] | None = None  # the `reason`, and a command to `try`

    @property
    def base(self) -> str:
        return base_name(self.design)

    @property
    def own_base(self) -> str:
        """What the policy adds to, which is not the baseline if the config gives a K."""
        return self.base if self.design.config.K is None else K_ALONE

    @property
    def alone(self) -> Outcome | None:
        """The baseline, if it can be compared with the loop step for step."""
        alone = self.baselines.get(self.base)
        return None if alone is None or alone.trajectory.diverged or self.outcome.trajectory.diverged else alone

    def ratio(self, first: int = 0) -> float | None:
        """The cost over the baseline's, from that row on."""
        if self.alone is None:
            return None
        return cost_ratio(self.outcome.costs[first:].sum(), self.alone.costs[first:].sum())

    @property
    def probed_steps(self) -> int:
        return int(np.maximum(np.diff(self.probed), 0).sum())  # a rollback takes the count back

    def clock(self, steps: Array) -> Array:
        return steps * (self.design.config.plant.dt or 1)

    @property
    def clock_label(self) -> str:
        return "plant time (s)" if self.design.config.plant.dt else "step"


def from_simulation(
    simulation: Simulation, name: str, disturbance: str, *, remote: bool, no_saving: Mapping[str, str | None] | None
) -> Run:
    steps = len(simulation.outcome.costs)
    return Run(
        name=name,
        origin=f"Simulated under {disturbance}."
        + " The model was hidden from the controller." * bool(simulation.rehearsal),
        design=simulation.design,
        t=np.arange(steps, dtype=np.float64),
        outcome=simulation.outcome,
        baselines=simulation.baselines,
        w=_disturbance(simulation),
        is_innovation=simulation.design.config.plant.n_outputs > 0,
        status=np.array(simulation.statuses),
        policy_t=np.array(list(simulation.policies), dtype=np.float64),
        policy=stack_policies(simulation.policies.values()),
        probed=np.array([simulation.probed[t] for t in simulation.policies], dtype=np.float64),
        latency_us=simulation.outcome.trajectory.seconds * 1e6,
        latency_meaning=(
            "The round trip to the server, as the simulated plant saw it, with steps sent flat out."
            if remote
            else "The time of one step in process, learning included. There is no transport in it."
        ),
        warnings=simulation.warnings,
        opened=simulation.design,
        last_policy=simulation.last_policy,
        rehearsal=simulation.rehearsal,
        no_saving=no_saving,
    )


def _disturbance(simulation: Simulation) -> Array:
    design, scenario, run = simulation.design, simulation.scenario, simulation.outcome.trajectory
    if not design.config.plant.n_outputs:
        return scenario.w[: len(run.x)]
    t = np.arange(len(run.x))
    y = run.x if scenario.sensor_noise is None else run.x + scenario.sensor_noise[t]
    return estimate(design, t, 0 * t, y, run.u).w[:-1]


def from_journal(recording: "Recording") -> Run:
    """The baselines never ran on the plant. They are simulated on the model, under the recovered disturbances."""
    design, model, x, warnings = recording.design, recording.model, recording.x.copy(), list(recording.notes)
    if (lost := np.isnan(x)).any():
        warnings.append(f"{lost.sum():,} lost measurement(s) are drawn and costed as lying between their neighbours")
        for column, is_lost, usual in zip(x.T, lost.T, design.y_op, strict=True):
            seen = np.flatnonzero(~is_lost)
            column[is_lost] = np.interp(np.flatnonzero(is_lost), seen, column[seen]) if len(seen) else usual
    has_model = not design.config.plant.is_unknown
    if (suspect := recording.is_suspect()).any() and has_model:
        warnings.append(
            f"at {suspect.sum():,} step(s) the plant was not following its model, so what {base_name(design)} "
            "would have done is unknown; the baseline is given the recorded state there"
        )
    t, policy_t = recording.t.astype(np.float64), recording.policy_t.astype(np.float64)
    if (np.diff(t) <= 0).any():
        warnings.append("the loop was rolled back, so time here counts the steps as they were answered")
        t, policy_t = np.arange(len(t), dtype=np.float64), np.linspace(0, len(t) - 1, len(policy_t))
    states = recording.estimates.states if model.config.plant.n_outputs else x
    w, known = recording.estimates.on_states.copy(), np.isfinite(recording.estimates.on_states.sum(axis=1))
    w[-1] = np.where(known[-1], w[-1], 0)  # it acts after the last state, so it changes no cost
    if (gaps := np.flatnonzero(~known[:-1])).size and has_model:
        acting = recording.u_applied[np.maximum(gaps - design.config.plant.input_delay, 0)] - design.u_op
        w[gaps] = states[gaps + 1] - model.x_op - (states[gaps] - model.x_op) @ model.A.T - acting @ model.B.T
        warnings.append(f"w is unknown at {gaps.size:,} step(s) by gaps; the baseline meets the state's jump there")
    if design.config.cost_mode != "fixed":
        warnings.append(f"the loop's costs were {design.config.cost_mode}; all costs here are the config's own")
    taken = recording.u_applied  # the cost is of what the plant took, where it reported that
    trajectory = Trajectory(x, taken, taken, recording.latency_us / 1e6, states[-1], diverged=False, states=states)
    scenario = Scenario(
        w,
        on_outputs=np.nan_to_num(recording.estimates.on_outputs),
        start=states[0],
        earlier=recording.earlier,
        references=recording.reference,
        anchors=np.where(suspect[:, None], states, np.nan),
        taken_over=recording.taken_over if design.config.base else None,
        model=model,
    )
    sensors = " All costs are of the outputs as measured, with sensor noise." * bool(design.config.plant.n_outputs)
    baseline = " The baseline is simulated on the model, under the disturbances that were recovered." * has_model
    start, end = (datetime.fromtimestamp(recording.time[row], UTC) for row in (0, -1))
    return Run(
        name=recording.name,
        origin=f"Recorded from {start:%Y-%m-%d %H:%M:%S} to {end:%Y-%m-%d %H:%M:%S} UTC.{baseline}{sensors}",
        design=design,
        t=t,
        outcome=Outcome.of(design, trajectory, recording.reference, model),
        baselines=run_baselines(design, scenario, warnings) if has_model else {},
        w=recording.w[np.isfinite(recording.w.sum(axis=1))],
        status=recording.status,
        policy_t=policy_t,
        policy=recording.policy,
        probed=recording.probed,
        latency_us=recording.latency_us,
        latency_meaning="The server's own time, from receiving a step to sending the reply. The network adds to it.",
        is_innovation=model.config.plant.n_outputs > 0,
        warnings=warnings,
        opened=recording.opened,
        last_policy=recording.last_policy,
        reference=recording.reference,
    )
