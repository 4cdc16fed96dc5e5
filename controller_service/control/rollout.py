"""A whole closed loop on the model, inside compiled code, through the kernels that answer real plants."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import entry, machine_code
from controller_service.compiled.linalg import blend, copy
from controller_service.control.costs.form import Cost
from controller_service.control.design import Design
from controller_service.control.learners.interface import Learner
from controller_service.control.loop import Loop
from controller_service.control.policy import OVERFLOW, Policy, respond
from controller_service.control.training import WHOLE_STEP, Training, train


def roll_out(design: Design, w: Array) -> tuple[Array, Array]:
    """x_t and u_t, in deviations, from x = 0 under the config's own cost. They end early if the state overflows."""
    w = np.ascontiguousarray(w, np.float64)
    if w.ndim != 2 or w.shape[1] != design.n_x:
        raise ValueError(f"w must have {design.n_x} columns")
    x, u = np.zeros_like(w), np.zeros((len(w), design.n_u))
    policy, training, learner, cost = Loop(design).compiled_parts()
    training.reporting = training.guarded
    arguments = (policy, training, learner, cost, w, x, u)
    steps = machine_code(_roll_out, *arguments)(*arguments)
    return x[:steps], u[:steps]


@entry
def _roll_out(policy: Policy, training: Training, learner: Learner, cost: Cost, w: Array, x: Array, u: Array) -> int:
    copy(policy.x, policy.plant.x_op)
    zero, true = len(w) - len(x), len(w) == len(x)  # for literals, numba would compile each entry again
    for t in range(len(w)):
        if respond(policy, zero) >= OVERFLOW:
            return t
        train(training, learner, cost, zero + WHOLE_STEP, zero, zero, true)
        copy(x[t], policy.state)
        copy(u[t], policy.input)
        copy(policy.x, policy.predicted)
        blend(policy.x, 1.0, w[t], 1.0)
        blend(policy.x, 1.0, policy.plant.x_op, 1.0)
    return len(w)
