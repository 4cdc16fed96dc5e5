"""Find an FMU's discrete A and B, and its input delay, by central differences between short runs.

This asks nothing optional of the FMU and includes its solver's own behaviour, and what the FMU does by itself, such as
a gust, cancels in the difference. B is the first response to a pulse in each input. A comes from nudging the start
values where the states take them, and otherwise from how the pulses' responses go on.
"""

from dataclasses import dataclass

import numpy as np

from controller_service.errors import InputError
from controller_service.files.source import listed, mistake
from controller_service.tools.fmu.signals import Signal
from controller_service.tools.fmu.simulator import Simulator
from controller_service.tools.runner import Array

# Relative to a signal's size: well above a solver's tolerance, while a central difference errs by only their squares.
_STATE_NUDGE, _INPUT_NUDGE = 1e-3, 1e-2
_FEWEST_STEPS, _MOST_STEPS = 12, 100  # of a pulse's response, beyond one for each state
_LEAST_REACH = 1e-7
_MOST_UNEXPLAINED = 0.02


@dataclass(frozen=True)
class Linearisation:
    A: Array
    B: Array
    delay: int
    warnings: tuple[str, ...]


def linearise(simulator: Simulator, x_op: Array, u_op: Array) -> Linearisation:
    """About `x_op` if the states take start values, and otherwise about where the FMU starts."""
    probe = _Probe(simulator, x_op, u_op)
    pulses = [probe.pulse_response(j) for j in range(len(u_op))]
    first_moves = [int(np.argmax(pulse[1:].any(axis=1))) for pulse in pulses if pulse.any()]
    if not first_moves:
        raise probe.refusal("no input moves the states")
    delay = min(first_moves)
    if min(map(len, pulses)) < delay + 2:
        raise probe.refusal("the FMU ends before all its inputs have acted")
    B = np.column_stack([pulse[delay + 1] for pulse in pulses])
    before = np.vstack([pulse[delay + 1 : -1] for pulse in pulses])
    after = np.vstack([pulse[delay + 2 :] for pulse in pulses])
    if probe.settable:
        A = np.column_stack([probe.state_response(i) for i in range(len(x_op))])
    else:
        A = _continuation(probe, before, after)

    warnings = []
    if idle := [simulator.inputs[j].name for j in np.flatnonzero(~B.any(axis=0)).tolist()]:
        warnings.append(f"{listed(idle)} moves no state at first; leave it out of --inputs if it is no actuator")
    unexplained = np.linalg.norm(after - before @ A.T, axis=0)
    if (unexplained > _MOST_UNEXPLAINED * np.linalg.norm(after - before, axis=0) + 1e-6 * abs(after).sum(0)).any():
        warnings.append(
            "the linear model does not follow the FMU's response to a pulse; "
            "--states may lack a state, --dt may be no multiple of its solver's step, "
            "or the FMU may be far from linear or from rest at the operating point"
        )
    return Linearisation(A, B, delay, tuple(warnings))


class _Probe:
    def __init__(self, simulator: Simulator, x_op: Array, u_op: Array) -> None:
        self._simulator, self._x_op = simulator, x_op
        self._u_op = np.pad(u_op, (0, len(simulator.inputs) - len(u_op)))  # the disturbances rest
        self.settable = all(state.takes_start for state in simulator.states)

    def state_response(self, i: int) -> Array:
        low, high = _either_side(self._x_op, i, self._simulator.states[i], _STATE_NUDGE)
        difference: Array = self._run(high, self._u_op, 1)[1] - self._run(low, self._u_op, 1)[1]
        return difference / float(high[i] - low[i])

    def pulse_response(self, j: int) -> Array:
        """A row for each step from 0, for a unit pulse in one input."""
        low, high = _either_side(self._u_op, j, self._simulator.inputs[j], _INPUT_NUDGE)
        above, below = (self._run(self._x_op, u, len(self._x_op) + _MOST_STEPS) for u in (high, low))
        steps = min(len(above), len(below))
        return (above[:steps] - below[:steps]) / float(high[j] - low[j])

    def refusal(self, cause: str) -> InputError:
        mend = "check --states, --inputs and --dt, or give plant.A and plant.B in a CONFIG"
        return mistake(self._simulator.model.path, f"A and B cannot be found, since {cause}; {mend}")

    def _run(self, x: Array, first_u: Array, steps: int) -> Array:
        simulator = self._simulator
        start_values = list(zip(simulator.states, x.tolist(), strict=True)) if self.settable else []
        rows = [simulator.start(self._u_op, start_values)]
        reach = np.array([_size(state, value) for state, value in zip(simulator.states, rows[0], strict=True)])
        while len(rows) <= steps and (state := simulator.step(self._u_op if rows[1:] else first_u)) is not None:
            rows.append(state)
            # An unstable plant soon leaves the region that is being linearised.
            if len(rows) > len(x) + _FEWEST_STEPS and (abs(state - rows[0]) > 0.1 * reach).any():
                break
        if len(rows) < 2:
            raise self.refusal("the FMU ends at its first step")
        return np.array(rows)


def _size(signal: Signal, value: float) -> float:
    return max(abs(value), abs(signal.attribute("nominal", 1.0)))


def _either_side(point: Array, index: int, signal: Signal, nudge: float) -> tuple[Array, Array]:
    low, high = point.copy(), point.copy()
    step = nudge * _size(signal, point[index])
    low[index] = max(point[index] - step, signal.range[0])
    high[index] = min(point[index] + step, signal.range[1])
    if low[index] >= high[index]:
        cause = f"{signal.name} cannot be {point[index]:g}, since the FMU declares that it is {signal.range_text}"
        raise InputError(f"{cause}; set plant.x_op and plant.u_op within its range")
    return low, high


def _continuation(probe: _Probe, before: Array, after: Array) -> Array:
    """The A with after = A before, for each row."""
    scale = np.linalg.norm(before, axis=0)
    if scale.all():
        transposed, _, rank, _ = np.linalg.lstsq(before / scale, after / scale, rcond=_LEAST_REACH)
        if rank == len(scale):
            return np.asarray(transposed.T * scale[:, None] / scale)
    raise probe.refusal("the states take no start values, and the inputs do not move each in a way of its own")
