"""The check before the law: a reading that is stuck or wild is neither learned from nor fed forward."""

import math

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import copy, dot
from controller_service.control.estimators.outputs import LONGEST_COAST, reanchor
from controller_service.control.estimators.residual import Estimator, distrust
from controller_service.control.filters.envelope import allow
from controller_service.control.samples import ROLL_BACK
from controller_service.control.supervisor.probe import listen
from controller_service.control.supervisor.readings import is_repeat, is_stuck, is_wild
from controller_service.control.supervisor.supervisor import SWELL_KEEP, Supervisor
from controller_service.control.supervisor.trial import OF_JUMP

_PERSISTENT, LASTING = 3, 8  # wild readings that open a trial; and so many taint what came just before and after
_RINGING = 0.7  # after a jump a filter rings, and its swell then falls below this share of the crest
_LONGEST_TAIL = 400  # steps: it rings on below the noise for half as long again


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
        if is_lasting(supervisor) and not supervisor.envelope.count and not supervisor.saturated:
            accept_jump(supervisor, estimator)  # no learned action is at stake yet
    elif supervisor.wild:
        supervisor.calm += 1
        tail = min(supervisor.wild // 2, _LONGEST_TAIL) if len(estimator.plant.L) else 0
        if supervisor.calm > max(min(supervisor.wild, LASTING), tail) and not supervisor.saturated:
            supervisor.flags |= ROLL_BACK * (supervisor.wild >= LASTING)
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
    supervisor.swell = max(SWELL_KEEP * supervisor.swell, size)


@kernel
def is_lasting(supervisor: Supervisor) -> bool:
    """Whether wild readings keep coming, for another reason than that the filter has yet to settle."""
    if not len(supervisor.plant.L):
        return supervisor.wild >= _PERSISTENT
    steps = min(supervisor.wild, supervisor.readings.since_jump + 1)
    is_going_on = steps >= LASTING * _PERSISTENT and supervisor.calm < _PERSISTENT
    return is_going_on and supervisor.swell >= _RINGING * supervisor.crest


@kernel
def accept_jump(supervisor: Supervisor, estimator: Estimator) -> None:
    """The disturbance has grown, and the action may grow enough to cancel it."""
    peak, cost = estimator.spikes.peak, 0.0
    for i in range(len(peak)):
        peak[i] = supervisor.readings.peak[i] = max(peak[i], supervisor.wild_peak[i])
    for i in range(len(supervisor.held)):
        cost += supervisor.envelope.curvature[i, i] * dot(supervisor.trial.probe.inverse[i], estimator.w) ** 2
    if supervisor.envelope.count and cost < 1e200:
        allow(supervisor.envelope, math.sqrt(cost))
    supervisor.wild = 0
