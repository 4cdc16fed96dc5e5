"""A plant, a cost and a whole sequence of disturbances: what it costs under any gain and actions, with gradients."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import entry, machine_code
from controller_service.compiled.linalg import flush, matvec
from controller_service.control.costs import parse_cost
from controller_service.control.costs.form import Cost
from controller_service.control.design import Design
from controller_service.control.stability import cost_to_go


@dataclass(frozen=True)
class Problem:
    """With an input delay, A, B, K and w are those of the state that includes the inputs on their way."""

    A: Array
    B: Array
    K: Array
    n: int
    cost: Cost
    w: Array

    @classmethod
    def of(cls, design: Design, w: Array) -> Self:
        plant = design.plant()
        cost = parse_cost(design.config.cost, design.n_x, design.n_u)
        return cls(plant.A, plant.B, plant.K, plant.n, cost, np.pad(w, ((0, 0), (0, len(plant.A) - plant.n))))

    def run(self, K: Array, actions: Array | None = None, memory: int | None = None) -> tuple[float, Array, Array]:
        """Σ c_t under u = -Kx + action, the states, and the sum's gradient in each action.

        With a `memory` H, each state is the paper's surrogate, which starts from rest H + 1 steps earlier.
        """
        A_K, n = self.A - self.B @ K, self.n
        x = _response(A_K, self.w if actions is None else self.w + actions @ self.B.T, memory)
        u = -x @ K.T if actions is None else actions - x @ K.T
        values, gradients = self.cost.values_and_gradients(np.hstack([x[:, :n], u]))
        in_state = -gradients[:, n:] @ K
        in_state[:, :n] += gradients[:, :n]
        following_costates = _response(A_K.T, in_state[::-1], memory)[::-1]
        return float(values.sum()), x, gradients[:, n:] + following_costates @ self.B

    def action_whitener(self, K: Array) -> Array:
        """Coordinates in which one action under K has a curvature near I."""
        W, n, signals = self.cost.curvature(), self.n, np.vstack([np.eye(self.n, len(self.A)), -K])
        return whitener(2 * (W[n:, n:] + self.B.T @ cost_to_go(self.A - self.B @ K, signals.T @ W @ signals) @ self.B))

    def surrogate_cost(self, x: Array, u: Array, memory: int) -> float:
        """Σ F_t along a run."""
        m = u.shape[1]
        on_their_way = [_delayed(u, lag) for lag in range((len(self.A) - self.n) // m, 0, -1)]
        return self.run(self.K, u + np.hstack([x, *on_their_way]) @ self.K.T, memory)[0]


def whitener(C: Array) -> Array:
    """L with L'CL near I, whatever the units of C's entries."""
    scale = np.sqrt(np.where(C.diagonal() > 0, C.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(C / scale / scale[:, None])
    return np.asarray(vectors / np.sqrt(np.maximum(values, 1e-10)) / scale[:, None])


def _delayed(rows: Array, lag: int) -> Array:
    return np.pad(rows, ((min(lag, len(rows)), 0), (0, 0)))[: len(rows)]


def _response(F: Array, drive: Array, memory: int | None) -> Array:
    """x_{t+1} = F x_t + drive_t from x_0 = 0, less all that came more than `memory` + 1 steps ago."""
    F, x = np.ascontiguousarray(F), np.zeros(drive.shape)
    x[1:] = drive[:-1]
    machine_code(_accumulate, F, x)(F, x)
    return x if memory is None else x - _delayed(x, memory + 1) @ np.linalg.matrix_power(F, memory + 1).T


@entry
def _accumulate(F: Array, x: Array) -> None:
    for t in range(1, len(x)):
        matvec(x[t], 1.0, F, x[t - 1], 1.0)
        flush(x[t])
