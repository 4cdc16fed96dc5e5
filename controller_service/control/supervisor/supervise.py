"""The check after the law: an action that outgrows its envelope is held in, and a doubt gets a trial."""

import math

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, dot, fill, flush, matvec
from controller_service.control.estimators.residual import Estimator
from controller_service.control.filters.envelope import allow, expect, is_one_way, measure, room, take_in
from controller_service.control.samples import CLEAR, ROLL_BACK, SUSPECT, TRIAL, UNPROVEN
from controller_service.control.supervisor import trial as trials
from controller_service.control.supervisor.probe import begin, next_signal
from controller_service.control.supervisor.readings import (
    SLOWING,
    STILL,
    has_outgrown,
)
from controller_service.control.supervisor.screen import LASTING, accept_jump, is_lasting
from controller_service.control.supervisor.supervisor import FINE, JUMP, NO_EFFECT, SATURATED, STUCK, Supervisor
from controller_service.control.supervisor.trial import (
    OF_ACTION,
    OF_GROWTH,
    OF_JUMP,
    OF_STILLNESS,
    hear,
    open_trial,
)

_BASE_SHARE, _BASE_RATE = 0.3, 0.125  # a probe is no larger than the learned action, or after a jump this share of K's
_CONTINUOUS, _BURST, _BURST_EVERY = 512, 48, 256  # a long fault is probed in bursts, which spares the actuator
_HOLD_RATE, _FADE_RATE, _STEADY_RATE = 0.02, 0.01, 0.001  # from the last action to its mean, and on to its steady part
_QUICK_FADE = 0.1  # behind a noisy sensor a probe may never tell, and a base's shaping filter ramps up what is held
_FADE_IN = 48  # steps; under a stiff base, a policy that came in at once would kick the input to several times its size
_NEW_QUIET = 1e-3  # of the usual move, once a probe has shown that it is the policy that keeps the plant so still
_CLEAR_AFTER, _CLEAR_EVERY = 32, 128  # quiet steps, for a point that the learner may be rolled back to


@kernel
def supervise(
    supervisor: Supervisor, estimator: Estimator, feed: Array, base: Array, action: Array, mean_action: Array
) -> None:
    """Make the learned action safe to add to K's absolute input, `base`."""
    trial, envelope = supervisor.trial, supervisor.envelope
    _watch_base(supervisor, base)
    if not dot(action, action) < 1e200:
        fill(action, 0.0)
    if not envelope.count:
        matvec(supervisor.held, 0.0, trial.probe.inverse, feed, 1.0)
        expect(envelope, supervisor.held)
        fill(supervisor.held, 0.0)
    is_pressing = measure(envelope, action)
    can_tell = not (supervisor.stuck or supervisor.saturated)
    if trial.kind:
        _hear(supervisor, estimator, can_tell)
    elif can_tell and is_lasting(supervisor):
        _open_trial(supervisor, OF_JUMP, base, action)
    elif can_tell and is_pressing:
        _open_trial(supervisor, OF_ACTION, base, action)
    elif can_tell and supervisor.readings.stillness >= STILL and envelope.count:
        _open_trial(supervisor, OF_STILLNESS, base, action)
        copy(mean_action, supervisor.held)
    elif can_tell and _is_creeping(supervisor, estimator):
        _open_trial(supervisor, OF_GROWTH, base, action)
    blend(action, room(envelope, trial.kind > 0), action[:0], 0.0)
    usual = abs(action[trial.probe.input])
    if supervisor.readings.in_train and not supervisor.readings.since_jump:
        _fade(supervisor, mean_action, 1.0)  # held for so long, it would only wind a base up
    if supervisor.saturated:
        fill(action, 0.0)
    elif trial.withdrawn or supervisor.stuck or (supervisor.wild > LASTING and len(supervisor.plant.L)):
        _withdraw(supervisor, action, mean_action)
    elif not trial.kind and not estimator.after_gap:
        _take_as_usual(supervisor, action)
    if supervisor.stuck or supervisor.readings.stillness < SLOWING:
        copy(supervisor.held, action)
    supervisor.engaged = min(supervisor.engaged + 1, envelope.count, _FADE_IN)
    if not (supervisor.plant.is_plain or supervisor.frozen):
        blend(action, supervisor.engaged / _FADE_IN, action[:0], 0.0)
    if trial.kind:
        _add_probe(supervisor, base, action, usual, can_tell)
    _report(supervisor, estimator)


