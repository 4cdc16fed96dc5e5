"""The loop's sensitivity at the plant's input, over frequency, for any policy.

A disturbance d at the input makes the innovation H d, whatever the policy does. So S = (I + CP)⁻¹, from d to all that
the plant gets, is affine in the policy: S = S₀ + T M(z) H. S₀ is the base's, and T leads from the policy's output to u.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from controller_service.compiled.arrays import Array
from controller_service.control.learners.interface import Plan
from controller_service.control.plant import Plant
from controller_service.control.robustness import margins_of

Spectrum = NDArray[np.complex128]  # its first index is the frequency

FINE, COARSE = 1024, 96  # about how many frequencies: for margins, and for a bound that is checked at every update
_MOST_NUMBERS = 400_000  # over states, inputs and frequencies, so a large plant gets fewer
_NEAR_A_POLE = np.tan(np.linspace(-1.4, 1.4, 15))  # in half-widths: even steps round its circle in the Nyquist plot


class Response(NamedTuple):
    turns: Array  # radians a step, up to π
    base: Spectrum  # S₀
    onward: Spectrum  # T
    echo: Spectrum  # H
    basis: Spectrum  # the response of each lag, and of each slow average

    @classmethod
    def of(cls, plant: Plant, plan: Plan, count: int = FINE) -> Self:
        n, (size, m), queue, E, shaped = plant.n, plant.B.shape, plant.queue, plant.correction(), plant.shaped()
        error = plant.A[:queue, :queue] @ (np.eye(queue) - E[:queue] @ np.eye(n, queue))
        loops = [_Resolvent(each) for each in (error, plant.A_K)]
        loops.append(loops[1] if shaped is plant else _Resolvent(shaped.A_K))
        most = min(max(_MOST_NUMBERS // (size * m), COARSE), FINE)
        poles = np.concatenate([loop.poles for loop in loops] + [plan.poles])
        turns = _turns(poles, min(count, most), most // 4, plan.lags)
        z = np.exp(1j * turns)
        echo = loops[0].solve(np.eye(n, queue), z, plant.entry()) / z[:, None, None] ** plant.delay
        base = np.eye(m) - z[:, None, None] * loops[1].solve(plant.K, z, E) @ echo
        onward = np.eye(m) - loops[2].solve(shaped.K, z, plant.B)
        basis, passing = [z**-lag for lag in range(plan.lags)], z**-plan.lags
        for pole in plan.poles:
            basis.append(passing * np.sqrt(1 - pole**2) / (1 - pole / z))
            passing = passing * (1 / z - pole) / (1 - pole / z)
        return cls(turns, base, onward, echo, np.array(basis, complex).reshape(-1, len(z)).T)

    def sensitivity(self, M: Array) -> Spectrum:
        (count, n, m), groups = self.echo.shape, self.basis.shape[1]
        blocks = M[:, : groups * n].reshape(m, groups, n).transpose(1, 0, 2).reshape(groups, m * n)
        return self.base + self.onward @ ((self.basis @ blocks).reshape(count, m, n) @ self.echo)

    def margins(self, M: Array, dt: float | None) -> dict[str, Any]:
        return margins_of(self.turns, self.sensitivity(M), dt)


class _Resolvent:
    """Of a stable matrix, in Schur's form, which serves even where a delay leaves too few eigenvectors."""

    def __init__(self, A: Array) -> None:
        from scipy.linalg import matrix_balance, schur

        balanced, (self._scale, _) = matrix_balance(A, permute=False, separate=True)
        self._T, self._U = schur(balanced, output="complex")
        self.poles = self._T.diagonal()

    def solve(self, C: Array, z: Spectrum, B: Array) -> Spectrum:
        """C (zI - A)⁻¹ B, worked out from the narrower side."""
        T, left, right = self._T, C * self._scale @ self._U, self._U.conj().T @ (B / self._scale[:, None])
        if is_turned := len(C) < B.shape[1]:
            T, left, right = T.T[::-1, ::-1].copy(), right.T[:, ::-1], left.T[::-1]
        X = np.zeros((len(T), len(z) * right.shape[1]), complex)
        for i in reversed(range(len(T))):
            X[i] = ((right[i] + (T[i, i + 1 :] @ X[i + 1 :]).reshape(len(z), -1)) / (z - T[i, i])[:, None]).ravel()
        found: Spectrum = (left @ X).reshape(len(left), len(z), -1)
        return found.transpose((1, 2, 0) if is_turned else (1, 0, 2))


def _turns(poles: Spectrum, count: int, resonances: int, lags: int) -> Array:
    """Even steps for the ripple of the lags, even ratios for the slow modes, and a cluster at each resonance."""
    poles = poles[(poles.imag >= 0) & (abs(poles) > 0.5)]
    angles, widths = np.angle(poles), np.maximum(1 - abs(poles), 1e-12)
    slowest = np.hypot(angles, widths).min(initial=0.1) / 100
    sharpest = np.argsort(widths / np.maximum(angles, 1e-300))[:resonances]
    sharp = sharpest[widths[sharpest] < 0.2 * angles[sharpest]]
    near = (angles[sharp, None] + widths[sharp, None] * _NEAR_A_POLE).ravel()
    even = np.linspace(0, np.pi, max(count // 2, 5 * lags))
    turns = np.concatenate([even, np.geomspace(slowest, np.pi, count), near[(near > 0) & (near < np.pi)]])
    return np.unique(np.minimum(turns, np.pi))
