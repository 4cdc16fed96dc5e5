"""The loops that are measured. All are generated from fixed seeds, with Q = I and R = I."""

import math

import numpy as np

from controller_service.tools.profile.workload import generated_plant
from controller_service.tools.runner import Plant, run_closed_loop

HORIZON = 10_000


def auto_config(n_x, n_u, **keys):
    return {"plant": generated_plant(n_x, n_u), **keys}


def exact_config(n_x, n_u, memory):
    """A loop with the gamma for which the paper would choose this H, so that the projection has its real work to do.

    The closed loop is a scaled rotation and K has norm below 1, so (1.01, gamma) is a true certificate.
    """
    gamma = min(0.7, 2 * math.log(HORIZON) / memory)
    A, B = (np.array(matrix) for matrix in generated_plant(n_x, n_u).values())
    K = 0.5 * B.T / np.linalg.norm(B, 2)
    A = 0.99 * (1 - gamma) * A / np.linalg.norm(A, 2) + B @ K
    learner = {"horizon": HORIZON, "kappa": 1.01, "gamma": gamma, "memory": memory, "eta": 0.02 * gamma**2 / n_u}
    return {"plant": {"A": A.tolist(), "B": B.tolist()}, "K": K.tolist(), "learner": {"kind": "paper", **learner}}


def total_cost(x, u):
    return float(np.sum(np.square(x)) + np.sum(np.square(u)))


def k_alone_cost(design, gusts):
    run = run_closed_loop(Plant.of(design), lambda x: np.clip(-design.K @ x, design.u_min, design.u_max), gusts)
    return total_cost(run.x, run.u)
