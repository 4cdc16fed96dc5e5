"""The base gain, its cost-to-go, and certificates of strong stability. The sign convention is u = -Kx.

K is (κ, γ)-strongly stable if A - BK = Q P Q⁻¹ with ‖P‖ ≤ 1 - γ and ‖K‖, ‖Q‖, ‖Q⁻¹‖ ≤ κ; diagonally so if P is
diagonal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError, norm
from numpy.typing import NDArray

from controller_service.compiled.arrays import Array
from controller_service.errors import InputError

_STABLE_BELOW = 1 - 1e-12
_LARGEST_GAMMA = 0.99  # the paper needs γ < 1, even for a dead-beat loop
_ROUNDING = 1 + 1e-9


def spectral_radius(A: Array) -> float:
    return float(abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else np.inf


def is_stable(A: Array) -> bool:
    return spectral_radius(A) < _STABLE_BELOW


def lqr(A: Array, B: Array, W: Array) -> Array | None:
    """The stabilising gain that minimises the sum of (x, u)'W(x, u), or None if there is none."""
    from scipy.linalg import solve_discrete_are

    n = len(A)
    Q, N, R = W[:n, :n], W[:n, n:], W[n:, n:]
    for balanced in (True, False):
        try:
            P = solve_discrete_are(A, B, Q, R, s=N if N.any() else None, balanced=balanced)
            K = np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T), np.float64)
        except (LinAlgError, ValueError):
            continue
        if is_stable(A - B @ K):
            return K
    return None


def unreachable_mode(A: Array, B: Array) -> complex | None:
    """The unstable eigenvalue that the inputs reach least, if they do not reach it (the Hautus test)."""
    values, left = np.linalg.eig(A.T)
    reach = norm(left.T @ B, axis=1) / max(float(norm(B)), 1e-300)
    suspects = sorted(np.flatnonzero(abs(values) >= _STABLE_BELOW), key=lambda index: reach[index])
    for value in values[suspects[:8]]:
        pencil = np.hstack([(A - value * np.eye(len(A))) / norm(A), B / max(float(norm(B)), 1e-300)])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-8:
            return complex(value)
    return None


def name_mode(mode: complex, dt: float | None) -> str:
    """In the user's terms. `dt` is that of a continuous plant."""
    return f"{np.real_if_close(mode):.6g}" if dt is None else f"s = {np.real_if_close(np.log(mode).round(12) / dt):.6g}"


def refuse_unreachable(A: Array, B: Array, dt: float | None) -> None:
    if (mode := unreachable_mode(A, B)) is not None:
        raise InputError(
            f"plant: cannot be stabilised, as no input reaches its mode at {name_mode(mode, dt)}; check A and B, and "
            + ("that dt is short beside that mode" if dt else 'set time = "continuous" with dt if they are continuous')
        )


def cost_to_go(A_K: Array, Q: Array) -> Array:
    """P = Q + A_K' P A_K, by doubling, which stays accurate for slow and badly scaled loops."""
    P, power = Q, A_K
    for _ in range(64):
        P, power = P + power.T @ P @ power, power @ power
        if not abs(power).max() > 1e-30:
            break
    return (P + P.T) / 2


@dataclass(frozen=True)
class Certificate:
    kappa: float
    gamma: float
    diagonal: bool
    P: NDArray[Any]
    Q: NDArray[Any]


def certify(A_K: Array, K: Array, *, prefer_diagonal: bool = False, gamma: float | None = None) -> Certificate:
    """The certificate with the least κ³/γ found, which is what sizes the set of policies; for `gamma`, if given."""
    margin = 1 - spectral_radius(A_K)
    if gamma is not None and gamma > margin * _ROUNDING:
        raise InputError(
            f"learner.gamma: {gamma:g} is more than the closed loop's margin 1 - ρ(A - BK) = {margin:.6g}; "
            "lower it, or leave it out"
        )
    margin = min(margin, _LARGEST_GAMMA)
    found = [_witnessed(A_K, K, np.linalg.eig(A_K).eigenvectors, gamma or margin, diagonal=True)]
    if not (prefer_diagonal and found[0]):
        if (contraction := min(1 - float(norm(A_K, 2)), _LARGEST_GAMMA)) > 0:
            found.append(_witnessed(A_K, K, np.eye(len(A_K)), gamma or contraction))
        for rate in [gamma] if gamma else margin * np.array([0.9, 0.7, 0.5, 0.3, 0.1, 0.03]):
            found.append(_witnessed(A_K, K, _lyapunov_basis(A_K / (1 - rate)), float(rate)))
    if not any(found):
        raise InputError(
            "learner: the closed loop is too ill-conditioned to certify; "
            + ("lower gamma" if gamma else "rescale the states to similar sizes, or use the auto learner")
        )
    return min(filter(None, found), key=lambda certificate: certificate.kappa**3 / certificate.gamma)


def _lyapunov_basis(A: Array) -> Array:
    """A basis in which A contracts. Doubling the Lyapunov solution's square root keeps twice the digits."""
    root: Any = np.eye(len(A))
    for _ in range(64):
        if not 1e-12 < abs(A).max() < 1e100:
            break
        root, A = np.linalg.qr(np.vstack([root, root @ A]), mode="r"), A @ A
    return np.asarray(np.linalg.pinv(root, rcond=0.0) if np.isfinite(root).all() else 0 * np.eye(len(A)), np.float64)


def _witnessed(A_K: Array, K: Array, Q: NDArray[Any], gamma: float, diagonal: bool = False) -> Certificate | None:
    """The certificate that the basis Q gives, or None if it does not bear checking."""
    largest, *_, least = np.repeat(np.linalg.svd(Q, compute_uv=False), 2)
    if not least > largest * (1e-7 if diagonal else 1e-15):
        return None
    Q = Q / np.sqrt(largest * least)
    P = np.linalg.solve(Q, A_K @ Q)
    if diagonal:
        P = np.diag(np.diag(P))
    if norm(P, 2) > (1 - gamma) * _ROUNDING + 1e-15:
        return None
    return Certificate(max(1.0, float(norm(K, 2)), float(np.sqrt(largest / least))), gamma, diagonal, P, Q)


def least_kappa(A_K: Array, K: Array, gamma: float) -> float:
    """The least κ with ‖K‖ ≤ κ and ‖A_K^i‖ ≤ κ²(1 - γ)^i, which every certificate implies."""
    step, power, peak = A_K / (1 - gamma), np.eye(len(A_K)), 1.0
    for i in range(360):
        # Every power at first; then ever larger strides, to reach the peak of a slow loop.
        step = step @ step if i >= 200 and i % 8 == 0 else step
        power = power @ step
        size = float(norm(power, 2)) if np.isfinite(power).all() else np.inf
        peak = max(peak, size)
        if not 1 < size < np.inf:
            break
    return max(float(norm(K, 2)), float(np.sqrt(peak))) / (1 + 1e-6)
