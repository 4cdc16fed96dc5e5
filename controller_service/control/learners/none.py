"""No learning: K alone."""

from typing import Literal

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import implements
from controller_service.control.learners.interface import Learner, LearnerKind, Plan, observe, remember, update
from controller_service.control.plant import Plant


class NoneConfig(LearnerKind):
    kind: Literal["none"]

    def plan(self, plant: Plant, W: Array, W_is_exact: bool) -> Plan:
        return Plan()

    def build(self, plant: Plant, plan: Plan) -> Learner:
        return Idle(M=np.zeros((len(plant.K), 0)))


class Idle(Learner):
    def trust(self) -> float:
        return 0.0


@implements(observe, Idle)
def _observe(learner: Idle, w: Array, drift: Array, after_gap: int, pace: int, queries: Array) -> bool:
    return False


@implements(update, Idle)
def _update(learner: Idle, queries: Array, gradients: Array, set_point: Array, slope: Array, known: bool) -> None:
    return None


@implements(remember, Idle)
def _remember(learner: Idle, back: int) -> None:
    return None
