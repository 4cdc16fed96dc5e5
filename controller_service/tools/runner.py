"""The closed loop: a simulated plant x' = Ax + Bu + w, driven by any step function.

The step function may be a `Controller`'s, a `Client`'s or a plain gain. Like a real plant, this one speaks in absolute
values, while A and B act on deviations from the operating point. With a C, it sends y = Cx + Du in the place of x,
where u is the input that acted over the step before.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.control.config import LoopConfig
    from controller_service.control.design import Design

Array = NDArray[np.float64]
Step = Callable[[Array], ArrayLike]

DIVERGED = 1e100  # a state beyond this ends the run, while its square is still finite


def require_model(config: "LoopConfig", use: str) -> None:
    if config.plant.is_unknown:
        raise InputError(
            f"plant: has only n_y and n_u, so there is no model to {use}; "
            "give A and B, or num and den, or the plant that a running loop's model() returns"
        )


@dataclass(frozen=True)
class Plant:
    """A discrete plant that applies each command `input_delay` steps late, and holds `u_op` until the first arrives."""

    A: Array
    B: Array
    x_op: Array | float = 0.0
    u_op: Array | float = 0.0
    input_delay: int = 0
    C: Array | None = None
    D: Array | None = None
    y_op: Array | float = 0.0

    @classmethod
    def of(cls, design: "Design") -> Self:
        plant = design.config.plant
        C, D = (None if matrix is None else np.array(matrix) for matrix in (plant.C, plant.D))
        return cls(design.A, design.B, design.x_op, design.u_op, plant.input_delay, C, D, design.y_op)

    def reading(self, deviation: Array, acted: Array) -> Array:
        if self.C is None:
            return deviation + self.x_op
        y = self.C @ deviation + self.y_op
        return y if self.D is None else y + self.D @ acted


@dataclass(frozen=True)
class Trajectory:
    """Row t holds what was measured at t and the command that answered it, both absolute."""

    x: Array  # the state, or the outputs, without sensor noise
    u: Array
    applied: Array  # what acted on the plant at t: `u`, delayed
    seconds: Array  # how long each call of the step function took
    final_x: Array  # the model's state
    diverged: bool  # if so, there are fewer rows than disturbances
    states: Array | None = None  # the model's, where it has outputs


def run_closed_loop(
    plant: Plant,
    step: Step,
    disturbances: Array,
    *,
    start: ArrayLike | None = None,
    earlier: Array | None = None,
    progress: Callable[[int], None] | None = None,
    anchors: Array | None = None,
    on_outputs: Array | None = None,
    sensor_noise: Array | None = None,
) -> Trajectory:
    """Take one step for each row of `disturbances`, from `start` or else the operating point.

    `progress` is told the count of steps after each one, outside the time that is measured. The plant is put in the
    state in each row of `anchors` that is not NaN. `on_outputs` is added to what is measured, and `sensor_noise` only
    to what the step function is told of it. `earlier` holds the `input_delay` + 1 commands before the first step.
    """
    steps, (n_x, n_u), delay = len(disturbances), plant.B.shape, plant.input_delay
    x, seconds = np.empty((steps, n_x if plant.C is None else len(plant.C))), np.empty(steps)
    states = None if plant.C is None else np.empty((steps, n_x))
    commands = np.empty((delay + steps, n_u))
    commands[:delay] = plant.u_op if earlier is None else earlier[1:]
    deviation = np.zeros(n_x) if start is None else np.asarray(start, dtype=np.float64) - plant.x_op
    done, acted = 0, np.zeros(n_u) if earlier is None else earlier[0] - plant.u_op
    while done < steps and np.abs(deviation).max() < DIVERGED:
        if anchors is not None and not np.isnan(anchors[done, 0]):
            deviation = anchors[done] - plant.x_op
        if states is not None:
            states[done] = deviation + plant.x_op
        reading = plant.reading(deviation, acted)
        x[done] = reading = reading if on_outputs is None else reading + on_outputs[done]
        if sensor_noise is not None:
            reading = reading + sensor_noise[done]
        began = time.perf_counter()
        command = step(reading)
        seconds[done] = time.perf_counter() - began
        commands[delay + done] = command
        acted = commands[done] - plant.u_op
        deviation = plant.A @ deviation + plant.B @ acted + disturbances[done]
        done += 1
        if progress:
            progress(done)
    u, applied = commands[delay : delay + done], commands[:done]
    states = None if states is None else states[:done]
    return Trajectory(x[:done], u, applied, seconds[:done], deviation + plant.x_op, done < steps, states)
