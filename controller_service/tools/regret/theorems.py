"""What the paper's two theorems ask of a loop, and what the first one promises."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import Cost
from controller_service.control.design import Design, describe
from controller_service.control.learners.paper import PaperConfig
from controller_service.control.stability import certify
from controller_service.errors import InputError
from controller_service.tools.regret.problem import Problem

DELTA = 0.05


@dataclass(frozen=True)
class Bound:
    """With probability 1 - delta the regret is at most 10^log10; unless something is `unmet`."""

    log10: float
    delta: float
    kappa: float
    gamma: float
    G_c: float
    sigma_w: float
    unmet: list[str]


def gradient_constant(cost: Cost, n: int) -> float | None:
    """G_c, with ‖∇_x c‖ ≤ G_c ‖x‖ and ‖∇_u c‖ ≤ G_c ‖u‖. A cross term or a reference leaves none."""
    bend = 2 * cost.curvature()
    if bend[:n, n:].any() or cost.values_and_gradients(np.zeros(len(bend)))[1].any():
        return None
    return max(1.0, float(norm(bend[:n, :n], 2)), float(norm(bend[n:, n:], 2)))


def strong_convexity(cost: Cost) -> float | None:
    """α, for a cost that is twice differentiable and strongly convex."""
    values = 2 * np.linalg.eigvalsh(cost.W)
    return float(values[0]) if cost.is_twice_differentiable() and values[0] > 1e-12 * values[-1] else None


def first_bound(design: Design, problem: Problem) -> Bound | None:
    """Theorem 1's bound, with σ_w from the disturbances' own fourth moment. None if there is no certificate."""
    facts, T, largest = describe(design), len(problem.w), float(abs(problem.w).max())
    kappa, gamma, n = facts["kappa"], facts["gamma"], max(problem.B.shape)
    if kappa is None or T < 3 or not largest:
        return None
    sigma_w = largest * float(np.mean(norm(problem.w / largest, axis=1) ** 4)) ** 0.25
    found = gradient_constant(problem.cost, problem.n)
    G_c = found or max(1.0, 2 * float(norm(problem.cost.curvature(), 2)))
    # The constants overflow a float for many real plants, so all is in logarithms.
    log = math.log
    k, g, G, kappa_B, L = log(kappa), log(gamma), log(G_c), log(max(float(norm(problem.B, 2)), 1)), log(log(T))
    C = log(65724 * n**2 / DELTA) + max(log(sigma_w), 4 * log(sigma_w)) + 2 * G + 6 * kappa_B + 18 * k
    C -= 8 * g + 4 * log(1 - gamma)
    D = log(4 * n**0.5) + kappa_B + 3 * k - g
    leading = np.logaddexp(log(12) / 2 + G + 3 * C - g / 2, 2 * D - log(2)) + log(T) / 2 + 3 * L
    total = np.logaddexp.reduce([leading, C - log(2) + log(T) / 2 + L, log(6) + G + 2 * C + 2 * L])
    unmet = _unmet_by_loop(design, T) + ([] if found else ["the cost has a reference, a linear term or a cross term"])
    return Bound(float(total) / log(10), DELTA, kappa, gamma, G_c, sigma_w, unmet)


def _unmet_by_loop(design: Design, T: int) -> list[str]:
    learner, unmet = design.config.learner, []
    if not isinstance(learner, PaperConfig):
        unmet.append(f"the learner is {learner.kind}, not paper")
    elif (learner.horizon, learner.schedule, learner.memory, learner.eta) != (T, "convex", None, None):
        unmet.append(f"H and the rate are not the theorem's for T = {T}")
    if np.isfinite([design.u_min, design.u_max, design.du_max]).any():
        unmet.append("the actuators have limits")
    return unmet


def is_in_class(problem: Problem, K: Array, kappa: float, gamma: float) -> bool:
    """Whether a certificate was found that K is (κ, γ)-strongly stable."""
    try:
        with np.errstate(all="ignore"):
            return certify(problem.A - problem.B @ K, K, gamma=gamma).kappa <= kappa * (1 + 1e-9)
    except InputError:
        return False
