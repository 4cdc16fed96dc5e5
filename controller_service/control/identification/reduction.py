"""The closed loop of a model and its base, and the few states of the model that this loop needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.compiled.arrays import Array
from controller_service.control.plant import delayed
from controller_service.control.stability import cost_to_go, spectral_radius
from controller_service.control.systems import System

Response = NDArray[Any]  # a complex matrix at each frequency

# A step. A tone in the disturbance leaves a mode on the unit circle that the inputs all but miss. Under this discount
# it counts for as little as they reach it, and not for as long as it rings.
DISCOUNT = 0.99


def closed_loop(plant: System, base: System, delay: int) -> System:
    """From what is added to the base's input, to the readings and the inputs."""
    (n, m), p = plant.B.shape, len(plant.C)
    A, B, _ = delayed(plant.A, plant.B, np.zeros((m, n)), delay)
    C = np.pad(plant.C, ((0, 0), (0, len(A) - n)))
    F = np.block([[A - B @ base.D @ C, B @ base.C], [-base.B @ C, base.A]])
    H = np.block([[C, np.zeros((p, len(base.A)))], [-base.D @ C, base.C]])
    return System(F, np.pad(B, ((0, len(base.A)), (0, 0))), H, np.eye(p + m, m, -p))


def response(system: System, z: Response) -> Response:
    """In Schur form, which stays accurate for repeated poles."""
    from scipy.linalg import schur

    if not len(system.A):
        return np.broadcast_to(system.D, (len(z), *system.D.shape))
    T, U = schur(system.A, output="complex")
    entry = U.conj().T @ system.B
    states = np.zeros((len(T), len(z), entry.shape[1]), complex)
    for i in reversed(range(len(T))):
        states[i] = (entry[i] + np.tensordot(T[i, i + 1 :], states[i + 1 :], 1)) / (z - T[i, i])[:, None]
    return np.tensordot(system.C @ U, states, 1).transpose(1, 0, 2) + system.D


def balanced(plant: System, loop: System, W: Array, sizes: Array) -> System:
    """With its states in the order of what they cost, by W, when inputs of these `sizes` are added to the `loop`."""
    n, F, G = len(plant.A), loop.A * DISCOUNT / max(spectral_radius(loop.A), 1.0), loop.B * sizes
    reached, seen = root(cost_to_go(F.T, G @ G.T)[:n, :n]), root(cost_to_go(F, loop.C.T @ W @ loop.C)[:n, :n])
    U, values, V = np.linalg.svd(seen.T @ reached)
    kept = max(int((values > 1e-9 * values[0]).sum()), 1)
    scale = np.sqrt(values[:kept]) + 1e-150
    left, right = (U[:, :kept] / scale).T @ seen.T, reached @ (V[:kept].T / scale)
    return System(left @ plant.A @ right, left @ plant.B, plant.C @ right, plant.D)


def truncated(plant: System, order: int) -> System:
    return System(plant.A[:order, :order], plant.B[:order], plant.C[:, :order], plant.D)


def root(matrix: Array) -> Array:
    """R, with RR' the given semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)), np.float64)
