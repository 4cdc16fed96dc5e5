"""A model's dead times. What all paths share is the plant's `input_delay`, and the rest become states."""

import math
from typing import Literal

import numpy as np

from controller_service.control.plant_config import MAX_STATES
from controller_service.control.systems import System, held, tustin
from controller_service.errors import InputError
from controller_service.files.models.properties import Entries, Lti, Ratio, Roots
from controller_service.files.models.realisation import realised, series
from controller_service.files.sizes import too_large
from controller_service.files.variables import Array

Tap = tuple[int, float]  # an input, and by how many steps it is delayed
_WHOLE = 1e-6  # steps


def with_delays(
    lti: Lti, dt: float | None, remarks: list[str], *, role: Literal["state", "outputs", "base"]
) -> tuple[int, System | None]:
    """The `input_delay`, and a discrete system with the other delays in it, if there are any."""
    if not (step := 1.0 if lti.Ts else dt):
        raise InputError("has a delay in seconds, so the loop needs its sample time; give it with --dt or plant.dt")
    if (longest := lti.delays.max() / step) > MAX_STATES:
        raise InputError(too_large(f"has a delay of {longest:.0f} steps, each of them a state"))
    taps, lags, undelayed = _split(lti, step)
    shared = 0 if role == "base" else math.floor(min(steps for _, steps in taps))
    is_even = all(steps == shared for _, steps in taps) and not lags.any()
    # A config's D acts a step late. With one step of the delay in the states, there is no D and the model is exact.
    if shared and role == "outputs" and lti.is_direct and (lti.Ts or not is_even):
        shared, is_even = shared - 1, False
    if shared:
        remarks.append(f"has a delay, of which {shared} step(s) were taken as input_delay")
    if is_even:
        return shared, None
    if role == "state":
        cause = "has an InputDelay that is not one whole number of steps for all inputs, so its state is not enough"
        raise InputError(f"{cause}; choose a dt that divides it, or add --measures outputs")
    if (lags % 1).any() or (role == "base" and any(steps % 1 for _, steps in taps)):
        mend = "choose a dt that divides it, or convert it in MATLAB with absorbDelay(c2d(sys, Ts))"
        raise InputError(f"has a delay that is no whole number of steps; {mend}")
    system, taps = realised(undelayed), [(j, steps - shared) for j, steps in taps]
    order = len(system.A)
    if not lti.Ts:
        system, taps = (tustin(system, step), taps) if role == "base" else _sampled(system, taps, step)
    inputs, outputs = _registers(taps, len(lti.input_delays)), _registers(list(enumerate(lags)), len(lags))
    system = series(inputs, system)
    system = _dual(series(outputs, _dual(system)))
    remarks.append(f"has a delay that was turned into {len(system.A) - order} more state(s)")
    return shared, system


def _in_steps(delays: Array, step: float) -> Array:
    steps = delays / step
    return np.where(abs(steps - steps.round()) < _WHOLE, steps.round(), steps)


def _split(lti: Lti, step: float) -> tuple[list[Tap], Array, Lti]:
    """Taps, the steps by which each output lags further, and a model without delays that has an input for each tap."""
    if isinstance(lti.form, System):
        least = lti.output_delays.min()
        taps = list(enumerate(_in_steps(lti.input_delays + least, step).tolist()))
        return taps, _in_steps(lti.output_delays - least, step), lti
    steps = _in_steps(lti.delays, step)
    paths = {(i, j) for i, j in np.ndindex(steps.shape) if lti.form[i][j].degrees[0] >= 0}
    taps = sorted({(j, float(steps[i, j])) for i, j in paths}) or [(0, 0.0)]
    none = np.zeros(0, np.complex128)
    zero = Roots(none, none, 0.0) if isinstance(lti.form[0][0], Roots) else Ratio(np.zeros(1), np.ones(1))
    entries: Entries = [[row[j] if steps[i, j] == k else zero for j, k in taps] for i, row in enumerate(lti.form)]
    return taps, np.zeros(len(steps)), lti._replace(form=entries)


def _sampled(system: System, taps: list[Tap], dt: float) -> tuple[System, list[Tap]]:
    """Exact under a hold: with a delay of d steps and a fraction, a step feels u of d + 1 steps ago and then of d."""
    A, B, C, D = system
    with np.errstate(all="ignore"):
        transition, whole = held(A, B, dt)
        late = np.hstack([held(A, B[:, [v]], (1 - steps % 1) * dt)[1] for v, (_, steps) in enumerate(taps)])
    both = [(j, float(rounded(steps))) for rounded in (math.floor, math.ceil) for j, steps in taps]
    return System(transition, np.hstack([late, whole - late]), C, np.hstack([0 * D, D])), both


def _registers(taps: list[Tap], inputs: int) -> System:
    """A shift register for each input, with an output for each tap."""
    lengths = [max((int(steps) for k, steps in taps if k == j), default=0) for j in range(inputs)]
    if (n := sum(lengths)) > MAX_STATES:
        raise InputError(too_large(f"has delays of {n} steps in all, each of them a state"))
    starts = np.cumsum([0, *lengths])
    A, B, C, D = np.eye(n, k=-1), np.zeros((n, inputs)), np.zeros((len(taps), n)), np.zeros((len(taps), inputs))
    for j in np.flatnonzero(lengths):
        A[starts[j]], B[starts[j], j] = 0.0, 1.0
    for row, (k, steps) in enumerate(taps):
        if steps:
            C[row, starts[k] + int(steps) - 1] = 1.0
        else:
            D[row, k] = 1.0
    return System(A, B, C, D)


def _dual(system: System) -> System:
    return System(system.A.T, system.C.T, system.B.T, system.D.T)
