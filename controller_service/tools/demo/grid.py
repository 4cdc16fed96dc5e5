"""Frequency control of an island grid with a wind farm. Every quantity is a deviation from the schedule.

    swing      (2 H S / f0) df/dt = p_turbine + p_battery + p_wind - (D S / f0) f
    turbine    T_turbine dp_turbine/dt = p_valve - p_turbine
    governor   T_governor dp_valve/dt  = u_governor - p_valve - S f / (droop f0)
    battery    T_battery dp_battery/dt = u_battery - p_battery

The controller is told these equations without p_wind, which it never measures.
"""

from typing import Any

import numpy as np
from scipy.signal import cont2discrete

from controller_service.tools.disturbances import generate
from controller_service.tools.runner import Array

NOMINAL_HZ = 50.0  # f0
RATING_MW = 200.0  # S
INERTIA_S = 4.0  # H: the rotors' kinetic energy over the rating
LOAD_DAMPING = 1.0  # D: the share of load that is shed for each share of frequency lost
DROOP = 0.05
TURBINE_S, GOVERNOR_S, BATTERY_S = 0.5, 0.2, 0.1
BATTERY_MW, RESERVE_MW = 10.0, 40.0
STEP_S = 0.1

WIND_RMS_MW = 3.0
GUST_S = 20.0  # the wind power's correlation time

# Each signal's weight in the cost is 1 over the square of the size that is tolerated.
TOLERATED_HZ, TOLERATED_GOVERNOR_MW, TOLERATED_BATTERY_MW = 0.02, 20.0, 3.0

_HZ_PER_MW_S = NOMINAL_HZ / (2 * INERTIA_S * RATING_MW)
_A = np.array(
    [
        [-LOAD_DAMPING / (2 * INERTIA_S), _HZ_PER_MW_S, 0, _HZ_PER_MW_S],
        [0, -1 / TURBINE_S, 1 / TURBINE_S, 0],
        [-RATING_MW / (DROOP * NOMINAL_HZ * GOVERNOR_S), 0, -1 / GOVERNOR_S, 0],
        [0, 0, 0, -1 / BATTERY_S],
    ]
)
_B = np.array([[0, 0], [0, 0], [1 / GOVERNOR_S, 0], [0, 1 / BATTERY_S]])
_WIND_ENTRY = np.array([[_HZ_PER_MW_S], [0], [0], [0]])


def grid_config() -> dict[str, Any]:
    return {
        "plant": {
            "A": _A.tolist(),
            "B": _B.tolist(),
            "time": "continuous",
            "dt": STEP_S,
            "x_op": [NOMINAL_HZ, 0, 0, 0],
            "u_min": [-RESERVE_MW, -BATTERY_MW],
            "u_max": [RESERVE_MW, BATTERY_MW],
            "state_names": ["frequency (Hz)", "turbine (MW)", "valve (MW)", "battery (MW)"],
            "input_names": ["governor set-point (MW)", "battery set-point (MW)"],
        },
        "cost": {
            "kind": "quadratic",
            "Q": [TOLERATED_HZ**-2, 0, 0, 0],
            "R": [TOLERATED_GOVERNOR_MW**-2, TOLERATED_BATTERY_MW**-2],
        },
    }


def wind_power(steps: int, seed: int) -> Array:
    """A column in MW: correlated, and driven by heavy-tailed gusts."""
    return WIND_RMS_MW * generate("student-t", steps, 1, correlation=np.exp(-STEP_S / GUST_S), seed=seed)


def as_disturbance(wind: Array) -> Array:
    """The rows w_t: what each step's wind power, held over the step, does to the state."""
    entry = cont2discrete((_A, _WIND_ENTRY, np.eye(4), np.zeros((4, 1))), STEP_S)[1]
    return np.asarray(wind @ entry.T, dtype=np.float64)