@kernel
def _is_creeping(supervisor: Supervisor, estimator: Estimator) -> bool:
    """A policy leaves a steady load to the base's integrator, so it may never press against a plant that is held."""
    may_probe = supervisor.may_probe > supervisor.frozen and supervisor.envelope.count > 0
    return may_probe and not supervisor.wild and has_outgrown(supervisor.readings, estimator.w, supervisor.clear_peak)


@kernel
def _watch_base(supervisor: Supervisor, base: Array) -> None:
    """Far beyond the limits the model no longer holds. In any doubt, K gets all that the actuators have."""
    plant, is_saturated = supervisor.plant, False
    for i in range(len(base)):
        level, low, high = supervisor.base_level[i], plant.u_min[i], plant.u_max[i]
        size = min(abs(min(max(base[i], low), high) - plant.u_op[i]), 1e100)
        supervisor.base_level[i] = max(level + _BASE_RATE * (size - level), 1e-200)
        margin = 0.0 if supervisor.wild or supervisor.saturated or supervisor.trial.withdrawn else high - low
        if low < plant.u_op[i] < high and not low - margin <= base[i] <= high + margin:
            is_saturated, supervisor.latest_place = True, i
    supervisor.saturated = supervisor.saturated + 1 if is_saturated else 0
    supervisor.flags |= ROLL_BACK * (supervisor.saturated == LASTING)


@kernel
def _open_trial(supervisor: Supervisor, kind: int, base: Array, action: Array) -> None:
    """Of the input that matters most, among those that are free to move."""
    plant, envelope, chosen, most = supervisor.plant, supervisor.envelope, 0, -1.0
    for i in range(len(action)):
        part = supervisor.base_level[i] if kind in (OF_JUMP, OF_GROWTH) else action[i]
        is_free = plant.u_min[i] < base[i] + action[i] < plant.u_max[i]
        weight = envelope.curvature[i, i] * part**2 * (1.0 if is_free else 1e-3)
        if weight > most:
            chosen, most = i, weight
    open_trial(
        supervisor.trial, kind, chosen, envelope.size, is_one_way(envelope), supervisor.may_probe > supervisor.frozen
    )


@kernel
def _hear(supervisor: Supervisor, estimator: Estimator, can_tell: bool) -> None:
    trial, envelope, readings = supervisor.trial, supervisor.envelope, supervisor.readings
    is_still, is_quiet = readings.stillness >= SLOWING, readings.stir < readings.usual_stir
    outcome = hear(trial, envelope.peak, envelope.pressure, can_tell, is_still, is_quiet)
    if outcome == trials.FAILED:
        supervisor.flags |= ROLL_BACK
    elif outcome != trials.UNDECIDED:
        envelope.allowance *= trial.strikes == 0
        is_unproven = outcome == trials.RESUMED and (trial.strikes or not supervisor.may_probe)
        supervisor.flags |= UNPROVEN if is_unproven else 0
        allow(envelope, envelope.peak)
        if is_lasting(supervisor) if len(supervisor.plant.L) else supervisor.wild:
            accept_jump(supervisor, estimator)
        if len(supervisor.plant.L) and trial.kind != OF_ACTION:
            copy(supervisor.clear_peak, estimator.spikes.peak)  # or its growth would be tried again
        if trial.kind == OF_STILLNESS and outcome == trials.ACCEPTED and not trial.failed:
            supervisor.readings.usual_move *= _NEW_QUIET
        supervisor.readings.stillness = trial.kind = trial.withdrawn = trial.failed = 0


