"""What a run's recorded readings and inputs tell of the model's state, and of the disturbance.

With outputs, the loop's own Kalman filter is run over the record. The record is then exactly a run of the model, whose
state is the estimate, under one disturbance on that state and another on the outputs. Under other inputs, that model
gives the recorded y plus its response to the change in u, even if the plant is unstable.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.control.design import Design
from controller_service.tools.runner import Array


class Estimates(NamedTuple):
    """A row for each step. What is not known is NaN."""

    states: Array  # absolute
    w: Array  # what the next reading holds beyond its prediction
    on_states: Array  # x' - Ax - Bu
    on_outputs: Array  # y - Cx - Du, which is zero if the state is measured


def estimate(design: Design, t: NDArray[np.int64], stretch: NDArray[np.int64], x: Array, applied: Array) -> Estimates:
    """From absolute readings and inputs. Rows of one `stretch` follow each other with no break between them."""
    if design.config.plant.is_unknown:
        return Estimates(*(np.full((len(t), width), np.nan) for width in (design.n_x, design.n_y) * 2))
    delay, inputs = design.config.plant.input_delay, applied - design.u_op
    acting = np.full_like(inputs, np.nan)
    rows = np.arange(delay, len(t))
    rows = rows[stretch[rows] == stretch[rows - delay]]
    acting[rows] = inputs[rows - delay]
    acting[t < delay] = 0
    is_first = np.append(True, stretch[1:] != stretch[:-1])
    states, innovations, on_outputs = x - design.y_op, None, np.zeros_like(x)
    if design.config.plant.n_outputs:
        likely = np.nan_to_num(np.where(np.isnan(acting), inputs, acting))
        states, innovations, on_outputs = _filter(design, x - design.y_op, likely, is_first)
    on_states = np.full_like(states, np.nan)
    on_states[:-1] = states[1:] - states[:-1] @ design.A.T - acting[:-1] @ design.B.T
    on_states[:-1][is_first[1:]] = np.nan
    if innovations is None:
        return Estimates(x, on_states, on_states, on_outputs)
    w = np.where(np.isnan(on_states[:, :1]), np.nan, np.roll(innovations, -1, axis=0))
    return Estimates(states + design.x_op, w, on_states, on_outputs)


def _filter(design: Design, y: Array, acting: Array, is_first: NDArray[np.bool_]) -> tuple[Array, Array, Array]:
    (C, D), gains = design.config.plant.sensors(), (design.parts["L"], design.parts["first_gain"])
    before = np.pad(acting[:-1], ((1, 0), (0, 0)))
    seen, driven = y - before @ D.T, before @ design.B.T
    states, innovations, state = np.empty((len(y), design.n_x)), np.empty_like(y), np.zeros(design.n_x)
    for k, first in enumerate(is_first.tolist()):
        state = design.A @ state + driven[k]
        innovations[k] = news = seen[k] - C @ state
        states[k] = state = state + gains[first] @ np.where(np.isnan(news), 0.0, news)
    return states, innovations, seen - states @ C.T
