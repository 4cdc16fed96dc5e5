"""The surrogate cost f_t(M) = c_t(y_t, v_t), and its exact gradient.

y_t is the state that policy M would reach from x_{t-1-H} = 0, and v_t its input there. y_t is affine in M:

    y_t = free_t + Σ_i S_{t-1-i} · M^[i-1],    S_s = Σ_{k=0..H} A_K^k B ⊗ w_{s-k}.

`free` and S follow recursions, which makes a step O(H n² m). When H is short beside n, it is cheaper to apply M to a
Hankel view of the noise buffer, at O(H² n m).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, dot_rows, flush, matmul, matvec, vecmat
from controller_service.compiled.state import Matrix, MatrixView, Stack, State, Vector
from controller_service.control.features import Features, act, record, shift
from controller_service.control.plant import Plant


def hankel_is_cheaper(plant: Plant, H: int) -> bool:
    size = len(plant.A)
    return size * (4 * H + size) > 2 * H * (H + 2)


class Surrogate(State):
    _caches = "plant hankel action_rows S_rows next_S_rows"

    plant: Plant
    features: Features
    A_K_power: Matrix  # A_K^(H+1), whose terms leave the window
    B_power: Matrix
    free: Vector
    y: Vector
    costate: Vector
    # The recursion. `past_S` is a doubled ring of the last H values, by input, state and then as M's columns.
    S: Matrix
    next_S: Matrix
    S_rows: Matrix
    next_S_rows: Matrix
    past_S: Stack
    head: int = 0
    # The Hankel form. `actions` holds M's actions at t, t - 1, ..., and later their gradients.
    hankel: MatrixView
    impulse: Matrix
    actions: Vector
    action_rows: Matrix

    @staticmethod
    def words(plant: Plant, H: int) -> int:
        size, m = len(plant.A), len(plant.K)
        return 2 * (H + 2) * plant.n + size * m * (H + 2) * (1 if hankel_is_cheaper(plant, H) else 2 * plant.n)

    @classmethod
    def at_rest(cls, plant: Plant, H: int) -> "Surrogate":
        n, (size, m) = plant.n, plant.B.shape
        by_hankel = hankel_is_cheaper(plant, H)
        features = Features.empty(n, H, np.zeros(0), 2 * H + 1 if by_hankel else H + 2)
        power = np.linalg.matrix_power(plant.A_K, H + 1)
        power[abs(power) < 1e-140] = 0.0
        S, next_S = np.zeros((2, 0 if by_hankel else size, m * n))
        actions = np.zeros((H + 2) * m if by_hankel else 0)
        return cls(
            plant=plant,
            features=features,
            A_K_power=power,
            B_power=power @ plant.B,
            free=np.zeros(size),
            y=np.zeros(size),
            costate=np.zeros(size),
            S=S,
            next_S=next_S,
            S_rows=S.reshape(-1, n),
            next_S_rows=next_S.reshape(-1, n),
            past_S=np.zeros((m, len(S), 2 * H * n)),
            hankel=sliding_window_view(features.noise, H * n)[::n],
            impulse=plant.impulse_response(H + 1).reshape(size, -1) if by_hankel else np.zeros((0, 0)),
            actions=actions,
            action_rows=actions.reshape(-1, m),
        )


@kernel
def take_in(surrogate: Surrogate, w: Array) -> None:
    """Move the window on to w_{t-1}."""
    plant, features, free = surrogate.plant, surrogate.features, surrogate.free
    n, H, m = plant.n, features.lags, len(plant.K)
    shift(features)
    record(features, w)
    leaving = features.noise[(features.head + H + 1) * n : (features.head + H + 2) * n]
    matvec(surrogate.y, 0.0, plant.A_K, free, 1.0)
    matvec(surrogate.y, 1.0, surrogate.A_K_power, leaving, -1.0)
    copy(free, surrogate.y)
    blend(free, 1.0, w, 1.0)
    flush(free)
    if len(surrogate.S):
        surrogate.head = (surrogate.head or H) - 1
        matmul(surrogate.next_S, 0.0, plant.A_K, surrogate.S, 1.0)
        for k in range(len(free)):
            for a in range(m):
                row, following = surrogate.S_rows[k * m + a], surrogate.next_S_rows[k * m + a]
                for slot in (surrogate.head, surrogate.head + H):
                    copy(surrogate.past_S[a, k, slot * n : (slot + 1) * n], row)
                for j in range(n):
                    row[j] = following[j] + plant.B[k, a] * w[j] - surrogate.B_power[k, a] * leaving[j]
            flush(surrogate.S[k])


@kernel
def locate(surrogate: Surrogate, M: Array, point: Array) -> None:
    """point = (y_t, v_t) under M."""
    plant, features, y = surrogate.plant, surrogate.features, surrogate.y
    n, m = plant.n, len(M)
    copy(y, surrogate.free)
    if len(surrogate.S):
        for a in range(m):
            matvec(y, 1.0, surrogate.past_S[a, :, surrogate.head * n :], M[a], 1.0)
        act(features, M, point[n:])
    else:
        dot_rows(surrogate.action_rows, surrogate.hankel[features.head :], M)
        matvec(y, 1.0, surrogate.impulse, surrogate.actions[m:], 1.0)
        copy(point[n:], surrogate.actions)
    copy(point[:n], y)
    matvec(point[n:], 1.0, plant.K, y, -1.0)


@kernel
def descend(surrogate: Surrogate, M: Array, cost_gradient: Array, eta: float) -> None:
    """M -= η ∇f_t(M), given the gradient of c_t at (y_t, v_t)."""
    plant, features, costate = surrogate.plant, surrogate.features, surrogate.costate
    n, m, g_u = plant.n, len(M), cost_gradient[plant.n :]
    copy(costate, cost_gradient[:n])
    vecmat(costate, 1.0, g_u, plant.K, -1.0)
    if len(surrogate.S):
        for a in range(m):
            vecmat(M[a], 1.0, costate, surrogate.past_S[a, :, surrogate.head * n :], -eta)
            blend(M[a], 1.0, features.noise[features.head * n :], -eta * g_u[a])
    else:
        copy(surrogate.actions[:m], g_u)
        vecmat(surrogate.actions[m:], 0.0, costate, surrogate.impulse, 1.0)
        windows = surrogate.hankel[features.head : features.head + features.lags + 2]
        matmul(M, 1.0, surrogate.action_rows.T, windows, -eta)
