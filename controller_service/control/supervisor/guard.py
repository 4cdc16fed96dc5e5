"""Notice when learning does harm, fall back to K, and try again later with less of the learned policy.

Harm shows in one of two ways. Under a sound model the baseline sees it: the loop pays more than K alone would have.
Under a wrong one, the recovered disturbance holds an echo of the inputs, and a policy that answers the echo can feed
it. The baseline is blind to that, as it charges K alone for the echo too; the sign is that the disturbance grows. Real
disturbances grow as well, so growth counts only if the inputs explain it, or if it is steady or vast.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import quadratic_form
from controller_service.compiled.state import Matrix, State
from controller_service.control.supervisor.mismatch import Mismatch, is_echoing

_ROUND, _ROUNDS = 64, 16  # costs are compared over so many steps, and averaged over so many rounds
_EXCESS, _LARGEST_CREDIT = 0.03, 0.3  # of (cost - K alone's) / (cost + K alone's); one good round must not hide harm
_NEGLIGIBLE_ROUND, _ROUND_KEEP = 1e-3, 0.999  # a round far cheaper than the usual ones says nothing
_GROWTH, _VAST_GROWTH = 3.0, 1e7  # of the disturbance's energy: with the inputs to explain it, and without
_STEADY_GROWTH, _STEADY_ROUNDS = 1.25, 10  # an unstable echo grows in every round, and weather does not
_JUMP, _AWAKENING, _PEAK_KEEP = 100.0, 1e8, 0.99  # from one step to the next, which no echo does
_SETTLING = 32  # steps in which a new size of disturbance is measured
_LEVEL_STEPS, _USUAL_STEPS, _OUTLIER = 24, 5000, 10.0  # one sample counts for at most so many times the level
_FIRST_PAUSE, _LONGEST_PAUSE, _PROBATION, _PARDON = 256, 65536, 8, 64  # steps, and then multiples of the pause
_SUBSIDED, _RECOVERY, _LEAST_SHARE = 0.7, 1.25, 1 / 16  # a share is halved at once, and regained in small steps
_TROUBLED, _TROUBLE_KEEP = 8.0, 0.999  # mishaps in about 1,000 steps, as under stiction: no saving can then be shown
_FLOOR = 1e-250


class Guard(State):
    weights: Matrix  # w'Pw is a disturbance's energy
    fallback: int = 0
    fallbacks: int = 0
    share: float = 1.0  # of the learned policy that is applied
    pause: int = _FIRST_PAUSE
    remaining: int = 0  # steps until the next try, or until the record improves
    # The disturbance's energy: now, at its recent peak, as it usually is, a round ago, and when the fallback began.
    level: float = 0.0
    peak: float = 0.0
    usual: float = 0.0
    earlier: float = 0.0
    alarm: float = 0.0
    settling: int = _SETTLING
    rising_rounds: int = 0
    round_steps: int = 0
    round_cost: float = 0.0
    round_k_alone_cost: float = 0.0
    round_size: float = 0.0
    excess: float = 0.0
    mishaps: float = 0.0
    in_mishap: int = 0
    # When the supervisor last found all well
    clear_fallback: int = 0
    clear_share: float = 1.0
    clear_pause: int = _FIRST_PAUSE
    clear_remaining: int = 0

    @classmethod
    def over(cls, P: Array, n: int) -> "Guard":
        return cls(weights=np.array(P[:n, :n]))

    def stand_down(self) -> None:
        """A new policy starts with a clean record."""
        self.fallback = self.remaining = self.clear_fallback = self.clear_remaining = 0
        self.clear_share, self.clear_pause, self.mishaps = 1.0, _FIRST_PAUSE, 0.0
        self.share, self.pause, self.excess, self.settling = 1.0, _FIRST_PAUSE, 0.0, _SETTLING


@kernel
def rewind(guard: Guard, back: int) -> None:
    """Note the record so far; or go `back` to that note, since what followed was not the policy's fault."""
    if back:
        guard.fallback, guard.share, guard.pause = guard.clear_fallback, guard.clear_share, guard.clear_pause
        guard.remaining, guard.level, guard.excess, guard.rising_rounds = guard.clear_remaining, guard.usual, 0.0, 0
    else:
        guard.clear_fallback, guard.clear_share, guard.clear_pause = guard.fallback, guard.share, guard.pause
        guard.clear_remaining = guard.remaining


