"""A whole closed loop on the model, inside compiled code, through the kernels that answer real plants."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import entry, machine_code
from controller_service.compiled.linalg import blend, copy
from controller_service.compiled.native import call_entry, entry_address
from controller_service.compiled.state import Integers
from controller_service.control.design import Design
from controller_service.control.loop import Loop
from controller_service.control.step import OVERFLOW, Step, respond
from controller_service.control.training import WHOLE_STEP, train


def roll_out(design: Design, w: Array) -> tuple[Array, Array]:
    """x_t and u_t, in deviations, from x = 0 under the config's own cost. They end early if the state overflows."""
    w = np.ascontiguousarray(w, np.float64)
    if w.ndim != 2 or w.shape[1] != design.n_x:
        raise ValueError(f"w must have {design.n_x} columns")
    x, u = np.zeros_like(w), np.zeros((len(w), design.n_u))
    loop = Loop(design)
    loop.training.reporting = loop.training.guarded
    # By address: by name, numba would compile both again, and once for each kind of learner.
    states = (loop.training, loop.learner, loop.costs.latest.cost)
    entries = (entry_address(respond, loop.step, 0), entry_address(train, *states, 0, 0, 0, False))
    arguments = (loop.step, np.array([*entries, *states], np.int64), w, x, u)
    steps = machine_code(_roll_out, *arguments)(*arguments)
    return x[:steps], u[:steps]


@entry
def _roll_out(step: Step, addresses: Integers, w: Array, x: Array, u: Array) -> int:
    copy(step.x, step.plant.x_op)
    respond_at, train_at, training, learner, cost = addresses
    zero = np.int64(0)
    for t in range(len(w)):
        if call_entry(respond_at, step, zero) >= OVERFLOW:
            return t
        call_entry(train_at, training, learner, cost, zero + WHOLE_STEP, zero, zero, True)
        copy(x[t], step.estimator.state)
        copy(u[t], step.input)
        copy(step.x, step.estimator.predicted)
        blend(step.x, 1.0, w[t], 1.0)
        blend(step.x, 1.0, step.plant.x_op, 1.0)
    return len(w)
