"""Whether the recovered disturbances follow the state, as they do when A is wrong or there is dry friction.

Each entry of w is regressed on one suspect at a time: the rate of change that the model gives that state, and
the state's sign. Any disturbance that lasts is correlated with both, so the regression is fitted together with an
autoregression of what it leaves (Cochrane and Orcutt's method), and only a large gain in the fit counts.

On a lightly damped plant a wrong A is what makes learning harmful while the simulated K alone applauds. The factors
found here let that simulation use the plant as it really is.
"""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, dot_rows, flush, matvec, solve_positive
from controller_service.compiled.state import Integers, Matrix, Stack, State, Vector
from controller_service.control.plant import Plant

_LAGS = 5  # the present, and four of the past: enough to whiten two tones
_W, _RATE, _SIGN, _SIGNALS = range(4)
_BATCH = 32  # steps whose products are added to the sums at once
_EVERY, _KEEP = 128, 0.97  # steps between fits, and what each keeps of the sums: a memory of 4,000 steps
_LEAST_FITS = 3
_PROOF, _HINT = 0.2, 0.005  # shares of the innovation explained: one state must prove it, and then a hint will do
_LARGEST_ERROR = 0.6  # of a state's rate of change; a fit that wants more is explaining something else


class Dynamics(State):
    _caches = "rates system solution first second rows products"

    rates: Matrix  # how A changes as every pole speeds up: A log A, to second order
    series: Stack  # by state, signal and step: the batch so far, with the steps before it and the one after
    usable: Vector  # 1 for each step of the batch with no gap among its lags
    filled: int = 0
    sums: Stack  # for each state, the products of each two lagged signals
    waiting: int = _LAGS
    count: int = 0
    factors: Matrix  # of the two suspects, for each state
    gains: Matrix
    proven: Integers  # for each suspect, the state that proves it, counted from 1
    errors: Vector  # in each state's rate of change, relative to it
    first: Vector
    second: Vector
    rows: Matrix
    products: Matrix
    system: Matrix
    solution: Matrix

    @classmethod
    def fresh(cls, A: Array) -> "Dynamics":
        n = len(A)
        factors, gains = np.zeros((2, _SIGNALS, n))
        return cls(
            rates=(A @ A - np.eye(n)) / 2,
            first=np.zeros(n),
            second=np.zeros(n),
            series=np.zeros((n, _SIGNALS, _LAGS + _BATCH)),
            usable=np.zeros(_BATCH),
            sums=np.zeros((n, _SIGNALS * _LAGS, _SIGNALS * _LAGS)),
            rows=np.zeros((_SIGNALS * _LAGS, _BATCH)),
            products=np.zeros((_LAGS, _SIGNALS * _LAGS)),
            factors=factors,
            gains=gains,
            proven=np.zeros(_SIGNALS, np.int64),
            errors=np.zeros(n),
            system=np.zeros((_LAGS, _LAGS)),
            solution=np.zeros((1, _LAGS)),
        )

    def is_wrong(self) -> bool:
        """Whether A is. No linear model would mend friction."""
        return bool(self.proven[_RATE])

    def warnings(self, state_names: list[str] | None) -> list[str]:
        def name(place: int) -> str:
            return repr(state_names[place - 1]) if state_names else str(place)

        _, rate, sign = self.proven.tolist()
        found = []
        if rate:
            error = float(self.errors[rate - 1])
            found.append(
                f"state {name(rate)} changes about {abs(error):.0%} {'faster' if error > 0 else 'slower'} than plant.A "
                "says; check A and dt, or fit them to a log with `identify`"
            )
        if sign:
            found.append(f"the recovered disturbance follows the sign of state {name(sign)}, as dry friction would")
        return found


@kernel
def regress(dynamics: Dynamics, plant: Plant, w: Array, state: Array, after_gap: int) -> None:
    """Take in w_{t-1}, and the state at t."""
    series, now = dynamics.series, _LAGS - 1 + dynamics.filled
    matvec(dynamics.first, 0.0, dynamics.rates, state, 1.0)
    for i in range(len(series)):
        series[i, _W, now] = w[i]
        series[i, _RATE, now + 1], series[i, _SIGN, now + 1] = dynamics.first[i], np.sign(state[i] + plant.x_op[i])
    dynamics.waiting = _LAGS + 1 if after_gap else max(dynamics.waiting - 1, 0)
    dynamics.usable[dynamics.filled] = not dynamics.waiting
    dynamics.filled += 1
    if dynamics.filled == _BATCH:
        dynamics.filled, fits = 0, dynamics.count // _EVERY
        for i in range(len(series)):
            _add_batch(dynamics, series[i], dynamics.sums[i])
        for usable in dynamics.usable:
            dynamics.count += usable > 0.0
        if dynamics.count // _EVERY > fits:
            _judge(dynamics)


