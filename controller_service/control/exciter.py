"""The test signal by which a plant is identified, and the record of what it did.

Each input gets random signs of its own, held for 1, 4, 16 and 64 steps in turn, since a white signal says little about
the low frequencies. Each fit then chooses the holds that it needs most. Each hold has its own size, which grows until
it about doubles what the base alone costs.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, fill, flush, quadratic_form
from controller_service.compiled.state import Integers, Matrix, State, Vector

STAGES = ("learning", "listening", "testing", "fitting", "failed")
LEARNING, LISTENING, TESTING, FITTING, FAILED = range(len(STAGES))
LISTEN, FIT, SEGMENT = 384, 256, 192  # steps: to measure the base's cost, for a fit to be made, and at one hold
TURNS, LONGEST = 4, 6  # in a round; and the longest hold, as a power of two
_FIRST_HOLDS = (0, 2, 4, 6)
_DYING_AWAY = 64  # steps at the start of a quiet spell, which are not the base's own cost
_FIRST_GAIN, _LEAST_GAIN = 0.15, 0.01  # of `excitation`
_EXCESS = 0.9  # over the base's cost, as a share of it
_LEAST_FACTOR, _MOST_FACTOR, _UNFELT, _UNFELT_FACTOR = 0.6, 1.3, 0.2, 2.0  # from one turn of a hold to its next
# Within a turn, the signal ducks while the cost of the last few steps far outdoes the base's own peaks.
_TOO_DEAR, _LEVEL_RATE, _DUCK, _RISE, _DEEPEST = 2.4, 1 / 24, 0.85, 1.03, 0.05
_ROUGHEST = 3.0  # the base's own cost has peaks, which count up to this many times its mean
_HUSHED = 128  # steps with next to no signal, after which a high cost is the base's own
_SURE = 4  # a longer hold has too few signs in a turn to show what it may cost, so it is no larger than this one
_MEAN_RATE = 1 / 512


class Exciter(State):
    _caches = "excitation W point"

    excitation: Vector
    W: Matrix
    stage: int = LEARNING
    age: int = 0  # of the stage
    tested: int = 0  # steps so far, and before the next fit
    wanted: int = 0
    seed: int = 1
    signal: Vector  # for the next reply, and as it went with the last
    sent: Vector
    holds: Integers  # by turn
    gains: Vector  # by hold
    duck: float = 1.0
    hushed: int = 0  # steps for which it has been at its deepest
    # Costs, about the means: the base's own, the latest, and this turn's with the power of its signal
    mean: Vector
    quiet_cost: float = 0.0
    quiet_peak: float = 0.0
    quiet_steps: int = 0
    level: float = 0.0
    turn_cost: float = 0.0
    turn_power: float = 0.0
    point: Vector
    # A ring. A row has a reading, the input and the signal of the step before, and whether it follows from that step.
    rows: Matrix
    written: int = 0
    first: int = 0  # of this identification

    @classmethod
    def of(cls, excitation: Array, W: Array, capacity: int) -> "Exciter":
        """With no `capacity` it never runs."""
        m, width = len(excitation), len(W) * (capacity > 0)
        (signal, sent), (mean, point) = np.zeros((2, m)), np.zeros((2, width))
        rows, gains = np.zeros((capacity, width + m + 1)), np.zeros(LONGEST + 1)
        return cls(
            excitation=excitation,
            W=W.copy(),
            signal=signal,
            sent=sent,
            holds=np.array(_FIRST_HOLDS, np.int64),
            gains=gains,
            mean=mean,
            point=point,
            rows=rows,
        )

    def begin(self, wanted: int) -> None:
        self.stage, self.wanted, self.first, self.gains[:] = LISTENING, wanted, self.written, _FIRST_GAIN
        self.holds[:] = _FIRST_HOLDS
        self.age = self.tested = self.quiet_steps = 0
        self.quiet_cost = self.quiet_peak = self.signal[:] = 0.0

    def go_on(self, wanted: int, holds: list[int], base_cost: float) -> None:
        """A hold that is new starts no larger than those beside it. Under gusts a fit knows the base's cost best."""
        if base_cost > self.quiet_cost > 0:
            factor = min(base_cost / self.quiet_cost, _ROUGHEST**2)
            self.quiet_cost, self.quiet_peak = factor * self.quiet_cost, factor * self.quiet_peak
            self.gains[:] = np.maximum(self.gains, _FIRST_GAIN)
        for hold in set(holds) - {*_FIRST_HOLDS, *self.holds.tolist()}:
            self.gains[hold] = self.gains[[hold - 1, hold + 1]].min()
        self.stage, self.wanted, self.holds[:] = TESTING, wanted, holds

    def latest(self, count: int, skipping: int = 0) -> Array:
        """A copy of so many rows, oldest first, if they are still kept."""
        stop = self.written - skipping
        return self.rows.take(np.arange(max(stop - count, self.written - len(self.rows), 0), stop), 0, mode="wrap")


