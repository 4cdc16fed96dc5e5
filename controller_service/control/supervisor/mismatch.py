"""Whether the recovered disturbances follow the inputs, as they do when B is wrong or the actuator is late.

Feedback makes the inputs follow any correlated disturbance, so a bare correlation proves nothing. For each input, e is
the part of w that looks like that input, and either of two regressions casts doubt on the model:

- the inputs and one lag of e explain e better than its own past does, and leave nothing for that past to add; or
- e follows z, the part of the input that answers noise outside the range of B, while that noise is unrelated to e.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel, typed_kernel
from controller_service.compiled.linalg import blend, copy, flush, matmul, matvec, solve_positive
from controller_service.compiled.state import Integers, Matrix, Stack, State, Vector
from controller_service.control.plant import Plant

# The columns of a row: e, three of its lags and two averages; a constant; u and z with two lags each; the noise.
_E, _LAG, _AVERAGE, _ONE, _U, _Z, _NOISE, _COLUMNS = 0, 1, 4, 6, 7, 10, 13, 14
_ROWS = 16  # are added to the sums at once
_MEMORY, _RECENT_KEEP = 8000.0, 0.85  # steps, for a warning; and a batch, for an echo, which must be caught quickly
_FAST_RATE, _SLOW_RATE = 0.2, 0.05  # of e's two averages, which stand for its older past
_LEVEL_RATE, _LARGEST_ROW = 0.02, 0.1  # e's size is that of 50 steps, but no row may weigh more than ten
_EVIDENCE, _LEAST_GAIN = 36.0, 0.005  # a gain's size in standard errors, squared; and the least share worth a warning
_UNRELATED, _NOTHING_LEFT = (
    0.9,
    0.7,
)  # the share of the noise that e leaves; the share of the evidence that lags may add
_LEAST_ERROR, _LARGEST_ERROR = 0.2, 3.0  # in B, relative to it
_JUDGED_EVERY, _WARM_UP = 8, 4  # batches of rows; e's size is not known at first
_LAGS = 3
_ECHO = 0.35  # the inputs leave less than this of what e's own past leaves


def _columns(*numbers: int) -> int:
    return sum(1 << number for number in numbers)


_OWN_PAST = _columns(*range(_LAG, _U))
_TWO_LAGS = _columns(_ONE, _LAG, _LAG + 1)
_INPUTS = _columns(_ONE, _LAG, _U, _U + 1, _U + 2)
_ALL = _columns(*range(_LAG, _NOISE))
_WITH_Z = _OWN_PAST + _columns(_Z, _Z + 1, _Z + 2)


class Mismatch(State):
    _caches = "system gains following"

    inverse: Matrix  # of B
    entry: Matrix  # B without the delay
    response: Vector  # of the loop under K, to the noise outside the range of B
    following: Vector
    latest: Matrix  # for each input, the row being made
    # The products of the columns: over a long memory with the rows evened out, and over a short one as they came.
    rows: Stack
    sums: Stack
    raw_rows: Stack
    recent_sums: Stack
    level: Vector
    filled: int = 0
    batches: int = 0
    waiting: int = _LAGS
    count: float = 0.0
    suspect: Integers  # for each input
    system: Matrix
    gains: Matrix

    @classmethod
    def fresh(cls, plant: Plant) -> "Mismatch":
        """It is empty unless the plant is plain."""
        size, m = plant.B.shape if plant.is_plain else (0, 0)
        B = plant.entry()[:, :m]
        latest = np.zeros((m, _COLUMNS))
        latest[:, _ONE] = 1.0
        return cls(
            inverse=np.asarray(np.linalg.pinv(B), np.float64),
            entry=B.copy(),
            response=np.zeros(size),
            following=np.zeros(size),
            latest=latest,
            rows=np.zeros((m, _ROWS, _COLUMNS)),
            sums=np.zeros((m, _COLUMNS, _COLUMNS)),
            raw_rows=np.zeros((m, _ROWS, _Z)),
            recent_sums=np.zeros((m, _Z, _Z)),
            level=np.zeros(m),
            suspect=np.zeros(m, np.int64),
            system=np.zeros((_COLUMNS, _COLUMNS)),
            gains=np.zeros((1, _COLUMNS)),
        )

    def warnings(self, input_names: list[str] | None) -> list[str]:
        places = [i for i, is_suspect in enumerate(self.suspect.tolist()) if is_suspect]
        suspect = [repr(input_names[i]) if input_names else str(i + 1) for i in places]
        if not suspect:
            return []
        return [
            f"the recovered disturbance follows input {', '.join(suspect[:8])}, as a wrong B, an actuator's lag or an "
            "undeclared input_delay would make it; check these and that the rig applies the replies, or fit them to a "
            "log with `identify`"
        ]


@kernel
def examine(mismatch: Mismatch, plant: Plant, w: Array, state: Array, u: Array, after_gap: int) -> None:
    """Take in w_{t-1}, and the state and input at t."""
    n, m, latest, response, noise = plant.n, len(u), mismatch.latest, mismatch.response, mismatch.following
    matvec(latest[:, _E], 0.0, mismatch.inverse, w, 1.0)
    copy(noise, w)
    for k in range(n):
        for i in range(m):
            noise[k] -= mismatch.entry[k, i] * latest[i, _E]
    matvec(latest[:, _NOISE], 0.0, plant.K, noise, 1.0)
    mismatch.waiting = _LAGS + 1 if after_gap else max(mismatch.waiting - 1, 0)
    if not mismatch.waiting:
        _add_rows(mismatch)
    matvec(noise, 1.0, plant.A_K, response, 1.0)
    copy(response, noise)
    flush(response)
    for i in range(m):
        row = latest[i]
        row[_AVERAGE] += _FAST_RATE * (row[_E] - row[_AVERAGE])
        row[_AVERAGE + 1] += _SLOW_RATE * (row[_E] - row[_AVERAGE + 1])
        for k in range(_LAGS, 0, -1):
            row[k] = row[k - 1]
        for k in range(2, 0, -1):
            row[_U + k], row[_Z + k] = row[_U + k - 1], row[_Z + k - 1]
        row[_U] = state[n + i] if len(state) > n else u[i]
        row[_Z] = response[n + i] if len(state) > n else 0.0
        flush(row)
    if len(state) == n:
        matvec(latest[:, _Z], 0.0, plant.K, response, -1.0)


@kernel
def _add_rows(mismatch: Mismatch) -> None:
    """Each row is divided by e's present size, so that neither an outlier nor a loud spell outweighs the rest."""
    m, level = len(mismatch.latest), mismatch.level
    for i in range(m):
        row = mismatch.latest[i]
        copy(mismatch.raw_rows[i, mismatch.filled], row)
        square = min(row[_E] ** 2, 1e200)
        level[i] = max(level[i] + _LEVEL_RATE * (square - level[i]), _LARGEST_ROW * square, 1e-200)
        weight = 1.0 / math.sqrt(level[i]) if square and mismatch.batches >= _WARM_UP else 0.0
        blend(mismatch.rows[i, mismatch.filled], 0.0, row, weight)
    mismatch.filled += 1
    if mismatch.filled < _ROWS:
        return
    keep = 1.0 - _ROWS / _MEMORY
    mismatch.filled, mismatch.count = 0, keep * mismatch.count + _ROWS
    mismatch.batches += 1
    for i in range(m):
        matmul(mismatch.sums[i], keep, mismatch.rows[i].T, mismatch.rows[i], 1.0)
        matmul(mismatch.recent_sums[i], _RECENT_KEEP, mismatch.raw_rows[i].T, mismatch.raw_rows[i], 1.0)
        for j in range(_Z):
            _tidy(mismatch.recent_sums[i, j])
        if (mismatch.batches + i) % _JUDGED_EVERY == 0:
            _judge(mismatch, i)


