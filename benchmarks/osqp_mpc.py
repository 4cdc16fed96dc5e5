"""Warm-started linear MPC on OSQP: the baseline for the `auto` step.

The problem is set up and factorised once; a step changes one vector and solves at OSQP's default tolerances.
Both usual forms are here, and the benchmark compares against whichever is faster.
"""

import numpy as np
import osqp
from scipy import linalg, sparse

HORIZON = 10
SETTINGS = {"warm_starting": True, "verbose": False, "polishing": False, "check_termination": 5}


class _Mpc:
    """Q = I and R = I, LQR's cost-to-go as the terminal cost, and the config's input limits."""

    def __init__(self, config):
        plant = config["plant"]
        self.A, self.B = np.array(plant["A"]), np.array(plant["B"])
        self.n, self.m = self.B.shape
        terminal = linalg.solve_discrete_are(self.A, self.B, np.eye(self.n), np.eye(self.m))
        self.state_weights = linalg.block_diag(np.eye((HORIZON - 1) * self.n), terminal)
        self.lower, self.upper = np.tile(plant["u_min"], HORIZON), np.tile(plant["u_max"], HORIZON)
        self.solver = osqp.OSQP()

    def first_input(self):
        return self.solver.solve(raise_error=True).x[: self.m]


class CondensedMpc(_Mpc):
    """The variables are the inputs alone."""

    def __init__(self, config):
        super().__init__(config)
        powers = [np.linalg.matrix_power(self.A, k) for k in range(HORIZON + 1)]
        response = sum(np.kron(np.eye(HORIZON, k=-k), powers[k] @ self.B) for k in range(HORIZON))
        hessian = response.T @ self.state_weights @ response + np.eye(HORIZON * self.m)
        self.linear_term = response.T @ self.state_weights @ np.vstack(powers[1:])
        box = sparse.identity(len(hessian), format="csc")
        self.solver.setup(
            sparse.triu(hessian, format="csc"), np.zeros(len(hessian)), box, self.lower, self.upper, **SETTINGS
        )

    def step(self, x):
        self.solver.update(q=self.linear_term @ x)
        return self.first_input()


class SparseMpc(_Mpc):
    """The variables are the inputs and then the states, with the dynamics as constraints."""

    def __init__(self, config):
        super().__init__(config)
        inputs, states = HORIZON * self.m, HORIZON * self.n
        hessian = sparse.triu(linalg.block_diag(np.eye(inputs), self.state_weights), format="csc")
        dynamics = [-np.kron(np.eye(HORIZON), self.B), np.eye(states) - np.kron(np.eye(HORIZON, k=-1), self.A)]
        constraints = sparse.csc_matrix(np.block([dynamics, [np.eye(inputs), np.zeros((inputs, states))]]))
        self.lower, self.upper = np.r_[np.zeros(states), self.lower], np.r_[np.zeros(states), self.upper]
        self.solver.setup(hessian, np.zeros(inputs + states), constraints, self.lower, self.upper, **SETTINGS)

    def step(self, x):
        self.lower[: self.n] = self.upper[: self.n] = self.A @ x
        self.solver.update(l=self.lower, u=self.upper)
        return self.first_input()
