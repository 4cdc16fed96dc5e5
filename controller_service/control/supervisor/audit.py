"""Check the learned policy against a measurement, by running the base alone for a while.

Under a base or a filter, the inputs cannot be told from their echo in the disturbance. Where the model's phase is
wrong, the learner then feeds the error while the simulation of the base alone applauds it. On a true model, neither the
disturbance nor that simulated cost depends on the policy. So when they have outgrown what was measured under the base
alone, the policy is withdrawn, and it is convicted unless the measured cost then rises.

An audit in a real storm forgoes a saving. A sudden growth is therefore tolerated more as the policy's record lengthens,
and a small excess is audited only when the cost is steady, which is also when an audit can tell.
"""

import math

from controller_service.compiled.jit import kernel
from controller_service.compiled.state import State

UNDECIDED, CONFIRMED, OVERSTATED, CONVICTED = range(4)

# The growth of the disturbance's energy that calls for an audit: at first, and after a calm record on a given model.
STRICT, LENIENT = 2.0, 16.0
_ACQUITTAL, _MOST_ACQUITTED, _DOUBLING = 4.0, 8.0, 300.0  # an acquittal multiplies it; calm steps that double it
_GUSTY = 14.0  # a disturbance that varies by itself may grow by e to this many times its usual change
_DEARER, _NEGLIGIBLE, _SUBSIDED = 1.5, 0.03, 0.5  # the cost must have grown too; a share of it; a fall that tells
# A steady excess is summed, in steps at twice the base's cost. So, more slowly, is a claim that far outgrows that cost.
_LEAST_PATIENCE, _PATIENCE, _STEADY, _RELIEF = 250.0, 62.5, 0.12, 0.25
_CHANCE = 3.0  # times the cost's own unrest, by which the base may have been measured too low
_BOAST, _BOAST_RATE, _OVERSTATED, _MODEST = 3.0, 0.3, 0.4, 1.25
_SMOOTH_STEPS, _SLOW_STEPS, _UNTRUSTED = 48, 256, 192  # to average; to judge steadiness; before a policy may act
_TRANSIENT, _FORGETTING = 1000, 50_000  # steps in which the start may still be dying away; and to forget a storm
_FIRST_PAUSE, _LONGEST_PAUSE, _RELAPSE = 256, 65536, 4
_LEAST_SHARE, _REGAINING, _PROBATION, _PARDON = 1 / 64, 0.125, 4, 8  # the last three are multiples of the pause
_SENIOR = 500  # calm steps after which one lost audit is put down to a storm that passed
_FLOOR = 1e-250


class Audit(State):
    _caches = "lenient"

    lenient: float  # the tolerance that a calm record earns
    remaining: int = 0  # steps of the audit in hand
    share: float = 1.0  # of the learned policy that is applied between audits
    overstates: int = 0  # the last audit found the base far cheaper than its simulation
    # The disturbance's energy, the measured cost and the base's simulated cost: smoothed; under the base alone; and
    # when the audit began.
    steps: int = 0
    level: float = 0.0
    paid: float = 0.0
    claimed: float = 0.0
    level_alone: float = 0.0
    paid_alone: float = 0.0
    level_before: float = 0.0
    paid_before: float = 0.0
    claimed_before: float = 0.0
    usual: float = 0.0  # the logarithm of the cost, and its mean distance from that
    unrest: float = 0.0
    gusts: float = 0.0  # the same distance for the disturbance's energy
    # The policy's record
    has_acted: int = 0
    age: int = 0  # steps since the last audit
    calm: int = 0
    debt: float = 0.0
    tolerance: float = STRICT
    strikes: int = 0
    pause: int = _FIRST_PAUSE
    # When the supervisor last found all well
    clear_tolerance: float = STRICT
    clear_strikes: int = 0
    clear_pause: int = _FIRST_PAUSE

    def stand_down(self) -> None:
        """A new policy starts with a clean record."""
        self.remaining = self.overstates = self.age = self.calm = self.strikes = self.clear_strikes = 0
        self.share, self.debt = 1.0, 0.0
        self.pause = self.clear_pause = _FIRST_PAUSE

    def warnings(self) -> list[str]:
        if not (self.overstates or self.pause > _FIRST_PAUSE):
            return []
        found = "did harm" if self.pause > _FIRST_PAUSE else "saved less than the model says"
        mend = "fit a model with `identify --outputs`, or set learner.excitation to have one fitted as the loop runs"
        return [f"a run on the base alone showed that learning {found}, so the model may be wrong; {mend}"]


