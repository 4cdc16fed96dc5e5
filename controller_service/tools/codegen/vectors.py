"""`controller_test.c`: a run of the Python loop on its model, with a lost reading, a spike, limits and a reference."""

from typing import NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.filters.envelope import _ALLOWANCE, Envelope
from controller_service.control.loop import Loop
from controller_service.control.plant import Plant
from controller_service.control.stability import spectral_radius
from controller_service.errors import InputError
from controller_service.formats import state as states
from controller_service.tools.codegen.law import PRESSED
from controller_service.tools.codegen.syntax import Precision, source

_STEPS = 200  # after the filter has settled and the features have filled
_LOST, _SPIKE, _TRACKING = 160, 120, 80  # steps before the end
_SENSOR_NOISE, _SPIKE_SIZE, _SET_POINT = 0.02, 3.0, 0.2  # times a reading's swing
_RUNAWAY, _TRIES = 30.0, 12  # times that swing: an unstable plant has escaped its limits, and gets a smaller load


class _Run(NamedTuple):
    readings: Array
    references: Array
    inputs: Array


def self_test(frozen: Loop, precision: Precision) -> str:
    step, plant = frozen.step, frozen.step.plant
    steps = _STEPS + step.estimator.filter.settling + min(step.law.features.lags, _STEPS)
    run = _bounded_run(frozen, steps, precision)
    swing = abs(run.inputs - plant.u_op).max(axis=0)
    tolerance = precision.tolerance * np.maximum(swing, 1e-3 * swing.max()) + 8 * precision.epsilon * abs(plant.u_op)
    constants = {"SIZE": plant.own, "STEPS": steps, "LOST_AT": steps - _LOST, "TRACKS_FROM": steps - _TRACKING}
    tables = {"A": plant.A[: plant.own, : plant.own], "B": plant.B[: plant.own], "TOLERANCE": tolerance}
    tables |= {name.upper(): values.ravel() for name, values in run._asdict().items()}
    return source("controller_test.c", constants, tables, precision)


def _bounded_run(frozen: Loop, steps: int, precision: Precision) -> _Run:
    plant, rng = frozen.step.plant, np.random.default_rng(0)
    loads = np.sin(0.2 * np.arange(steps)[:, None] + np.arange(frozen.n_u)) + 0.3 * rng.normal(size=(steps, frozen.n_u))
    y_swing, u_swing = _swings(plant, loads)
    y_swing = np.where(y_swing > 0, y_swing, y_swing.max() or 1.0)  # no input moves a feed-forward sensor
    scale = _scale(plant, y_swing, u_swing)
    bound = _RUNAWAY * (scale * y_swing + _swings(plant, np.tile(_constant(frozen), (steps, 1)))[0]).max()
    if spectral_radius(plant.A[: plant.own, : plant.own]) <= 1:
        bound = np.inf
    for size in scale * 0.25 ** np.arange(_TRIES):
        if run := _run(_unsupervised(frozen), size * loads, size * y_swing, bound, precision):
            return run
    raise InputError("policy: cannot hold the model even near rest; check the limits, u_op and the set-point")


def _constant(loop: Loop) -> Array:
    """What the set-point and the policy add to the input of a plant at rest."""
    learned = loop.policy_matrix()[:, -1] if len(loop.step.law.features.slow) else 0.0
    return np.asarray(loop.step.offset + np.clip(learned, -loop.step.authority, loop.step.authority))


def _swings(plant: Plant, loads: Array) -> tuple[Array, Array]:
    """The peak of each reading and input under the base alone, with no limits."""
    path = np.zeros((len(loads) + 1, len(plant.A)))
    for t, load in enumerate(loads):
        path[t + 1] = plant.A_K @ path[t] + plant.B @ load
    return abs(path[:, : plant.n]).max(axis=0), abs(path @ plant.K.T).max(axis=0)


def _scale(plant: Plant, y_swing: Array, u_swing: Array) -> float:
    """A load that just reaches a limit, or else one that is not lost in the rounding of the operating point."""
    rooms = np.minimum(plant.u_max - plant.u_op, plant.u_op - plant.u_min)
    rooms = np.minimum(np.where(rooms > 0, rooms, plant.u_max - plant.u_min), 10 * plant.du_max)
    reaching = (rooms / np.maximum(u_swing, 1.0))[rooms > 0].min(initial=np.inf)
    return float(
        reaching if np.isfinite(reaching) else max(1.0, *0.1 * abs(plant.u_op), *0.1 * abs(plant.x_op) / y_swing)
    )


def _unsupervised(frozen: Loop) -> Loop:
    """A copy that does only what the C does. With no weights, the supervisor finds no reading wild."""
    twin = Loop(frozen.design)
    states.restore(twin, states.unpack(states.pack(states.take_snapshot(frozen))))
    twin.step.supervisor.readings.weights[:] = 0.0
    twin.step.estimator.predicts = 1
    return twin


def _press(envelope: Envelope, pressure: float) -> float:
    """Accept at once an action that keeps pressing on its envelope. Its own `pressure` began this step at 1."""
    pressure = max(pressure + envelope.pressure - 1.0, 0.0) if envelope.pressure else 0.0
    if pressure < PRESSED:
        return pressure
    envelope.allowance = max(envelope.allowance, _ALLOWANCE * envelope.peak)
    return 0.0


def _run(loop: Loop, loads: Array, swing: Array, bound: float, precision: Precision) -> _Run | None:
    """None if the plant ran away."""
    plant, steps, rng = loop.step.plant, len(loads), np.random.default_rng(1)
    n, own, supervisor = plant.n, plant.own, loop.step.supervisor
    rest = np.linalg.lstsq(np.eye(len(plant.A)) - plant.shaped().A_K, plant.B @ _constant(loop), rcond=None)[0][:own]
    noise = _SENSOR_NOISE * swing * rng.normal(size=(steps, n))
    noise[-_SPIKE, 0] = _SPIKE_SIZE * swing[0]
    waves = _SET_POINT * swing * np.cos(0.05 * np.arange(_TRACKING))[:, None]
    run = _Run(np.zeros((steps, n)), precision.rounded(plant.x_op + rest[:n] + waves), np.zeros((steps, loop.n_u)))
    state, pressure = rest, 0.0
    for t, load in enumerate(loads):
        if not abs(state - rest)[:n].max() <= bound:
            return None
        loop.x[:] = run.readings[t] = precision.rounded(plant.x_op + state[:n] + noise[t])
        if t == steps - _LOST:
            loop.x[0] = np.nan
        supervisor.saturated = min(supervisor.saturated, 1)  # or a long saturation would roll the features back
        supervisor.envelope.pressure = 1.0  # it is counted here, where it opens no trial
        loop.respond(t, reference=run.references[t - steps] if t >= steps - _TRACKING else None)
        loop.prepare()
        pressure = _press(supervisor.envelope, pressure)
        run.inputs[t] = loop.u
        state = plant.A[:own, :own] @ state + plant.B[:own] @ (loop.u - plant.u_op + load)
    return run
