"""Frequency control of an island grid with wind power. Every quantity is a deviation from the schedule.

    swing      (2 H S / f0) df/dt = p_turbine + p_wind - (D S / f0) f
    turbine    T_turbine dp_turbine/dt = p_valve - p_turbine
    valve      T_valve dp_valve/dt = u - p_valve

The controller is told these equations without p_wind. It measures only f, through a noisy meter.
"""

from typing import Any

import numpy as np

from controller_service.control.systems import held
from controller_service.tools.disturbances import generate, sensor_noise
from controller_service.tools.runner import Array
from controller_service.tools.simulation import Scenario

NOMINAL_HZ = 50.0  # f0
RATING_MW = 200.0  # S
INERTIA_S = 4.0  # H: the rotors' kinetic energy over the rating
LOAD_DAMPING = 1.0  # D: the share of load that is shed for each share of frequency lost
TURBINE_S, VALVE_S = 0.5, 0.2
RESERVE_MW = 40.0
STEP_S = 0.1
METER_RMS_HZ = 0.002

GUST_RMS_MW, GUST_S = 3.0, 20.0  # and their correlation time
# The power dips whenever a blade passes the tower. The rotor's speed wanders, so the phase is forgotten in time.
RIPPLE_RMS_MW, RIPPLE_HZ, RIPPLE_S = 1.0, 0.5, 60.0

# Each signal's weight in the cost is 1 over the square of the size that is tolerated.
TOLERATED_HZ, TOLERATED_MW = 0.02, 5.0

_HZ_PER_MW_S = NOMINAL_HZ / (2 * INERTIA_S * RATING_MW)
_A = np.array(
    [[-LOAD_DAMPING / (2 * INERTIA_S), _HZ_PER_MW_S, 0], [0, -1 / TURBINE_S, 1 / TURBINE_S], [0, 0, -1 / VALVE_S]]
)
_B = np.array([[0], [0], [1 / VALVE_S]])
_WIND_ENTRY = np.array([[_HZ_PER_MW_S], [0], [0]])


def grid_config(pid: dict[str, float]) -> dict[str, Any]:
    return {
        "plant": {
            "A": _A.tolist(),
            "B": _B.tolist(),
            "C": [[1, 0, 0]],
            "time": "continuous",
            "dt": STEP_S,
            "y_op": [NOMINAL_HZ],
            "u_min": [-RESERVE_MW],
            "u_max": [RESERVE_MW],
            "output_names": ["frequency (Hz)"],
            "input_names": ["valve set-point (MW)"],
        },
        "base": {"kind": "pid", **pid},
        "cost": {"kind": "quadratic", "Q_y": TOLERATED_HZ**-2, "R": TOLERATED_MW**-2},
    }


def sampled() -> tuple[Array, Array]:
    """A for one step, and a column of B each for the valve's set-point and for the wind power."""
    return held(_A, np.hstack([_B, _WIND_ENTRY]), STEP_S)


def wind_power(steps: int, seed: int) -> Array:
    """A column in MW: heavy-tailed gusts, and the blades' ripple."""
    gusts = generate("student-t", steps, 1, correlation=np.exp(-STEP_S / GUST_S), seed=seed)
    wander = np.random.default_rng([seed, 2]).normal(scale=(2 * STEP_S / RIPPLE_S) ** 0.5, size=(steps, 1))
    phase = np.cumsum(2 * np.pi * RIPPLE_HZ * STEP_S + wander, axis=0)
    return np.asarray(GUST_RMS_MW * gusts + RIPPLE_RMS_MW * 2**0.5 * np.sin(phase))


def wind_spectrum(angles: Array) -> Array:
    """Of `wind_power`, at these radians a step. Its mean from 0 to π is the variance."""

    def peak(centre: float, seconds: float) -> Array:
        keep = np.exp(-STEP_S / seconds)
        return np.asarray((1 - keep**2) / abs(np.exp(1j * (angles - centre)) - keep) ** 2)

    blades = 2 * np.pi * RIPPLE_HZ * STEP_S
    ripple = (peak(blades, RIPPLE_S) + peak(-blades, RIPPLE_S)) / 2
    return GUST_RMS_MW**2 * peak(0, GUST_S) + RIPPLE_RMS_MW**2 * ripple


def scenario(wind: Array, seed: int) -> Scenario:
    """Each step's wind power is held over the step."""
    noise = sensor_noise(np.array([[METER_RMS_HZ**2]]), len(wind), seed)
    return Scenario(wind @ sampled()[1][:, 1:].T, sensor_noise=noise)
