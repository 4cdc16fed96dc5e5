"""A motor of which only the angle is measured, and a closed loop written without the service's help."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from controller_service import Controller

DT = 0.02
A, B, C = np.array([[1, 0.0197], [0, 0.97]]), np.array([[0.003], [0.3]]), np.array([[1.0, 0]])
MOTOR = {"plant": {"A": A, "B": B, "C": C, "dt": DT}, "cost": {"R": 0.05}}
PID = {"base": {"kind": "pid", "kp": 3, "ki": 4, "kd": 0.5, "tf": 0.04}}
BASES = {"LQG": {}, "PID": PID, "lead": {"base": {"num": [0.6, 3], "den": [0.04, 1], "time": "continuous"}}}


@dataclass
class Run:
    y: np.ndarray  # without the sensor's noise
    readings: np.ndarray
    u: np.ndarray
    statuses: np.ndarray
    controller: Controller

    @property
    def costs(self):
        return self.y[:, 0] ** 2 + 0.05 * self.u[:, 0] ** 2


def tones(steps):
    return 0.3 * np.sin(np.outer(np.arange(steps), [0.09, 0.21])).sum(axis=1)


def slow_load(steps, seed=0):
    return lfilter([0.1], [1, -0.98], np.random.default_rng(seed).normal(size=steps))


def run(config, load, *, noise=0.001, keys=lambda t: {}, trouble=None, start=3000, controller=None):
    """`load` enters with the input. `keys(t)` go to the step, and `trouble` is one of `test_supervisor`'s mishaps."""
    plant, controller, rng = config["plant"], controller or Controller(config), np.random.default_rng(1)
    A, B, C = (np.array(plant[key], float) for key in "ABC")
    D = np.array(plant.get("D", np.zeros((len(C), 1))))
    x, acting, waiting, reading, rows = (
        np.zeros(len(A)),
        np.zeros(1),
        [np.zeros(1)] * plant.get("input_delay", 0),
        0,
        [],
    )
    for t, push in enumerate(load):
        now, k = trouble if trouble and 0 <= t - start < trouble.steps else None, t - start
        x = now.state(k, x) if now else x
        y = C @ x + D @ acting
        measured = y + noise * rng.normal(size=len(y))
        reading = now.reading(k, measured, reading) if now else measured
        u = controller.step(reading, **keys(t))
        rows.append((y, reading, u, controller.status))
        waiting.append(now.force(k, u) if now else u)
        x = A @ x + B @ ((acting := waiting.pop(0)) + push)
    return Run(*map(np.array, zip(*rows, strict=True)), controller)


def alone(config):
    return config | {"learner": {"kind": "none"}}
