"""The base and the learned law as linear controllers on the model: their margins, sensitivity and step response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from controller_service.control.design import Design
from controller_service.control.linear_law import linear_law
from controller_service.control.margins import Response
from controller_service.control.systems import System
from controller_service.tools.runner import Array
from controller_service.tools.simulation import Policy

MOST_LOADS = 3
_LONGEST_STEP_RESPONSE, _SHORTEST_STEP_RESPONSE = 5000, 20
_SETTLED = 0.02  # of a response's peak


@dataclass(frozen=True)
class Law:
    margins: dict[str, Any]
    sensitivity: Array  # its largest singular value, at each frequency
    step: Array  # steps × (readings, then inputs) × loads

    @property
    def settling_steps(self) -> int:
        """Enough to see the step response settle, if it does so within those that were worked out."""
        moving = (np.abs(self.step - self.step[-1]) > _SETTLED * np.abs(self.step).max(axis=0)).any(axis=(1, 2))
        last = int(np.flatnonzero(moving).max(initial=0))
        return min(len(self.step), max(_SHORTEST_STEP_RESPONSE, 3 * last // 2))


@dataclass(frozen=True)
class Laws:
    policy: Policy
    turns: Array  # in radians a step
    base: Law
    learned: Law

    @classmethod
    def of(cls, policy: Policy) -> "Laws":
        design, plant = policy.design, policy.design.plant()
        response = Response.of(plant, design.plan)
        positive = response.turns > 0

        def law(M: Array) -> Law:
            gains = np.linalg.norm(response.sensitivity(M)[positive], ord=2, axis=(1, 2))
            step = load_step(design, linear_law(plant, design.plan, M))
            return Law(response.margins(M, design.config.plant.dt), gains, step)

        return cls(policy, response.turns[positive], law(0 * policy.M), law(policy.M))


def load_step(design: Design, law: System) -> Array:
    """The readings and the commands after a unit load steps onto each of the first inputs, with no limits."""
    C, D = design.config.plant.sensors()
    load = np.eye(design.n_u)[:, :MOST_LOADS]
    x, own, acted = np.zeros((design.n_x, load.shape[1])), np.zeros((len(law.A), load.shape[1])), 0 * load
    on_their_way, moves, rows = [0 * load] * design.config.plant.input_delay, csr_array(law.A), []
    for _ in range(_LONGEST_STEP_RESPONSE):
        y = C @ x + D @ acted
        u, own = law.C @ own - law.D @ y, moves @ own - law.B @ y
        on_their_way.append(u)
        acted = on_their_way.pop(0) + load
        x = design.A @ x + design.B @ acted
        rows.append(np.vstack([y, u]))
    return np.array(rows)