@kernel
def rewind_audit(audit: Audit, back: int) -> None:
    """Note the record so far; or go `back` to that note, since what followed was not the policy's fault."""
    if not back:
        audit.clear_strikes, audit.clear_pause, audit.clear_tolerance = audit.strikes, audit.pause, audit.tolerance
        return
    audit.strikes, audit.pause, audit.tolerance = audit.clear_strikes, audit.clear_pause, audit.clear_tolerance
    audit.level, audit.debt = min(audit.level, audit.level_alone), 0.0
    audit.paid, audit.claimed = min(audit.paid, audit.paid_alone), min(audit.claimed, audit.paid_alone)
    if not audit.strikes:
        audit.remaining, audit.share = 0, 1.0


@kernel
def is_overstated(audit: Audit) -> bool:
    return audit.overstates > 0 and audit.claimed > _MODEST * audit.paid_alone


@kernel
def examine_policy(audit: Audit, level: float, is_afresh: int, cost: float, k_alone_cost: float) -> int:
    """Take in one step. Returns what is now known of the saving claimed since the last such word."""
    _smooth(audit, level, is_afresh, cost, k_alone_cost)
    if audit.remaining:
        _measure_base(audit, audit.paid)
        audit.remaining = 0 if _is_storm(audit) else audit.remaining - 1
        return UNDECIDED if audit.remaining else _verdict(audit)
    if audit.has_acted and audit.steps >= _UNTRUSTED:
        _watch(audit)
    else:
        _measure_base(audit, audit.claimed)
    return CONFIRMED if audit.claimed < _MODEST * audit.paid_alone else UNDECIDED


@kernel
def _is_storm(audit: Audit) -> bool:
    """The disturbance and the cost go on growing without the policy, so the rest of the audit could only lose more."""
    is_settled = audit.pause - audit.remaining >= 2 * _SMOOTH_STEPS
    return is_settled and audit.level > audit.level_before and audit.paid > _DEARER * audit.paid_before


@kernel
def _smooth(audit: Audit, level: float, is_afresh: int, cost: float, k_alone_cost: float) -> None:
    audit.steps, audit.age = 1 if is_afresh else audit.steps + 1, audit.age + 1
    rate, slow = 1.0 / min(audit.steps, _SMOOTH_STEPS), 1.0 / min(audit.steps, _SLOW_STEPS)
    audit.level = max(audit.level + rate * (level - audit.level), _FLOOR)
    audit.paid = max(audit.paid + rate * (cost - audit.paid), _FLOOR)
    audit.claimed = max(audit.claimed + rate * (k_alone_cost - audit.claimed), _FLOOR)
    gust = abs(math.log(audit.level) - math.log(max(level, _FLOOR)))
    audit.gusts += slow * (min(gust, 1.0) + _FLOOR - audit.gusts)
    distance = math.log(audit.paid) - audit.usual
    audit.usual += slow * distance
    audit.unrest += slow * (min(abs(distance) * (1.0 - slow), 1.0) + _FLOOR - audit.unrest)
    audit.has_acted |= abs(cost - k_alone_cost) > 0.01 * audit.paid


