"""The PID that the demo has to beat. Unlike the learner, its tuning is told the spectra of the wind and the meter."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import minimize

from controller_service.tools.demo import grid
from controller_service.tools.runner import Array

MAX_SENSITIVITY = 2.0  # which leaves a gain margin of at least 2, and a phase margin of at least 29°
_START = {"kp": 50.0, "ki": 50.0, "kd": 50.0, "tf": 0.05}


class Tuning(NamedTuple):
    gains: dict[str, float]
    cost: float  # expected, for one step
    peak_sensitivity: float


def tune(max_sensitivity: float = MAX_SENSITIVITY) -> Tuning:
    """The gains with the least expected cost, among those whose sensitivity stays within the bound."""
    (A, B), dt, angles = grid.sampled(), grid.STEP_S, np.geomspace(1e-4, np.pi, 4000)
    z, wind = np.exp(1j * angles), grid.wind_spectrum(angles)
    from_valve, from_wind = (np.linalg.inv(z[:, None, None] * np.eye(len(A)) - A)[:, 0] @ B).T
    integral = dt / 2 * (z + 1) / (z - 1)

    def judge(logarithms: Array) -> Tuning:
        kp, ki, kd, tf = gains = np.exp(logarithms).tolist()
        pid = kp + ki * integral + kd * (z - 1) / ((tf + dt) * z - tf)
        sensitivity = 1 / (1 + pid * from_valve)
        blown, meter = wind * abs(from_wind * sensitivity) ** 2, grid.METER_RMS_HZ**2
        frequency = blown + meter * abs(1 - sensitivity) ** 2
        valve = abs(pid) ** 2 * (blown + meter * abs(sensitivity) ** 2)
        cost = trapezoid(frequency / grid.TOLERATED_HZ**2 + valve / grid.TOLERATED_MW**2, angles) / np.pi
        is_stable = abs(np.unwrap(np.angle(sensitivity))[-1]) < np.pi  # Nyquist's criterion, for a stable plant
        return Tuning(
            dict(zip(_START, gains, strict=True)), float(cost) if is_stable else np.inf, abs(sensitivity).max()
        )

    def penalised(logarithms: Array) -> float:
        tuning = judge(logarithms)
        return float(np.log(tuning.cost) + max(0.0, tuning.peak_sensitivity - max_sensitivity))

    start = np.log(list(_START.values()))
    return judge(minimize(penalised, start, method="Nelder-Mead", options={"adaptive": True, "xatol": 0.01}).x)
