"""The actuators' range and rate, and the authority that the user gives to learning."""

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.control.plant import Plant


@kernel
def limit(plant: Plant, u: Array, previous: Array) -> None:
    """Bring the absolute input u within the limits. Where the two kinds conflict, the range wins over the rate."""
    for i in range(len(u)):
        reachable = min(max(u[i], previous[i] - plant.du_max[i]), previous[i] + plant.du_max[i])
        u[i] = min(max(reachable, plant.u_min[i]), plant.u_max[i])


@kernel
def cap(action: Array, authority: Array) -> None:
    for i in range(len(action)):
        action[i] = min(max(action[i], -authority[i]), authority[i])
