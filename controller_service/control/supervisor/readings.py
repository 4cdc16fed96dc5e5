"""Whether a reading can be believed. Each channel is judged by its own habits, so there is no threshold to set."""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush
from controller_service.compiled.state import State, Vector
from controller_service.control.estimators.residual import Estimator

_WILD = 8.0  # times a channel's recent peak: twice what the spike filter clips, so that heavy tails raise no alarm
_FILTERED_WILD, _GROWTH = 3.5, 1.03  # an innovation has light tails, but a jump enters it over several steps
_STILL_WILD = 1.5  # or the tail of a mishap would be taken for a disturbance
# For so many steps after a jump a smaller one counts too, if it is so many times the recent mean size and change.
_ALERT, _TALL, _SUDDEN, _RECENT_RATE = 256, 2.0, 5.0, 1 / 16
_APART, _TRAIN_GROWTH = 8, 1.0005  # steps between the jumps of a train, during which the peak only creeps up
_STIR_RATE = 1 / 1024
_OUTGROWN = 1.5  # times an earlier peak, for the recent mean
_WARM_UP, _EARLY_ROOM = 8, 16.0  # residuals before any is called wild; the peak of few is given more headroom
_SIGNIFICANT = 0.25  # of the usual peaks' energy: a spike that costs less is clipped without a word
_MOVES = 16  # that a channel must make before its habits are known
_ABRUPT = 8.0  # times its resolution: a coarse encoder slows to single counts before it rests
_LONGEST_HABIT, _HABIT_DECAY = 32.0, 0.998  # a slow sensor repeats itself regularly, for at most so many steps
_STILL, _USUAL_RATE, _LARGEST_COUNT = 3.0, 1 / 64, 4.0  # a move so far below the usual one counts, by its logarithm
SLOWING, STILL = 2.0, 8.0  # of those counts: a live plant reaches the second in about one of e^8 runs of small moves


class Readings(State):
    _caches = "weights"

    weights: Vector  # the cost of a unit residual on each channel
    count: int = 0
    peak: Vector  # of each innovation, which may grow only so much a step
    level: Vector  # its recent mean size, its mean, its mean change, and its last value
    drift: Vector
    unrest: Vector
    earlier: Vector
    since_jump: int = _ALERT
    in_train: int = 0
    last: Vector
    moves: Vector
    move: Vector  # the size of the latest
    resolution: Vector  # and of the least
    repeats: Vector  # in a row
    habit: Vector  # how many of those are usual
    usual_move: float = 0.0  # of the whole state, by its cost
    stillness: float = 0.0
    centre: Vector  # the outputs' recent mean; their distance from it, of late and as it usually is
    stir: float = 0.0
    usual_stir: float = 0.0
    channel: int = 0  # the one last found at fault

    @classmethod
    def unseen(cls, P: Array, n: int) -> "Readings":
        names = ["peak", "level", "drift", "unrest", "earlier"]
        names += ["last", "moves", "move", "resolution", "repeats", "habit", "centre"]
        return cls(weights=P.diagonal()[:n].copy(), **{name: np.zeros(n) for name in names})  # type: ignore[arg-type]


@kernel
def is_stuck(readings: Readings, estimator: Estimator, x: Array) -> bool:
    """Whether a reading repeats to the bit, against its habits, though the model has it moving."""
    found, repeats, habit, moved, missed = False, readings.repeats, readings.habit, 0.0, 0.0
    for i in range(len(readings.last)):
        move = abs(x[i] - readings.last[i])
        if move == 0.0:
            repeats[i] += 1.0
            is_abrupt = readings.moves[i] >= _MOVES and readings.move[i] > _ABRUPT * readings.resolution[i]
            if is_abrupt and repeats[i] > habit[i] and abs(estimator.w[i]) > estimator.rounding[i]:
                found, readings.channel = True, i
        elif move < 1e100:
            habit[i] += 0.5 * (repeats[i] + 1.0 - habit[i]) if habit[i] < repeats[i] <= _LONGEST_HABIT else 0.0
            habit[i] = _HABIT_DECAY * habit[i] if habit[i] > 0.5 else 0.0
            readings.resolution[i] = min(readings.resolution[i], move) if readings.moves[i] else move
            readings.moves[i] += 1.0
            readings.last[i], readings.move[i], repeats[i] = x[i], move, 0.0
            moved += readings.weights[i] * move**2
        missed += readings.weights[i] * (estimator.w[i] - estimator.signal[i]) ** 2
    if not len(estimator.plant.L):  # an output is as still at each turning point, and its filter soon agrees with it
        _count_stillness(readings, math.sqrt(moved), math.sqrt(missed))
    else:
        _measure_stir(readings)
    return found