@kernel
def _add_batch(dynamics: Dynamics, series: Array, sums: Array) -> None:
    """Of the products, only those with w and those of a suspect with itself are needed."""
    rows, products, usable = dynamics.rows, dynamics.products, dynamics.usable
    for signal in range(_SIGNALS):
        for lag in range(_LAGS):
            row, lagged = rows[signal * _LAGS + lag], series[signal, _LAGS - 1 - lag :]
            for step in range(_BATCH):
                row[step] = lagged[step] if usable[step] else 0.0
        copy(series[signal, :_LAGS], series[signal, _BATCH:])
    for first in range(0, len(rows), _LAGS):
        stop = first + _LAGS if first else len(rows)
        dot_rows(products, rows[first : first + _LAGS], rows[first:stop])
        for lag in range(_LAGS):
            blend(sums[first + lag, first:stop], 1.0, products[lag], 1.0)


@kernel
def add_errors(dynamics: Dynamics, following: Array, state: Array) -> None:
    """Add to the model's next state what the errors in A make of this one. The second order keeps a mode's damping."""
    if dynamics.proven[_RATE]:
        errors, first, second = dynamics.errors, dynamics.first, dynamics.second
        matvec(first, 0.0, dynamics.rates, state[: len(errors)], 1.0)
        for i in range(len(errors)):
            first[i] *= errors[i]
        matvec(second, 0.0, dynamics.rates, first, 0.5)
        for i in range(len(errors)):
            following[i] += first[i] + errors[i] * second[i]


@kernel
def is_proven(dynamics: Dynamics) -> bool:
    return bool(dynamics.proven[_RATE] or dynamics.proven[_SIGN])


@kernel
def _judge(dynamics: Dynamics) -> None:
    factors, gains, sums = dynamics.factors, dynamics.gains, dynamics.sums
    for signal in range(_RATE, _SIGNALS if dynamics.count >= _LEAST_FITS * _EVERY else 0):
        # A standing proof needs less to remain, so that it does not flicker.
        best, dynamics.proven[signal] = _PROOF * (0.5 if dynamics.proven[signal] else 1.0), 0
        for i in range(len(dynamics.errors)):
            without = _whitened(dynamics, signal, i, 0.0)
            for _ in range(2):
                left = _whitened(dynamics, signal, i, factors[signal, i])
            is_plausible = abs(factors[signal, i]) < _LARGEST_ERROR if signal == _RATE else factors[signal, i] < 0.0
            gains[signal, i] = 1.0 - left / without if is_plausible and 0.0 < left < without else 0.0
            if gains[signal, i] > best:
                best, dynamics.proven[signal] = gains[signal, i], i + 1
    for i in range(len(dynamics.errors)):
        dynamics.errors[i] = factors[_RATE, i] if dynamics.proven[_RATE] and gains[_RATE, i] > _HINT else 0.0
        for row in sums[i]:
            for k in range(len(row)):
                row[k] = _KEEP * row[k] if 1e-280 < abs(row[k]) < 1e280 else 0.0
    flush(factors[_RATE])
    flush(factors[_SIGN])


@kernel
def _whitened(dynamics: Dynamics, signal: int, i: int, factor: float) -> float:
    """Fit the autoregression of w - factor · suspect, and then the factor under that filter. Returns what is left."""
    sums, system, filter_, at = dynamics.sums[i], dynamics.system, dynamics.solution[0], signal * _LAGS
    for j in range(_LAGS):  # the past first, and the present in the last column
        for k in range(_LAGS):
            a, b = (j + 1) % _LAGS, (k + 1) % _LAGS
            cross = sums[a, at + b] + sums[b, at + a]
            system[j, k] = sums[a, b] - factor * cross + factor**2 * sums[at + a, at + b]
        system[j, j] *= 1.0 + 1e-9
    if not solve_positive(system[: _LAGS - 1], dynamics.solution[:, : _LAGS - 1]):
        dynamics.factors[signal, i] = 0.0
        return 0.0
    filter_[_LAGS - 1] = -1.0
    own, cross, suspect = 1e-9 * sums[0, 0], 0.0, 0.0
    for j in range(_LAGS):
        for k in range(_LAGS):
            a, b, weight = (j + 1) % _LAGS, (k + 1) % _LAGS, filter_[j] * filter_[k]
            own += weight * sums[a, b]
            cross += weight * sums[a, at + b]
            suspect += weight * sums[at + a, at + b]
    dynamics.factors[signal, i] = cross / suspect if suspect > 1e-250 else 0.0
    return float(own - 2.0 * factor * cross + factor**2 * suspect)