@kernel
def is_troubled(guard: Guard, in_mishap: int) -> bool:
    """Count mishaps, a long one up to three times, and say whether they keep coming."""
    guard.in_mishap = guard.in_mishap + 1 if in_mishap else 0
    weight = (guard.in_mishap == 1) + (0 < guard.in_mishap < 2 * _ROUND) / _ROUND
    guard.mishaps = min(max(_TROUBLE_KEEP * guard.mishaps + weight, _FLOOR), 2 * _TROUBLED)
    return guard.mishaps > _TROUBLED


@kernel
def watch(guard: Guard, mismatch: Mismatch, w: Array, cost: float, k_alone_cost: float) -> None:
    _measure(guard, min(quadratic_form(guard.weights, w), 1e250))
    _compare(guard, cost, k_alone_cost)
    guard.remaining = max(guard.remaining - 1, 0)
    if guard.fallback:
        if not guard.remaining:
            _try_again(guard)
    elif guard.level > _GROWTH * guard.usual and (
        is_echoing(mismatch) or guard.rising_rounds >= _STEADY_ROUNDS or guard.level > _VAST_GROWTH * guard.usual
    ):
        _fall_back(guard, guard.level)
    elif guard.excess > _EXCESS:
        _fall_back(guard, math.inf if guard.remaining else 0.0)  # only a second offence lowers the share
    elif not guard.remaining and guard.share < 1.0:
        guard.share, guard.remaining = min(_RECOVERY * guard.share, 1.0), _PROBATION * guard.pause
    elif not guard.remaining and guard.pause > _FIRST_PAUSE:
        guard.pause, guard.remaining = guard.pause // 2, _PARDON * guard.pause


@kernel
def _measure(guard: Guard, energy: float) -> None:
    if energy > _AWAKENING * guard.peak:  # what was held against the policy in a silence no longer counts
        guard.fallback, guard.remaining, guard.excess = 0, 0, 0.0
        guard.share, guard.pause = 1.0, _FIRST_PAUSE
    if energy > _JUMP * guard.peak:
        guard.settling = _SETTLING
    guard.peak = max(_PEAK_KEEP * guard.peak, energy, _FLOOR)
    if guard.settling:
        guard.settling -= 1
        guard.level = max(guard.level + (energy - guard.level) / max(_SETTLING - guard.settling, 1), _FLOOR)
        guard.usual = guard.level
        return
    guard.level = max(guard.level + (min(energy, _OUTLIER * guard.level) - guard.level) / _LEVEL_STEPS, _FLOOR)
    guard.usual += (min(guard.level, 2.0 * guard.usual) - guard.usual) / _USUAL_STEPS


@kernel
def _compare(guard: Guard, cost: float, k_alone_cost: float) -> None:
    """Every round counts the same, unless its cost is negligible beside that of earlier ones."""
    guard.round_steps += 1
    guard.round_cost += cost
    guard.round_k_alone_cost += k_alone_cost
    if guard.round_steps < _ROUND:
        return
    size = abs(guard.round_cost) + abs(guard.round_k_alone_cost)
    guard.round_size = max(_ROUND_KEEP * guard.round_size, min(size, 2.0 * guard.round_size or size))
    guard.round_size *= guard.round_size > _FLOOR
    excess = (guard.round_cost - guard.round_k_alone_cost) / (size + _NEGLIGIBLE_ROUND * guard.round_size + _FLOOR)
    excess = max(excess, -_LARGEST_CREDIT)
    guard.excess = 0.0 if guard.fallback else guard.excess + (excess + _FLOOR - guard.excess) / _ROUNDS
    guard.round_steps, guard.round_cost, guard.round_k_alone_cost = 0, 0.0, 0.0
    rose = guard.level > _STEADY_GROWTH * guard.earlier
    guard.rising_rounds = guard.rising_rounds + 1 if rose else max(guard.rising_rounds - 2, 0)
    guard.earlier = guard.level


@kernel
def _fall_back(guard: Guard, alarm: float) -> None:
    guard.fallback, guard.remaining, guard.alarm = 1, guard.pause, alarm
    guard.fallbacks += 1


@kernel
def _try_again(guard: Guard) -> None:
    if guard.level < _SUBSIDED * guard.alarm:  # it did subside under K alone
        guard.share = max(0.5 * guard.share, _LEAST_SHARE)
    guard.pause = min(2 * guard.pause, _LONGEST_PAUSE)
    guard.usual = max(guard.usual, guard.level)
    guard.fallback, guard.remaining, guard.rising_rounds = 0, _PROBATION * guard.pause, 0