@kernel
def _measure_stir(readings: Readings) -> None:
    """A storm that calls for a larger action stirs the outputs more than usual, and a hand stirs them less."""
    energy = 1e-200
    for i in range(len(readings.centre)):
        distance = (readings.last[i] - readings.centre[i]) * (readings.moves[i] > 1)
        readings.centre[i] = readings.last[i] - (1.0 - _RECENT_RATE) * distance
        energy += readings.weights[i] * distance**2
    flush(readings.centre)
    size = math.sqrt(min(energy, 1e200))
    readings.stir += _RECENT_RATE * (size - readings.stir)
    readings.usual_stir += max(_STIR_RATE, 1.0 / max(readings.count, 1)) * (size - readings.usual_stir)


@kernel
def _count_stillness(readings: Readings, move: float, missed: float) -> None:
    """A dead sensor may still be noisy. It then moves far less than usual, and less than the model foretold."""
    usual = readings.usual_move
    if 0.0 < move < min(usual, missed):
        readings.stillness = max(readings.stillness + min(math.log(usual / (_STILL * move)), _LARGEST_COUNT), 0.0)
    else:
        readings.stillness = max(readings.stillness - _LARGEST_COUNT, 0.0) if move < usual else 0.0
    readings.stillness = min(readings.stillness, STILL)
    rate = max(_USUAL_RATE, 1.0 / max(readings.count, 1))
    readings.usual_move = max(usual + rate * (min(move, 4.0 * usual if usual > 1e-100 else move) - usual), 1e-200)


@kernel
def is_wild(readings: Readings, estimator: Estimator, was_wild: bool) -> bool:
    """Whether the residual is far outside anything seen of late; or, if it long `was_wild`, still outside."""
    peak, wild = estimator.spikes.peak, _WILD
    if len(estimator.plant.L):
        growth = _TRAIN_GROWTH if readings.in_train else _GROWTH
        for i in range(len(peak)):
            is_known = readings.count > _WARM_UP and readings.peak[i] > 0.0
            readings.peak[i] = min(peak[i], growth * readings.peak[i]) if is_known else peak[i]
        peak, wild = readings.peak, _FILTERED_WILD
    headroom = _STILL_WILD if was_wild else wild * (1.0 + _EARLY_ROOM / max(readings.count, 1))
    if _stands_out(readings, estimator, peak, headroom, False):
        return True
    readings.count += 1
    return False


@kernel
def is_repeat(readings: Readings, estimator: Estimator, matters: bool) -> bool:
    """Whether an innovation jumps again. The filter blurs a train of jumps into what would pass for a louder load."""
    readings.since_jump += 1
    is_alert = matters and readings.since_jump < _ALERT
    found = is_alert and _stands_out(readings, estimator, readings.peak, _STILL_WILD, True)
    readings.in_train = is_alert and (readings.in_train > 0 or (found and readings.since_jump > _APART))
    for i in range(len(readings.level)):
        w = min(max(estimator.w[i], -1e100), 1e100)
        readings.level[i] += _RECENT_RATE * (abs(w) + 1e-100 - readings.level[i])
        readings.drift[i] += _RECENT_RATE * (w + 1e-100 - readings.drift[i])
        readings.unrest[i] += _RECENT_RATE * (abs(w - readings.earlier[i]) + 1e-100 - readings.unrest[i])
        readings.earlier[i] = w
    return found


@kernel
def has_outgrown(readings: Readings, w: Array, peak: Array) -> bool:
    """Whether the innovation has crept one way, far beyond an earlier peak, as it does when the plant is held."""
    level = earlier = 0.0
    for i in range(len(peak)):
        level += readings.weights[i] * min(abs(readings.drift[i]), abs(w[i])) ** 2
        earlier += readings.weights[i] * peak[i] ** 2
    return level > _OUTGROWN**2 * earlier > 0.0


@kernel
def _stands_out(readings: Readings, estimator: Estimator, peak: Array, headroom: float, must_leap: bool) -> bool:
    w, usual, excess, worst = estimator.w, 0.0, 0.0, 0.0
    for i in range(len(readings.weights)):
        usual += readings.weights[i] * peak[i] ** 2
        if abs(w[i]) > max(headroom * peak[i], estimator.rounding[i]) and (not must_leap or _leaps(readings, w, i)):
            energy = readings.weights[i] * w[i] ** 2
            excess += energy
            if energy > worst:
                worst, readings.channel = energy, i
    return readings.count >= _WARM_UP and excess > _SIGNIFICANT * usual


@kernel
def _leaps(readings: Readings, w: Array, i: int) -> bool:
    size, change = abs(w[i]), abs(w[i] - readings.earlier[i])
    return bool(size > _TALL * readings.level[i] and change > _SUDDEN * readings.unrest[i])
