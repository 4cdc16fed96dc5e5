"""A whole closed loop on the model, inside compiled code, through the kernels that answer real plants."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import entry, machine_code
from controller_service.compiled.linalg import blend, copy
from controller_service.control.costs.form import Cost
from controller_service.control.design import Design
from controller_service.control.learners.interface import Learner
from controller_service.control.loop import Loop
from controller_service.control.step import OVERFLOW, Step, respond
from controller_service.control.training import WHOLE_STEP, Training, train


def roll_out(design: Design, w: Array) -> tuple[Array, Array]:
    """x_t and u_t, in deviations, from x = 0 under the config's own cost. They end early if the state overflows."""
    w = np.ascontiguousarray(w, np.float64)
    if w.ndim != 2 or w.shape[1] != design.n_x:
        raise ValueError(f"w must have {design.n_x} columns")
    x, u = np.zeros_like(w), np.zeros((len(w), design.n_u))
    loop = Loop(design)
    loop.training.reporting = loop.training.guarded
    arguments = (loop.step, loop.training, loop.learner, loop.costs.latest.cost, w, x, u)
    steps = machine_code(_roll_out, *arguments)(*arguments)
    return x[:steps], u[:steps]


@entry
def _roll_out(step: Step, training: Training, learner: Learner, cost: Cost, w: Array, x: Array, u: Array) -> int:
    copy(step.x, step.plant.x_op)
    zero, true = len(w) - len(x), len(w) == len(x)  # for literals, numba would compile each entry again
    for t in range(len(w)):
        if respond(step, zero) >= OVERFLOW:
            return t
        train(training, learner, cost, zero + WHOLE_STEP, zero, zero, true)
        copy(x[t], step.estimator.state)
        copy(u[t], step.input)
        copy(step.x, step.estimator.predicted)
        blend(step.x, 1.0, w[t], 1.0)
        blend(step.x, 1.0, step.plant.x_op, 1.0)
    return len(w)