@kernel
def is_on(exciter: Exciter) -> bool:
    return LEARNING < exciter.stage < FAILED


@kernel
def take_step(exciter: Exciter, reading: Array, last_input: Array, target: Array, follows: bool) -> None:
    """Record the step just answered, and make the next one's signal."""
    row, n, point = exciter.rows[exciter.written % len(exciter.rows)], len(reading), exciter.point
    copy(point, reading)
    copy(point[n:], last_input)
    copy(row, point)
    copy(row[len(point) : -1], exciter.sent)
    copy(exciter.sent, exciter.signal)
    row[-1] = follows
    exciter.written += 1
    if not is_on(exciter):
        return
    exciter.age += 1
    cost = exciter.level
    if follows:
        blend(point, 1.0, target, -1.0)
        blend(point, 1.0, exciter.mean, -1.0)
        blend(exciter.mean, 1.0, point, max(_MEAN_RATE, 1.0 / (exciter.written - exciter.first)))
        flush(exciter.mean)
        cost = min(quadratic_form(exciter.W, point), 1e250)
    exciter.level = max(exciter.level + _LEVEL_RATE * (cost - exciter.level), 1e-250)
    if exciter.stage == TESTING:
        _end_test_step(exciter, cost)
    if exciter.hushed > _HUSHED or (exciter.stage != TESTING and _DYING_AWAY < exciter.age <= LISTEN):
        exciter.quiet_steps += 1
        exciter.quiet_cost += (cost - exciter.quiet_cost) / exciter.quiet_steps
        exciter.quiet_peak = min(max(exciter.quiet_peak, exciter.level), _ROUGHEST * exciter.quiet_cost)
    if exciter.stage == LISTENING and exciter.age >= LISTEN:
        exciter.stage, exciter.age = TESTING, 0
    if exciter.stage == TESTING:
        _draw(exciter)


@kernel
def _end_test_step(exciter: Exciter, cost: float) -> None:
    hold = exciter.holds[exciter.tested // SEGMENT % TURNS]
    exciter.turn_cost += cost / SEGMENT
    exciter.turn_power += exciter.duck**2 / SEGMENT
    exciter.tested += 1
    if exciter.tested % SEGMENT:
        return
    excess = exciter.turn_cost / max(math.sqrt(exciter.quiet_cost) * math.sqrt(exciter.quiet_peak), 1e-250) - 1.0
    factor = _UNFELT_FACTOR if excess < _UNFELT else min(math.sqrt(_EXCESS / excess), _MOST_FACTOR)
    factor = max(factor * math.sqrt(exciter.turn_power), _LEAST_FACTOR)
    exciter.gains[hold] = min(max(factor * exciter.gains[hold], _LEAST_GAIN), 1.0)
    if excess > _EXCESS:  # a slow loop shows a turn's cost in the next one
        earlier = exciter.holds[(exciter.tested // SEGMENT + TURNS - 2) % TURNS]
        exciter.gains[earlier] = max(max(_EXCESS / excess, _LEAST_FACTOR) * exciter.gains[earlier], _LEAST_GAIN)
    if exciter.tested >= exciter.wanted:
        exciter.stage, exciter.age, exciter.hushed = FITTING, 0, 0
        fill(exciter.signal, 0.0)


@kernel
def _draw(exciter: Exciter) -> None:
    turn, step = divmod(exciter.tested, SEGMENT)
    hold = exciter.holds[turn % TURNS]
    if not step:
        if hold > _SURE:
            exciter.gains[hold] = min(exciter.gains[hold], exciter.gains[_SURE])
        exciter.turn_cost = exciter.turn_power = 0.0
        exciter.duck = _DEEPEST if exciter.hushed or not turn else 1.0
    is_too_dear = exciter.level > _TOO_DEAR * exciter.quiet_peak
    exciter.duck = min(max(exciter.duck * (_DUCK if is_too_dear else _RISE), _DEEPEST), 1.0)
    exciter.hushed = exciter.hushed + 1 if exciter.duck < 2 * _DEEPEST else 0
    for i in range(len(exciter.signal)):
        sign = exciter.signal[i]
        if step % (1 << hold) == 0:
            exciter.seed = exciter.seed * 48271 % 2147483647
            sign = exciter.seed - 1073741823.5
        exciter.signal[i] = math.copysign(exciter.excitation[i] * exciter.gains[hold] * exciter.duck, sign)
