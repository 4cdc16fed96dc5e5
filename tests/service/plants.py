"""Closed loops for the tests of the server and its client."""

import numpy as np

from controller_service import Controller
from controller_service.tools.runner import Plant, run_closed_loop
from tests.servers import PLANT

# An update takes milliseconds, and the constant rate learns quickly.
HEAVY = {
    "plant": {"A": (0.5 * np.eye(12)).tolist(), "B": np.eye(12).tolist()},
    "learner": {"kind": "paper", "horizon": 10_000, "memory": 700, "eta": 2e-5},
    "memory_limit_mb": 28,
}


def waves(steps, n_x=2):
    """A disturbance that can be learned."""
    noise = np.random.default_rng(0).standard_normal((steps, n_x))
    return np.sin(0.1 * np.arange(steps)[:, None] + np.arange(n_x)) + 0.05 * noise


def run(step, steps, config=PLANT):
    plant = Plant(*(np.array(config["plant"][name], float) for name in "AB"))
    return run_closed_loop(plant, step, waves(steps, len(plant.A)))


def in_process(steps, config=PLANT):
    return run(Controller(config).step, steps, config)


def cost_of(trajectory):
    return (trajectory.x**2).sum() + (trajectory.u**2).sum()
