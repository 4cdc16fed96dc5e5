"""What a learner is: a config that plans it, a state, and two kernels."""

from dataclasses import dataclass, field

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.state import Matrix, State
from controller_service.control.plant import Plant
from controller_service.control.validation import Bounds, Model, Positive, as_vector
from controller_service.errors import InputError

IN_TIME, BEHIND, FROZEN = range(3)


@dataclass(frozen=True)
class Plan:
    """The outcome of a learner's set-up, as plain data."""

    lags: int = 0  # H
    poles: Array = field(default_factory=lambda: np.zeros(0))  # of the slow features
    queries: int = 0  # points at which it needs each cost
    robust: bool = False  # whether spikes are filtered and the guard is on
    words: int = 0  # of memory
    numbers: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def signal_weights(numbers: dict[str, Array]) -> Array:
    """A matrix whose top left corner, P, makes w'Pw the cost of a disturbance. Only a robust plan has one."""
    return numbers.get("P_w", numbers.get("P", np.zeros((0, 0))))


class Learner(State):
    M: Matrix  # a row for each input, and a column for each feature
    revision: int = 0  # rises when M changes

    def restart(self, M: Array) -> None:
        """Forget what was learned, and go on from M."""
        self.M[:] = M
        self.revision += 1

    def trust(self) -> float:
        """The share of the learned feedforward that is applied."""
        return 1.0


class LearnerKind(Model):
    authority: Bounds | None = None
    probe: bool = True
    max_sensitivity: Positive | None = None

    def authorities(self, m: int) -> Array:
        """The most that learning may add to each of m inputs."""
        caps = as_vector(self.authority, m, "learner.authority", "input", np.inf)
        if (caps < 0).any():
            raise InputError("learner.authority: must not be negative; give the most that learning may add to an input")
        return caps

    def excitations(self, m: int) -> Array:
        """The largest test signal that each may get while the plant is identified."""
        return np.zeros(m)

    def plan(self, plant: Plant, W: Array, W_is_exact: bool) -> Plan:
        """The slow part of the set-up. W is a quadratic model of the cost, and may be the cost itself."""
        raise NotImplementedError

    def build(self, plant: Plant, plan: Plan) -> Learner:
        raise NotImplementedError


def observe(learner: Learner, w: Array, drift: Array, after_gap: int, pace: int, queries: Array) -> bool:
    """Take in w_{t-1}, and write the points (x, u) where c_t is needed. Returns False to do without the update.

    Under a reference, `drift` is the part of w that comes of that.
    """
    raise NotImplementedError("kernels only")


def update(learner: Learner, queries: Array, gradients: Array, set_point: Array, slope: Array, known: bool) -> None:
    """Learn from c_t's gradients at the queries, if they are `known`. `slope` is that at the set-point."""
    raise NotImplementedError("kernels only")


def remember(learner: Learner, back: int) -> None:
    """Note what has been learned so far; or go `back` to the last such note. Only a robust plan's learner is asked."""
    raise NotImplementedError("kernels only")
