"""The closed loop: a simulated plant x' = Ax + Bu + w, driven by any step function.

The step function may be a `Controller`'s, a `Client`'s or a plain gain. Like a real plant, this one speaks in absolute
values, while A and B act on deviations from the operating point.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from controller_service.control.design import Design

Array = NDArray[np.float64]
Step = Callable[[Array], ArrayLike]

DIVERGED = 1e100  # a state beyond this ends the run, while its square is still finite


@dataclass(frozen=True)
class Plant:
    """A discrete plant that applies each command `input_delay` steps late, and holds `u_op` until the first arrives."""

    A: Array
    B: Array
    x_op: Array | float = 0.0
    u_op: Array | float = 0.0
    input_delay: int = 0

    @classmethod
    def of(cls, design: "Design") -> Self:
        return cls(design.A, design.B, design.x_op, design.u_op, design.config.plant.input_delay)


@dataclass(frozen=True)
class Trajectory:
    """Row t holds the state x_t and the command that answered it, both absolute."""

    x: Array
    u: Array
    applied: Array  # what acted on the plant at t: `u`, delayed
    seconds: Array  # how long each call of the step function took
    final_x: Array
    diverged: bool  # if so, there are fewer rows than disturbances


def run_closed_loop(
    plant: Plant,
    step: Step,
    disturbances: Array,
    *,
    start: ArrayLike | None = None,
    progress: Callable[[int], None] | None = None,
    anchors: Array | None = None,
) -> Trajectory:
    """Take one step for each row of `disturbances`, from `start` or else the operating point.

    `progress` is told the count of steps after each one, outside the time that is measured. The plant is put in the
    state in each row of `anchors` that is not NaN.
    """
    steps, (n_x, n_u), delay = len(disturbances), plant.B.shape, plant.input_delay
    x, seconds = np.empty((steps, n_x)), np.empty(steps)
    commands = np.empty((delay + steps, n_u))
    commands[:delay] = plant.u_op
    deviation = np.zeros(n_x) if start is None else np.asarray(start, dtype=np.float64) - plant.x_op
    done = 0
    while done < steps and np.abs(deviation).max() < DIVERGED:
        if anchors is not None and not np.isnan(anchors[done, 0]):
            deviation = anchors[done] - plant.x_op
        x[done] = state = deviation + plant.x_op
        began = time.perf_counter()
        command = step(state)
        seconds[done] = time.perf_counter() - began
        commands[delay + done] = command
        deviation = plant.A @ deviation + plant.B @ (commands[done] - plant.u_op) + disturbances[done]
        done += 1
        if progress:
            progress(done)
    u, applied = commands[delay : delay + done], commands[:done]
    return Trajectory(x[:done], u, applied, seconds[:done], deviation + plant.x_op, diverged=done < steps)