@kernel
def _fade(supervisor: Supervisor, mean_action: Array, rate: float) -> None:
    """With its sensor gone, K alone would hold the input that carries the load. So no load is dropped here."""
    for i in range(len(mean_action)):
        steady = supervisor.steady[i] if 2.0 * supervisor.steady[i] ** 2 > supervisor.square[i] else 0.0
        mean_action[i] += rate * (steady - mean_action[i])


@kernel
def _withdraw(supervisor: Supervisor, action: Array, mean_action: Array) -> None:
    is_quick = supervisor.trial.withdrawn and not (supervisor.plant.is_plain or supervisor.stuck)
    _fade(supervisor, mean_action, _QUICK_FADE if is_quick else _FADE_RATE)
    for i in range(len(action)):
        last = mean_action[i] if supervisor.trial.withdrawn else supervisor.held[i]
        action[i] = last + _HOLD_RATE * (mean_action[i] - last)
    flush(action)


@kernel
def _take_as_usual(supervisor: Supervisor, action: Array) -> None:
    take_in(supervisor.envelope)
    rate = max(_STEADY_RATE, 1.0 / max(supervisor.envelope.count, 1))
    for i in range(len(action)):
        supervisor.steady[i] += rate * (action[i] - supervisor.steady[i])
        supervisor.square[i] += rate * (action[i] ** 2 - supervisor.square[i])
    flush(supervisor.steady)
    flush(supervisor.square)


@kernel
def _add_probe(supervisor: Supervisor, base: Array, action: Array, size: float, can_tell: bool) -> None:
    plant, trial, ceiling = supervisor.plant, supervisor.trial, 0.0
    i, (age, phase) = trial.probe.input, divmod(trial.age, trial.probe.hold)
    is_due = age < _CONTINUOUS or age % _BURST_EVERY < _BURST
    if age >= _CONTINUOUS and age % _BURST_EVERY == 0 and not phase:
        begin(trial.probe, i)
    if is_due and can_tell and supervisor.may_probe > supervisor.frozen:
        usual = supervisor.envelope.mean / math.sqrt(supervisor.envelope.curvature[i, i])
        free = min(plant.u_max[i] - base[i] - action[i], base[i] + action[i] - plant.u_min[i])
        jumped = _BASE_SHARE * supervisor.base_level[i] if supervisor.wild or trial.kind == OF_GROWTH else 0.0
        ceiling = max(min(jumped if trial.kind == OF_GROWTH else max(0.5 * size, usual, jumped), free), 0.0)
    action[i] += next_signal(trial.probe, ceiling)
    supervisor.probed_steps += ceiling > 0.0


@kernel
def _report(supervisor: Supervisor, estimator: Estimator) -> None:
    """Name the cause, and tell the learner what to make of this step."""
    trial, cause, place = supervisor.trial, FINE, supervisor.readings.channel
    if supervisor.stuck > 1:  # one repeat may be chance
        cause = STUCK
    elif trial.failed:
        cause, place = NO_EFFECT, trial.probe.input
    elif supervisor.wild:
        cause = JUMP
    elif supervisor.saturated:
        cause, place = SATURATED, supervisor.latest_place
    supervisor.since_event += 1
    trial.since += 1
    if cause:
        supervisor.events[cause] += cause != supervisor.cause
        supervisor.latest_cause, supervisor.latest_place, supervisor.since_event = cause, place, 0
    supervisor.cause = cause
    supervisor.flags |= SUSPECT * (cause != FINE or supervisor.stuck > 0) | TRIAL * (trial.kind > 0)
    is_quiet = not (supervisor.flags or supervisor.envelope.pressure)
    supervisor.quiet = supervisor.quiet + 1 if is_quiet else 0
    if supervisor.quiet % _CLEAR_EVERY == _CLEAR_AFTER:
        supervisor.flags |= CLEAR
        copy(supervisor.clear_peak, estimator.spikes.peak)
        copy(supervisor.clear_signal, estimator.signal)
    elif supervisor.flags & ROLL_BACK and supervisor.envelope.count:
        copy(estimator.spikes.peak, supervisor.clear_peak)
        copy(estimator.signal, supervisor.clear_signal)
