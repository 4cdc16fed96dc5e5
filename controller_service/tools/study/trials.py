"""One sequence of disturbances, and every learner's regret on it. The result depends on nothing but the trial."""

import hashlib
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import msgpack
import numpy as np
from threadpoolctl import ThreadpoolController

from controller_service import __version__
from controller_service.compiled.arrays import Array
from controller_service.control.rollout import roll_out
from controller_service.formats.design import read_design
from controller_service.tools.regret.best_gain import best_linear_gain
from controller_service.tools.regret.problem import Problem
from controller_service.tools.study.noises import Noise

_KEY_VERSION = "0.1.0"  # stored in every key, so it does not follow the release


@dataclass(frozen=True)
class Trial:
    noise_name: str
    noise: Noise
    horizon: int
    seed: int
    designs: dict[str, dict[str, Any]]  # by learner, as plain values, so that every worker has the same bits
    recorded: Array | None

    def key(self) -> str:
        """Equal only for trials that give equal results, but for `auto`'s from release to release."""
        configs = {name: plain["config"] for name, plain in self.designs.items()}
        recorded = None if self.recorded is None else self.recorded.tobytes()
        parts = [_KEY_VERSION, self.noise.model_dump(), self.horizon, self.seed, configs, recorded]
        return hashlib.sha256(msgpack.packb(parts)).hexdigest()[:32]


@dataclass(frozen=True)
class Result:
    key: str
    best_linear_cost: float
    costs: dict[str, float]  # infinite for a learner under which the state overflowed
    release: str = __version__


def run_trial(trial: Trial) -> Result:
    designs = {name: read_design(plain) for name, plain in trial.designs.items()}
    first, noise, costs = next(iter(designs.values())), trial.noise, {}
    with _thread_pools().limit(limits=1), np.errstate(all="ignore"):  # threads would change the order of sums
        entry = first.B if noise.through_inputs else np.eye(first.n_x)
        signals = noise.signals(trial.horizon, entry.shape[1], trial.seed) if trial.recorded is None else trial.recorded
        w = noise.scale * signals @ entry[:, : signals.shape[1]].T
        problem = Problem.of(first, w)
        for name, made in designs.items():
            x, u = roll_out(made, w)
            costs[name] = float(problem.cost.values(x, u).sum()) if len(x) == len(w) else math.inf
        return Result(trial.key(), best_linear_gain(problem)[1], costs)


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
