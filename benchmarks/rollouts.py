"""Whole closed loops inside compiled code, as a study runs them."""

import time

import numpy as np

from benchmarks.problems import exact_config
from benchmarks.results import Result
from controller_service.control.rollout import roll_out
from controller_service.tools.profile.workload import Workload

STEPS = 100_000


def rollout(effort):
    workload, seconds = Workload.of(exact_config(2, 1, 20), rows=STEPS), []
    for _ in range(1 + effort.of(10)):  # the first compiles
        began = time.perf_counter()
        x, _ = roll_out(workload.design, workload.gusts)
        seconds.append((time.perf_counter() - began) / len(x))
    rate = 1 / float(np.median(seconds[1:]))
    yield Result("a study's rollout on one core, 2×1, H = 20, over 500,000", rate, 500_000, "steps/s", at_least=1)
