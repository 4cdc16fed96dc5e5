"""Decides, at each step and from measurements alone, how much of the learned action may reach the plant.

The policy takes all that the model cannot explain for a disturbance. That is wrong when a sensor sticks, a hand holds
the plant or a drive trips, and a simulation fed with the same residuals cannot tell. So there are two checks.

- `screen` runs before the law. A reading that is stuck or wild is neither learned from nor fed forward.
- `supervise` runs after it. An action that outgrows its envelope is held in.

A lasting jump or a larger action may also be a real change of load, so either gets a `trial`. The flags of each step's
sample tell the learner what to leave out, and what to unlearn.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, dot, fill, flush, matvec
from controller_service.compiled.state import Integers, State, Vector
from controller_service.control.estimators.outputs import LONGEST_COAST, reanchor
from controller_service.control.estimators.residual import Estimator, distrust
from controller_service.control.filters.envelope import Envelope, allow, expect, is_one_way, measure, room, take_in
from controller_service.control.learners.interface import signal_weights
from controller_service.control.plant import Plant
from controller_service.control.samples import CLEAR, ROLL_BACK, SUSPECT, TRIAL, UNPROVEN
from controller_service.control.supervisor import trial as trials
from controller_service.control.supervisor.probe import Probe, begin, listen, next_signal
from controller_service.control.supervisor.readings import (
    SLOWING,
    STILL,
    Readings,
    has_outgrown,
    is_repeat,
    is_stuck,
    is_wild,
)
from controller_service.control.supervisor.trial import (
    OF_ACTION,
    OF_GROWTH,
    OF_JUMP,
    OF_STILLNESS,
    Trial,
    hear,
    open_trial,
)

CAUSES = ("ok", "jump", "stuck", "no_effect", "saturated")
_FINE, JUMP, STUCK, NO_EFFECT, SATURATED = range(len(CAUSES))

_PERSISTENT, _LASTING = 3, 8  # wild readings that open a trial; and so many taint what came just before and after
# A filter rings after a jump. Its innovation then falls below this share of a crest that fades half as fast as the
# filter's slowest mode, within these bounds.
_RINGING, _SWELL_KEEP, _SLOWEST_CREST = 0.7, 0.97, 0.998
_LONGEST_TAIL = 400  # steps: it rings on below the noise for half as long again
_BASE_SHARE, _BASE_RATE = 0.3, 0.125  # a probe is no larger than the learned action, or after a jump this share of K's
_CONTINUOUS, _BURST, _BURST_EVERY = 512, 48, 256  # a long fault is probed in bursts, which spares the actuator
_HOLD_RATE, _FADE_RATE, _STEADY_RATE = 0.02, 0.01, 0.001  # from the last action to its mean, and on to its steady part
_FADE_IN = 48  # steps; under a stiff base, a policy that came in at once would kick the input to several times its size
_NEW_QUIET = 1e-3  # of the usual move, once a probe has shown that it is the policy that keeps the plant so still
_CLEAR_AFTER, _CLEAR_EVERY = 32, 128  # quiet steps, for a point that the learner may be rolled back to


class Supervisor(State):
    _caches = "plant may_probe crest_keep"

    # Parameters
    plant: Plant
    may_probe: int
    crest_keep: float
    frozen: int = 0
    # What it judges by
    readings: Readings
    envelope: Envelope
    trial: Trial
    base_level: Vector  # the recent size of K's part of each input
    wild_peak: Vector  # of the latest few residuals, while they are wild
    crest: float = 0.0  # the largest of their sizes, and of the latest ones
    swell: float = 0.0
    clear_peak: Vector  # the usual peaks, and the signal, at the last clear point
    clear_signal: Vector
    # For how many steps each thing has been so
    stuck: int = 0
    wild: int = 0
    calm: int = 0
    saturated: int = 0
    quiet: int = 0
    # The action that was sent, without any probe: the last, its long mean and its mean square
    held: Vector
    steady: Vector
    square: Vector
    # What it has found
    flags: int = 0  # for this step's sample
    cause: int = _FINE
    events: Integers  # by cause
    probed_steps: int = 0
    latest_cause: int = _FINE
    latest_place: int = 0  # the state or the input at fault
    since_event: int = 0

    @classmethod
    def over(cls, plant: Plant, numbers: dict[str, Array], may_probe: bool) -> "Supervisor":
        n, m, P = plant.n, len(plant.K), signal_weights(numbers)
        curvature = numbers.get("curvature", np.zeros((m, m))).copy()
        lengths = dict.fromkeys(["base_level", "held", "steady", "square"], m)
        lengths |= dict.fromkeys(["wild_peak", "clear_peak", "clear_signal"], n)
        return cls(
            plant=plant,
            may_probe=int(may_probe),
            crest_keep=min(max(math.sqrt(numbers.get("filter_radius", 0.0)), _SWELL_KEEP), _SLOWEST_CREST),
            readings=Readings.unseen(P, n),
            envelope=Envelope(curvature=curvature, drift=np.zeros(m)),
            trial=Trial(probe=Probe.of(plant, P, numbers)),
            events=np.zeros(len(CAUSES), np.int64),
            **{name: np.zeros(length) for name, length in lengths.items()},  # type: ignore[arg-type]
        )

    def begin_episode(self) -> None:
        """What was the matter with the last one is over."""
        self.trial.dismiss()
        self.readings.repeats[:] = self.readings.move[:] = self.readings.stillness = 0.0
        self.stuck = self.wild = self.saturated = 0

    def begin_policy(self) -> None:
        self.begin_episode()
        self.envelope.forget()
        self.held[:] = self.steady[:] = self.square[:] = self.trial.strikes = 0


@kernel
def screen(supervisor: Supervisor, estimator: Estimator, x: Array) -> None:
    """Have the estimator distrust a residual that is no disturbance."""
    trial, supervisor.flags = supervisor.trial, 0
    was_stuck = supervisor.stuck
    supervisor.stuck = was_stuck + 1 if is_stuck(supervisor.readings, estimator, x) else 0
    if was_stuck >= LONGEST_COAST and not supervisor.stuck and not estimator.is_break:
        reanchor(estimator.filter, estimator.state, estimator.w)
    if supervisor.stuck:
        distrust(estimator, 2)  # the reading will jump when it moves again
    if trial.kind or estimator.unknown:
        listen(trial.probe, estimator.w, estimator.arrived, estimator.unknown == 0)
    if estimator.unknown:
        return
    if _is_jumping(supervisor, estimator):
        for i in range(len(estimator.w)):
            supervisor.wild_peak[i] = max(0.5 * supervisor.wild_peak[i] * (supervisor.wild > 0), abs(estimator.w[i]))
        if len(estimator.plant.L):
            _note_ringing(supervisor, estimator)
        supervisor.wild, supervisor.calm = supervisor.wild + 1, 0
        if _is_lasting(supervisor) and not supervisor.envelope.count and not supervisor.saturated:
            _accept_jump(supervisor, estimator)  # no learned action is at stake yet
    elif supervisor.wild:
        supervisor.calm += 1
        tail = min(supervisor.wild // 2, _LONGEST_TAIL) if len(estimator.plant.L) else 0
        if supervisor.calm > max(min(supervisor.wild, _LASTING), tail) and not supervisor.saturated:
            supervisor.flags |= ROLL_BACK * (supervisor.wild >= _LASTING)
            supervisor.wild = 0
            if trial.kind == OF_JUMP:
                trial.kind = trial.withdrawn = trial.failed = 0
    if supervisor.wild or supervisor.saturated:
        distrust(estimator, 1)


@kernel
def _is_jumping(supervisor: Supervisor, estimator: Estimator) -> bool:
    """Behind a filter each jump has a tail, and neither that nor the next jump may raise the usual peak."""
    readings, trial, is_filtered = supervisor.readings, supervisor.trial, len(estimator.plant.L) > 0
    is_guarded = is_filtered and supervisor.envelope.count > 0  # a learned action is at stake
    if is_filtered and is_repeat(readings, estimator, is_guarded):
        readings.since_jump = 0
        if trial.kind == OF_JUMP and not trial.failed:  # it was no lasting jump, but one of many
            trial.kind = trial.withdrawn = 0
        return True
    found = is_wild(readings, estimator, supervisor.wild >= (1 if is_guarded else _PERSISTENT))
    readings.since_jump *= not (found and is_filtered and not supervisor.wild)
    return found


@kernel
def _note_ringing(supervisor: Supervisor, estimator: Estimator) -> None:
    if not supervisor.wild:  # forget how the jump began
        copy(estimator.spikes.peak, supervisor.readings.peak)
        supervisor.crest = supervisor.swell = 0.0
    size = abs(estimator.w[supervisor.readings.channel])
    supervisor.crest = max(supervisor.crest_keep * supervisor.crest, size)
    supervisor.swell = max(_SWELL_KEEP * supervisor.swell, size)


@kernel
def _is_lasting(supervisor: Supervisor) -> bool:
    """Whether wild readings keep coming, for another reason than that the filter has yet to settle."""
    if not len(supervisor.plant.L):
        return supervisor.wild >= _PERSISTENT
    steps = min(supervisor.wild, supervisor.readings.since_jump + 1)
    return steps >= _LASTING * _PERSISTENT and supervisor.swell >= _RINGING * supervisor.crest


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
    elif can_tell and _is_lasting(supervisor):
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
    elif trial.withdrawn or supervisor.stuck or (supervisor.wild > _LASTING and len(supervisor.plant.L)):
        _withdraw(supervisor, action, mean_action)
    elif not trial.kind and not estimator.after_gap:
        _take_as_usual(supervisor, action)
    if supervisor.stuck or supervisor.readings.stillness < SLOWING:
        copy(supervisor.held, action)
    if envelope.count < _FADE_IN and not (supervisor.plant.is_plain or supervisor.frozen):
        blend(action, envelope.count / _FADE_IN, action[:0], 0.0)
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
    supervisor.flags |= ROLL_BACK * (supervisor.saturated == _LASTING)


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
    trial, envelope = supervisor.trial, supervisor.envelope
    outcome = hear(trial, envelope.peak, envelope.pressure, can_tell, supervisor.readings.stillness >= SLOWING)
    if outcome == trials.FAILED:
        supervisor.flags |= ROLL_BACK
    elif outcome != trials.UNDECIDED:
        envelope.allowance *= trial.strikes == 0
        is_unproven = outcome == trials.RESUMED and (trial.strikes or not supervisor.may_probe)
        supervisor.flags |= UNPROVEN if is_unproven else 0
        allow(envelope, envelope.peak)
        if _is_lasting(supervisor) if len(supervisor.plant.L) else supervisor.wild:
            _accept_jump(supervisor, estimator)
        if len(supervisor.plant.L) and trial.kind != OF_ACTION:
            copy(supervisor.clear_peak, estimator.spikes.peak)  # or its growth would be tried again
        if trial.kind == OF_STILLNESS and outcome == trials.ACCEPTED and not trial.failed:
            supervisor.readings.usual_move *= _NEW_QUIET
        supervisor.readings.stillness = trial.kind = trial.withdrawn = trial.failed = 0


@kernel
def _accept_jump(supervisor: Supervisor, estimator: Estimator) -> None:
    """The disturbance has grown, and the action may grow enough to cancel it."""
    peak, cost = estimator.spikes.peak, 0.0
    for i in range(len(peak)):
        peak[i] = supervisor.readings.peak[i] = max(peak[i], supervisor.wild_peak[i])
    for i in range(len(supervisor.held)):
        cost += supervisor.envelope.curvature[i, i] * dot(supervisor.trial.probe.inverse[i], estimator.w) ** 2
    if supervisor.envelope.count and cost < 1e200:
        allow(supervisor.envelope, math.sqrt(cost))
    supervisor.wild = 0


@kernel
def _fade(supervisor: Supervisor, mean_action: Array, rate: float) -> None:
    """With its sensor gone, K alone would hold the input that carries the load. So no load is dropped here."""
    for i in range(len(mean_action)):
        steady = supervisor.steady[i] if 2.0 * supervisor.steady[i] ** 2 > supervisor.square[i] else 0.0
        mean_action[i] += rate * (steady - mean_action[i])


@kernel
def _withdraw(supervisor: Supervisor, action: Array, mean_action: Array) -> None:
    _fade(supervisor, mean_action, _FADE_RATE)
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
    trial, cause, place = supervisor.trial, _FINE, supervisor.readings.channel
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
    supervisor.flags |= SUSPECT * (cause != _FINE or supervisor.stuck > 0) | TRIAL * (trial.kind > 0)
    is_quiet = not (supervisor.flags or supervisor.envelope.pressure)
    supervisor.quiet = supervisor.quiet + 1 if is_quiet else 0
    if supervisor.quiet % _CLEAR_EVERY == _CLEAR_AFTER:
        supervisor.flags |= CLEAR
        copy(supervisor.clear_peak, estimator.spikes.peak)
        copy(supervisor.clear_signal, estimator.signal)
    elif supervisor.flags & ROLL_BACK and supervisor.envelope.count:
        copy(estimator.spikes.peak, supervisor.clear_peak)
        copy(estimator.signal, supervisor.clear_signal)
