"""A loop with no model, whose plant changes in mid-run. A simulation, not a timing: python -m benchmarks.drift

A motor turns a load through a shaft that rings at 8 Hz, and a PID holds the load's angle. Halfway, the drive loses half
of its gain and the resonance moves by 20%. Every figure compares with the PID alone, under the same disturbance.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy.signal import cont2discrete, lfilter

from controller_service import Controller

DT, HALF, SETTLED, BURST = 0.01, 30_000, 5000, 200  # a saving is that of the last SETTLED steps of a half
RESONANCE_HZ, DAMPING = 8.0, 0.05
TONES_HZ, TONE_SIZES, SENSOR_NOISE = np.array([1.1, 2.9, 7.0]), np.array([0.3, 0.3, 0.2]), 0.001
MOVES, SEEDS = {"up": 1.2, "down": 0.8}, range(3)
MOST_BURST, LEAST_RECOVERED = 3.0, 0.7
R = 0.01
CONFIG = {
    "plant": {"n_y": 1, "n_u": 1, "dt": DT},
    "base": {"kind": "pid", "kp": 3, "ki": 4, "kd": 0.35, "tf": 0.03},
    "cost": {"R": R},
    "learner": {"excitation": 1.0},
}


def shaft(gain=1.0, move=1.0):
    """The states are the motor's angle and speed, then the load's. The inputs are the drive and the disturbance."""
    w = 2 * np.pi * RESONANCE_HZ * move
    A = np.array([[0, 1, 0, 0], [0, -1.5, 0, 0], [0, 0, 0, 1], [w**2, 0, -(w**2), -2 * DAMPING * w]])
    B = np.outer([0, 15, 0, 0], [gain, 1])
    return cont2discrete((A, B, np.eye(4), np.zeros((4, 2))), DT)[:2]


def disturbances(seed):
    """The torque and the sensor's noise, by half of the run."""
    rng, times = np.random.default_rng(seed), DT * np.arange(2 * HALF)
    tones = np.sin(2 * np.pi * np.outer(times, TONES_HZ) + rng.uniform(0, 2 * np.pi, len(TONES_HZ))) @ TONE_SIZES
    coloured = lfilter([0.04], [1, -0.95], rng.normal(size=len(times)))
    return np.column_stack([tones + coloured, SENSOR_NOISE * rng.normal(size=len(times))]).reshape(2, HALF, 2)


class Pid:
    """The base, written out, so that the yardstick owes nothing to the service."""

    def __init__(self):
        self.integral = self.slope = self.error = 0.0

    def step(self, y):
        kp, ki, kd, tf = (CONFIG["base"][key] for key in ("kp", "ki", "kd", "tf"))
        last, self.error = self.error, -y[0]
        self.integral += DT * (self.error + last) / 2
        self.slope = (tf * self.slope + self.error - last) / (tf + DT)
        return [kp * self.error + ki * self.integral + kd * self.slope]


def run(controller, plant, disturbance, x):
    """The cost of each step, on the true angle. It moves `x` in place."""
    (A, B), costs = plant, []
    for torque, noise in disturbance:
        u = controller.step([x[2] + noise])[0]
        costs.append(x[2] ** 2 + R * u**2)
        x[:] = A @ x + B @ (u, torque)
    return np.array(costs)


def saving(ours, base):
    return 1 - ours[-SETTLED:].sum() / base[-SETTLED:].sum()


def burst(ours, base):
    return np.convolve(ours, np.ones(BURST)).max() / np.convolve(base, np.ones(BURST)).max()


class Case(NamedTuple):
    bursts: tuple[float, float]  # before the change and after it, each over the base's dearest in that half
    before: float
    after: float
    fresh: float
    stats: dict

    @property
    def is_met(self):
        return max(self.bursts) <= MOST_BURST and self.after >= LEAST_RECOVERED * self.before > 0


def case(move, seed):
    halves = list(zip((shaft(), shaft(0.5, move)), disturbances(seed), strict=True))

    def through(controller, halves):
        x = np.zeros(4)
        return [run(controller, *half, x) for half in halves]

    controller = Controller(CONFIG)
    ours, base, (fresh,) = through(controller, halves), through(Pid(), halves), through(Controller(CONFIG), halves[1:])
    return Case(tuple(map(burst, ours, base)), *map(saving, ours, base), saving(fresh, base[1]), controller.stats())


def share(part, whole):
    return f"{part / whole:.2f}" if whole > 0.01 else "-"


def main():
    print(f"targets: bursts at most {MOST_BURST:g}, after/before at least {LEAST_RECOVERED:g}")
    row = "{:<10}{:>5}{:>13}{:>12}{:>13}{:>7}{:>7}{:>13}{:>12}{:>6}{:>7}{:>10}  {}".format
    savings = ("saved before", "after", "fresh", "after/before", "after/fresh")
    print(row("resonance", "seed", "burst before", "burst after", *savings, "tests", "models", "fallbacks", ""))
    misses = 0
    for name, move in MOVES.items():
        for seed in SEEDS:
            found = case(move, seed)
            figures = [f"{figure:.2f}" for figure in (*found.bursts, found.before, found.after, found.fresh)]
            shares = share(found.after, found.before), share(found.after, found.fresh)
            counts = *(found.stats["identification"][key] for key in ("tests", "models")), found.stats["fallbacks"]
            print(row(name, seed, *figures, *shares, *counts, "ok" if found.is_met else "MISS"), flush=True)
            misses += not found.is_met
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
