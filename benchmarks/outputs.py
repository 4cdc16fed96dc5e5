"""The cost of a step under a user's base, on a plant of a disk drive's size: 44 modes, two inputs and one sensor."""

import time

import numpy as np
from scipy.linalg import block_diag

from benchmarks.results import Result
from controller_service import Controller

MODES, BASE_STATES, BLOCK = 44, 8, 1000


def flexible_loop():
    rng = np.random.default_rng(0)
    turns = np.linspace(0.05, 2.8, MODES)
    A = block_diag(*(0.98 * np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in turns))
    plant = {"A": A, "B": rng.normal(size=(2 * MODES, 2)) / 30, "C": rng.normal(size=(1, 2 * MODES)) / 10}
    base = {"A": np.diag(np.linspace(0.1, 0.8, BASE_STATES)), "B": np.ones((BASE_STATES, 1))}
    base |= {"C": rng.normal(size=(2, BASE_STATES)) / 100, "D": np.full((2, 1), 0.01)}
    return {"plant": plant, "base": base, "cost": {"R": 0.01}}


def in_numpy(base):
    A, B, C, D, state = *(base[key] for key in "ABCD"), np.zeros(BASE_STATES)

    def step(y):
        u, state[:] = C @ state - D @ y, A @ state - B @ y
        return u

    return step


def under_a_base(effort):
    config, rounds = flexible_loop(), effort.of(20)
    A, B, C = (config["plant"][key] for key in "ABC")
    controller, x, readings = Controller(config), np.zeros(len(A)), []
    for t in range(rounds * BLOCK):
        readings.append(C @ x)
        x = A @ x + B @ (controller.step(readings[-1]) + np.sin([0.11 * t, 0.37 * t]))
    times = {Controller(config).step: [], in_numpy(config["base"]): []}
    for step in effort.turns(times, 20):
        block, began = readings[len(times[step]) * BLOCK :][:BLOCK], time.perf_counter()
        for y in block:
            step(y)
        times[step].append(1e6 * (time.perf_counter() - began) / BLOCK)
    ours, theirs = map(np.median, times.values())
    yield Result("whole `auto` step under a base, 88 states, over that base in NumPy", ours, theirs, "µs", at_most=4)
