"""Regret as the paper defines it: a run's cost over that of the best linear gain in hindsight, and its three parts."""

from dataclasses import dataclass

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.design import Design
from controller_service.tools.regret.best_gain import best_linear_gain
from controller_service.tools.regret.best_policy import best_policy
from controller_service.tools.regret.problem import Problem
from controller_service.tools.regret.theorems import Bound, first_bound, is_in_class

_LAGS_WITHOUT_LEARNER = 8


@dataclass(frozen=True)
class Regret:
    regret: float
    best_linear_cost: float
    best_linear_gain: Array
    best_linear_gain_in_class: bool | None
    best_policy_cost: float
    best_policy_lags: int
    decomposition: dict[str, float]
    bound: Bound | None
    notes: list[str]


def analyse(design: Design, w: Array, x: Array, u: Array) -> Regret:
    """Judge the run (x, u), in deviations, that the disturbances w drove."""
    problem, plan, notes = Problem.of(design, w), design.plan, []
    cost = float(problem.cost.values(x, u).sum())
    gain, linear_cost = best_linear_gain(problem)
    if design.config.learner.kind == "paper":
        radii = plan.numbers["radius"] * (1 - plan.numbers["gamma"]) ** np.arange(plan.lags)
        policy = best_policy(problem, plan.lags, radii)
        surrogate_cost = problem.surrogate_cost(x, u, plan.lags)
    else:  # `auto` truncates nothing, so its surrogate cost is the cost
        policy, surrogate_cost = best_policy(problem, plan.lags or _LAGS_WITHOUT_LEARNER, None), cost
    if not policy.converged:
        notes.append("the search for the best disturbance-action policy was cut short, so its cost may be too high")
    if np.isfinite([design.u_min, design.u_max, design.du_max]).any():
        notes.append("the gain and the policy in hindsight ignore the actuator limits, as the paper has none")
    bound = first_bound(design, problem)
    return Regret(
        regret=cost - linear_cost,
        best_linear_cost=linear_cost,
        best_linear_gain=gain,
        best_linear_gain_in_class=is_in_class(problem, gain, bound.kappa, bound.gamma) if bound else None,
        best_policy_cost=policy.cost,
        best_policy_lags=len(policy.M),
        decomposition={
            "policy_class": policy.surrogate_cost - linear_cost,
            "truncation": cost - surrogate_cost,
            "learning": surrogate_cost - policy.surrogate_cost,
        },
        bound=bound,
        notes=notes,
    )
