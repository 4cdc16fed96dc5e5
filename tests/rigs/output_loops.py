"""Loops with outputs or a base, and the runs that every route's fallback must reproduce."""

from typing import NamedTuple

import numpy as np

from controller_service import Controller

A, B, C = np.array([[0.95, 0.1], [-0.2, 0.8]]), np.array([[0.0], [0.3]]), np.array([[1.0, 0.0]])
PLANT = {"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "dt": 0.1, "y_op": [3.0], "u_op": [1.0]}
LIMITS = {"u_min": [0.0], "u_max": [2.0], "du_max": [0.3]}
PID = {"kind": "pid", "kp": 0.8, "ki": 0.7, "kd": 0.1, "tf": 0.15}
TWO = {"A": A.tolist(), "B": [[0.1, 0.02], [0.0, 0.3]], "dt": 0.1, "u_min": -1, "u_max": 1}
LEARNING = {"plant": PLANT, "base": PID}
ALONE = {
    name: config | {"learner": {"kind": "none"}}
    for name, config in {
        "lqg": {"plant": PLANT, "cost": {"R": 0.1, "y_ref": [3.2]}},
        "lqg, late and limited": {"plant": PLANT | LIMITS | {"input_delay": 2, "D": [[0.05]]}, "cost": {"R": 0.1}},
        "pid at its limits": {"plant": PLANT | LIMITS, "base": PID},
        "pid, late": {"plant": PLANT | LIMITS | {"input_delay": 1}, "base": PID},
        "two pis on the state": {"plant": TWO, "base": {"kind": "pid", "kp": [1, 0.5], "ki": [1, 0.4]}},
        "lag": {"plant": PLANT, "base": {"num": [1, 2], "den": [1, 0.5], "time": "continuous"}},
        "gain": {"plant": PLANT, "base": {"D": [[0.5]]}},
        "external": {"plant": PLANT, "base": {"kind": "external"}},
    }.items()
}
STEPS, KILLED = 90, 30


class Sample(NamedTuple):
    y: list
    reference: list | None
    u_applied: list | None
    u: list


def closed_loop(config, steps=STEPS, eventful=True):
    """In process. A reference beyond reach comes and goes, and an operator and a coarse converter change inputs."""
    plant, rng, twin = config["plant"], np.random.default_rng(1), Controller(config)
    sensors, drives = np.array(plant.get("C", np.eye(2))), np.array(plant["B"])
    y_op, u_op = np.array(plant.get("y_op", [0.0, 0.0])), np.array(plant.get("u_op", [0.0, 0.0]))
    x, queue, applied, samples = np.zeros(2), [0 * u_op] * plant.get("input_delay", 0), None, []
    for t in range(steps):
        y = (y_op + sensors @ x).tolist()
        reference = (y_op + {20: 5.0, 45: -0.3}[t]).tolist() if eventful and t in (20, 45) else None
        u = twin.step(y, reference=reference, u_applied=applied)
        samples.append(Sample(y, reference, applied, u.tolist()))
        applied = None
        if eventful and (60 <= t < 65 or 70 <= t < 75):
            applied = (u_op + 0.6 if t < 65 else u + 1e-3).tolist()
        queue.append((u if applied is None else applied) - u_op)
        x = A @ x + drives @ queue.pop(0) + [0, 0.1 * np.sin(0.25 * t) + 0.003 * rng.standard_normal()]
    return samples
