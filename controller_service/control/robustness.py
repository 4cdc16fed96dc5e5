"""The classical margins of a stable loop, read from its sensitivity S = 1 / (1 + L).

The gain of L is 1 where the real part of S is ½, and its phase is 180° where S is real and outside [0, 1]. With several
inputs, the loop is broken at one at a time, and the worst is given. The peak sensitivity is that of all together.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.compiled.arrays import Array

_NONE = 1e-9  # a loop gain below this, or above its inverse, sets no margin


def margins_of(turns: Array, S: NDArray[np.complex128], dt: float | None) -> dict[str, Any]:
    """S is given at these radians a step. A margin that nothing limits is None."""
    sizes = abs(S[:, 0, 0]) if S.shape[1] == 1 else np.linalg.svd(S, compute_uv=False)[:, 0]
    loops = S.diagonal(axis1=1, axis2=2)
    crossovers, at_crossover = _crossings(turns, loops, loops.real - 0.5)
    lags = np.angle(1 - 1 / at_crossover) % (2 * np.pi)  # that would take L to -1
    delays = lags[crossovers > 0] / crossovers[crossovers > 0]
    real = np.concatenate([_crossings(turns[1:-1], loops[1:-1], loops[1:-1].imag)[1], loops[0], loops[-1]]).real
    with np.errstate(divide="ignore"):
        factors = real / (real - 1)
    factors = factors[(factors > _NONE) & (factors < 1 / _NONE)]
    delay = float(delays.min()) if len(delays) else None
    return {
        "peak_sensitivity": float(sizes.max()),
        "peak_turn": float(turns[sizes.argmax()]),
        "disk_margin": float(1 / abs(loops - 0.5).max()),
        "gain_margin": float(factors[abs(np.log(factors)).argmin()]) if len(factors) else None,
        "phase_margin": math.degrees(np.minimum(lags, 2 * np.pi - lags).min()) if len(lags) else None,
        "delay_margin_steps": delay,
        "delay_margin_s": delay * dt if delay is not None and dt else None,
    }


def _crossings(turns: Array, values: NDArray[np.complex128], signed: Array) -> tuple[Array, NDArray[np.complex128]]:
    """Where any column of `signed` passes through zero, and the value there."""
    k, i = np.nonzero((signed[:-1] < 0) != (signed[1:] < 0))
    share = signed[k, i] / (signed[k, i] - signed[k + 1, i])
    return turns[k] + share * (turns[k + 1] - turns[k]), values[k, i] + share * (values[k + 1, i] - values[k, i])