@kernel
def _tidy(sums: Array) -> None:
    """A long silence wears sums down to denormals, and a wild input can overflow them."""
    for k in range(len(sums)):
        sums[k] = sums[k] if 1e-280 < abs(sums[k]) < 1e290 else 0.0


@kernel
def suspects_b(mismatch: Mismatch) -> bool:
    found = False
    for suspect in mismatch.suspect:
        found |= suspect > 0
    return found


@kernel
def is_echoing(mismatch: Mismatch) -> bool:
    """Just after a batch of rows: whether, of late, an input has explained most of what e's own past could not."""
    for i in range(len(mismatch.recent_sums) if mismatch.batches > 1 and not mismatch.filled else 0):
        sums, system, gains = mismatch.recent_sums[i], mismatch.system, mismatch.gains
        if _residual(system, gains, sums, _E, _INPUTS) < _ECHO * _residual(system, gains, sums, _E, _OWN_PAST):
            return True
    return False


@kernel
def _judge(mismatch: Mismatch, i: int) -> None:
    sums, system, gains = mismatch.sums[i], mismatch.system, mismatch.gains
    for j in range(_COLUMNS):
        _tidy(sums[j])
    # A standing doubt needs less to remain, so that the warning does not flicker.
    clear = max(_EVIDENCE / mismatch.count, _LEAST_GAIN) * (0.5 if mismatch.suspect[i] else 1.0)
    own, full = _residual(system, gains, sums, _E, _OWN_PAST), _residual(system, gains, sums, _E, _ALL)
    follows_z = _residual(system, gains, sums, _E, _WITH_Z) < (1.0 - clear) * own
    follows_z = follows_z and _LEAST_ERROR < abs(gains[0, _U - _LAG]) < _LARGEST_ERROR
    if follows_z:
        unexplained = _residual(system, gains, sums, _NOISE, _OWN_PAST | 1 << _E)
        follows_z = unexplained > _UNRELATED * _residual(system, gains, sums, _NOISE, 1 << _ONE)
    by_inputs = _residual(system, gains, sums, _E, _INPUTS)
    follows_u = _LEAST_ERROR < abs(gains[0, 2]) < _LARGEST_ERROR and full > (1.0 - _NOTHING_LEFT * clear) * by_inputs
    follows_u = follows_u and by_inputs < (1.0 - clear) * _residual(system, gains, sums, _E, _TWO_LAGS)
    follows_u = follows_u and by_inputs < own
    mismatch.suspect[i] = follows_z or follows_u


@typed_kernel("f8(f8[:, ::1], f8[:, ::1], f8[:, ::1], i8, i8)")
def _residual(system: Array, gains: Array, sums: Array, target: int, chosen: int) -> float:
    """Regress one column on those whose bits are set in `chosen`. Their gains are left in `gains`, in order."""
    size = 0
    for j in range(_COLUMNS):
        if chosen >> j & 1:
            place = 0
            for k in range(_COLUMNS):
                if chosen >> k & 1:
                    system[size, place] = sums[j, k]
                    place += 1
            system[size, size] = sums[j, j] * (1.0 + 1e-9) or 1.0
            system[size, place] = sums[j, target]
            size += 1
    left = sums[target, target]
    if not solve_positive(system[:size, : size + 1], gains[:, :size]):
        return math.nan
    for j in range(size):
        left -= system[j, size] ** 2
    return float(left + 1e-7 * sums[target, target])
