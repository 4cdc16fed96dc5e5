"""Logs of plants whose truth is known, for the tests of fitting to outputs."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete, lfilter

from controller_service.tools.identify.logs import Log

DT = 0.1


@dataclass(frozen=True)
class Rig:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    pid: tuple[float, float, float]  # gains that stabilise it, per step


def rig(A, B, C, pid):
    A, B, C = (np.array(part, dtype=float) for part in (A, B, C))
    return Rig(*cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), DT)[:3], pid)


SPRING = rig([[0, 1], [-4, -0.8]], [[0], [4]], [[1, 0]], (0.8, 0.05, 4))
MOTOR = rig([[0, 1], [0, -2]], [[0], [4]], [[1, 0]], (1.5, 0, 2))
PENDULUM = rig([[0, 1], [4, 0]], [[0], [4]], [[1, 0]], (3, 0, 9))
TANKS = rig([[-1, 0, 0.5], [0, -2, 0], [0, 2, -3]], [[2, 0], [0, 3], [0, 0]], [[1, 0, 0], [0, 1, 1]], (1, 0.1, 0))


def logged(
    plant, *, rows=3000, closed=True, signal=1.0, colour=0.0, push=0.2, noise=0.02, delay=0, before=False, seed=0
):
    """A run about u = 3 and y = 50. The disturbance, of spread `push`, adds to the inputs."""
    random, n_u = np.random.default_rng(seed), plant.B.shape[1]
    test = signal * (random.normal(size=(rows, n_u)) if np.isscalar(signal) else 1)
    w = push * lfilter([np.sqrt(1 - colour**2)], [1, -colour], random.normal(size=(rows, n_u)), axis=0)
    y, u = noise * random.normal(size=(rows, len(plant.C))), np.zeros((rows, n_u))
    x, total, (kp, ki, kd) = np.zeros(len(plant.A)), 0, plant.pid
    for t in range(rows):
        y[t] += plant.C @ x
        total = total + y[t]
        u[t] = test[t] - (kp * y[t] + ki * total + kd * (y[t] - y[max(t - 1, 0)]) if closed else 0)
        x = plant.A @ x + plant.B @ (u[t - delay] * (t >= delay) + w[t])
    return as_log(50 + y[1:], 3 + (u[:-1] if before else u[1:]))


def as_log(y, u):
    names = (tuple(f"{letter}{j + 1}" for j in range(z.shape[1])) for letter, z in (("y", y), ("u", u)))
    return Log(y, u, *names, np.zeros(len(y), dtype=bool))


def response_error(model, plant, delay=0):
    """The largest relative error of the frequency response, from slow to a few times the plants' bandwidth."""
    z = np.exp(1j * np.geomspace(0.03, 0.6, 30))[:, None, None]
    found, true = (of.C @ np.linalg.inv(z * np.eye(len(of.A)) - of.A) @ of.B for of in (model, plant))
    return np.max(np.linalg.norm(found - true / z**delay, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2)))