@kernel
def _measure_base(audit: Audit, paid: float) -> None:
    """Geometric means, which soon forget a large start."""
    rate = 1.0 / min(max(audit.steps - _SMOOTH_STEPS, 1), audit.pause // 4)
    audit.level_alone = _towards(audit.level_alone, audit.level, rate)
    audit.paid_alone = _towards(audit.paid_alone, paid, rate)


@kernel
def _towards(mean: float, value: float, rate: float) -> float:
    return math.exp((1.0 - rate) * math.log(max(mean, _FLOOR)) + rate * math.log(value))


@kernel
def _watch(audit: Audit) -> None:
    rate = 1.0 / (min(max(audit.age, _SLOW_STEPS), _FORGETTING) if audit.share < 1.0 else _FORGETTING)
    audit.level_alone += rate * min(audit.level - audit.level_alone, 0.0)
    audit.paid_alone = max(audit.paid_alone + rate * min(audit.claimed - audit.paid_alone, 0.0), _FLOOR)
    if audit.steps < _TRANSIENT and audit.claimed < audit.paid_alone:
        audit.paid_alone = _towards(audit.paid_alone, audit.claimed, 3.0 / _SMOOTH_STEPS)
    excess = min(audit.paid / audit.paid_alone - 1.0 - _NEGLIGIBLE - _CHANCE * audit.unrest, 1.0)
    is_acting, is_steady = abs(audit.claimed - audit.paid) > _NEGLIGIBLE * audit.paid, audit.unrest < _STEADY
    if audit.claimed > _BOAST * audit.paid_alone and not audit.overstates:
        excess = max(excess, _BOAST_RATE)
    audit.debt = max(audit.debt + (excess if is_steady and (is_acting or excess < 0.0) else -_RELIEF), 0.0)
    most = audit.lenient**2 / STRICT if audit.steps < 2 * _TRANSIENT else audit.lenient  # a short past may be a lull
    tolerance = max(audit.tolerance, min(math.exp(_GUSTY * audit.gusts), most))
    has_grown = audit.level > tolerance * audit.level_alone and audit.paid > _DEARER * audit.paid_alone
    if (has_grown and is_acting) or audit.debt > max(_LEAST_PATIENCE, _PATIENCE * audit.tolerance):
        audit.remaining = audit.pause
        audit.level_before, audit.paid_before, audit.claimed_before = audit.level, audit.paid, audit.claimed
    elif excess < 0.0 or (not is_steady and audit.level < _MODEST * audit.level_alone):
        _reward(audit)


@kernel
def _reward(audit: Audit) -> None:
    """The share comes back first, and then the tolerance."""
    doubling = math.log(2.0) / audit.pause
    audit.share = min(audit.share * (1.0 + doubling / _REGAINING), 1.0)
    if audit.share < 1.0:
        return
    audit.calm += 1
    if audit.tolerance < audit.lenient:
        audit.tolerance *= 1.0 + doubling * _FIRST_PAUSE / _DOUBLING
    audit.strikes *= audit.age <= _PROBATION * audit.pause
    if audit.age > _PARDON * audit.pause:
        audit.pause, audit.age = max(audit.pause // 2, _FIRST_PAUSE), 0


@kernel
def _verdict(audit: Audit) -> int:
    paid, has_subsided = max(audit.paid_alone, audit.paid), audit.level < _SUBSIDED * audit.level_before
    # A cost above even the claimed one, while the disturbance falls, is the plant still ringing.
    has_risen = paid > audit.paid_before and not (has_subsided and paid > audit.claimed_before)
    audit.age, audit.debt, audit.overstates = 0, 0.0, paid < _OVERSTATED * audit.claimed_before
    audit.strikes = 0 if has_risen else audit.strikes + 1
    if audit.strikes > (audit.calm > _SENIOR):
        audit.tolerance, audit.calm, audit.share = STRICT, 0, _LEAST_SHARE
        audit.level_alone, audit.paid_alone = min(audit.level_alone, audit.level), min(audit.paid_alone, audit.paid)
        audit.pause = min(_RELAPSE * audit.pause, _LONGEST_PAUSE)
        return CONVICTED
    if has_risen:
        audit.level_alone, audit.paid_alone = max(audit.level_alone, audit.level), paid
    if not audit.overstates and (has_risen or not has_subsided):  # a storm, which may well go on growing
        audit.tolerance = min(_ACQUITTAL * audit.tolerance, _MOST_ACQUITTED * audit.lenient)
    return OVERSTATED if audit.overstates else CONFIRMED if has_risen else UNDECIDED
