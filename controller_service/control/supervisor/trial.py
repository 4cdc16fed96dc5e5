"""A trial finds out whether the plant still obeys, after a lasting jump, a sudden stillness or a growing action.
With outputs, an innovation that has crept far beyond its old peak gets one too.

A probe asks whether the input has its effect.

    it has        the new size is accepted
    it has none   the action is withdrawn until it has, and the learner rolls back
    no answer     the action gets a pause

A pause is also the trial of a loop that may not probe, and of an action that presses the same way again at once, as it
does against a hand that gives a little. With the action withdrawn the residual holds no echo of it, so the size that
the policy then wants is the true one. If that is much less, the action was feeding itself, and the next pause is
longer. No pause ends while the plant is unusually still.
"""

from controller_service.compiled.jit import kernel
from controller_service.compiled.state import State
from controller_service.control.supervisor.probe import DEAD, WORKS, Probe, begin, verdict

NONE, OF_JUMP, OF_ACTION, OF_STILLNESS, OF_GROWTH = range(5)
UNDECIDED, ACCEPTED, RESUMED, FAILED = range(4)

_PATIENCE, _NAMING = 24, 32  # steps: for the probe's answer, and before a lack of effect is reported
_MORE_PATIENCE, _MOST_PAUSES = 4, 4  # for each step that a sign is held: steps more, and times the pause, up to this
_CAUTION, _LATER_CAUTION = 3.0, 4.0  # standard errors: more later on, since a long trial gives chance many tries
_PAUSE, _MOST_DOUBLINGS, _RELAPSE = 32, 5, 128  # steps; an action that presses again so soon is paused
_EASED = 5.0  # of the envelope's pressure: wind-up does not let go by itself
_SUBSIDED, _STRIKES = 0.6, 3  # an action that falls to this share in a pause was feeding itself; so many prove it


class Trial(State):
    probe: Probe
    kind: int = NONE
    age: int = 0
    is_one_way: int = 0  # as wind-up is, and not weather
    by_pause: int = 0
    withdrawn: int = 0
    failed: int = 0
    waited: int = 0
    strikes: int = 0
    size: float = 0.0  # of the action, when the trial opened
    since: int = _RELAPSE  # steps since an action was let go on

    def dismiss(self) -> None:
        self.kind = self.withdrawn = self.failed = 0


@kernel
def open_trial(trial: Trial, kind: int, input: int, size: float, is_one_way: bool, may_probe: bool) -> None:
    is_relapse = trial.since < _RELAPSE and is_one_way
    begin(trial.probe, input)
    trial.kind, trial.age, trial.waited, trial.size = kind, 0, 0, size
    trial.by_pause = trial.withdrawn = kind == OF_ACTION and (is_relapse or not may_probe)
    trial.withdrawn |= kind == OF_STILLNESS
    trial.is_one_way = is_one_way or kind in (OF_JUMP, OF_GROWTH)
    trial.strikes *= is_relapse


@kernel
def hear(trial: Trial, size: float, pressure: float, can_tell: bool, is_still: bool, is_quiet: bool) -> int:
    """Move on a step, given the size that the action wants. Returns what has just been decided."""
    trial.age += 1
    age = trial.age - trial.probe.delay * trial.probe.hold
    found = verdict(trial.probe, _LATER_CAUTION if age > _NAMING else _CAUTION)
    if not can_tell or found == DEAD:
        trial.withdrawn, trial.waited = 1, 0
        if found == DEAD and age >= _NAMING:
            trial.by_pause = 0
            return _fail(trial)
        return UNDECIDED
    if found == WORKS and not trial.by_pause:
        trial.since = 0 if trial.kind == OF_ACTION and not trial.failed else trial.since
        return ACCEPTED
    may_be_held = trial.is_one_way and is_quiet  # a sensor's noise can ease wind-up too
    if trial.kind == OF_ACTION and not (trial.withdrawn or may_be_held) and pressure < _EASED:
        return ACCEPTED
    patience = _PATIENCE + _MORE_PATIENCE * (trial.probe.hold - 1)
    if trial.kind == OF_GROWTH and not trial.withdrawn:  # the action is within its envelope, so needs no pause
        return ACCEPTED if age >= 2 * patience else UNDECIDED
    trial.withdrawn |= age >= patience
    trial.waited += trial.withdrawn
    pauses = min(trial.probe.hold, _MOST_PAUSES) if trial.is_one_way else 1
    pauses = max(pauses, 1 << min(trial.strikes + trial.failed, _MOST_DOUBLINGS))
    if trial.waited >= _PAUSE * pauses and not is_still:
        trial.strikes = trial.strikes + 1 if size < _SUBSIDED * trial.size else 0
        trial.since = 0
        return RESUMED
    return _fail(trial) if trial.strikes >= _STRIKES else UNDECIDED


@kernel
def _fail(trial: Trial) -> int:
    had_failed, trial.failed = trial.failed, 1
    return UNDECIDED if had_failed else FAILED
