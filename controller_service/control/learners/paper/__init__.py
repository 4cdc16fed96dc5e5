"""Algorithm 1 of Ito and Tsuchiya, exactly: M_{t+1} = Π(M_t - η_t ∇f_t(M_t)), from M_0 = 0.

T only sets H and the rate. Past T the loop goes on with the same H and the same formula for η_t.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.compiled.arrays import Array, aligned_zeros
from controller_service.compiled.jit import implements
from controller_service.compiled.linalg import dot
from controller_service.control.learners.interface import IN_TIME, Learner, LearnerKind, Plan, observe, remember, update
from controller_service.control.learners.paper.projection import Projection, project
from controller_service.control.learners.paper.surrogate import Surrogate, descend, locate, take_in
from controller_service.control.plant import Plant
from controller_service.control.stability import certify, least_kappa, spectral_radius
from controller_service.control.validation import Number, Positive, Whole
from controller_service.errors import InputError


class PaperConfig(LearnerKind):
    kind: Literal["paper"]
    horizon: Annotated[Whole, Field(ge=3, le=10**18)] | None = None
    schedule: Literal["convex", "strongly_convex"] = "convex"
    alpha: Positive | None = None
    sigma_min: Positive | None = None
    kappa: Annotated[Number, Field(ge=1, le=1e25)] | None = None
    gamma: Annotated[Number, Field(ge=1e-15, lt=1)] | None = None
    memory: Annotated[Whole, Field(ge=1, le=10**18)] | None = None
    eta: Annotated[Number, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _settle_memory_and_rate(self) -> Self:
        strongly_convex = self.schedule == "strongly_convex"
        if self.horizon is None and (self.memory is None or (self.eta is None and not strongly_convex)):
            raise InputError("learner.horizon: is required; give the number of steps T, or both memory and eta")
        for key in ("alpha", "sigma_min"):
            if strongly_convex and self.eta is None and getattr(self, key) is None:
                raise InputError(f"learner.{key}: the strongly_convex schedule needs alpha and sigma_min; give both")
            if not strongly_convex and getattr(self, key) is not None:
                raise InputError(f'learner.{key}: has no effect here; set schedule = "strongly_convex", or drop it')
        return self

    def plan(self, plant: Plant, W: Array, W_is_exact: bool) -> Plan:
        kappa, gamma, diagonal = self._constants(plant)
        log_T = math.log(self.horizon or 3)
        H = self.memory or math.ceil(2 * log_T / gamma)
        warnings = []
        if self.eta is not None:
            rate, falling = self.eta, False
        elif self.alpha and self.sigma_min:
            rate, falling = 3 * 36 * kappa**10 / self.alpha / self.sigma_min**2 / gamma**2, True
            if not diagonal and not (self.kappa and self.gamma):
                warnings.append("the closed loop has no diagonal certificate, so the logarithmic bound does not apply")
        else:
            rate, falling = 1 / (math.sqrt(self.horizon or 3) * log_T**3), False
        radius = 2 * max(float(np.linalg.norm(plant.B, 2)), 1.0) * kappa**3
        numbers = dict(kappa=kappa, gamma=gamma, diagonal=diagonal, rate=rate, falling=falling, radius=radius)  # noqa: C408
        return Plan(
            lags=H,
            queries=1,
            words=Surrogate.words(plant, H) + H * (plant.n * len(plant.K) + 1),
            numbers={name: np.array(float(value)) for name, value in numbers.items()},
            warnings=warnings,
        )

    def _constants(self, plant: Plant) -> tuple[float, float, bool]:
        """κ, γ, and whether a diagonal certificate was found for them."""
        A_K, K, gamma = plant.A_K, plant.K, self.gamma
        if self.kappa is None:
            found = certify(A_K, K, prefer_diagonal=self.schedule == "strongly_convex", gamma=gamma)
            return found.kappa, found.gamma, found.diagonal
        margin = min(1 - spectral_radius(A_K), 0.99)
        if gamma is not None and gamma > margin:
            certify(A_K, K, gamma=gamma)  # refuses a γ beyond the margin, with the reason
        needed = math.inf
        for rate in [gamma] if gamma else margin * 0.8 ** np.arange(24):
            if (needed := least_kappa(A_K, K, rate)) <= self.kappa:
                return self.kappa, float(rate), False
        raise InputError(
            f"learner.kappa: {self.kappa:g} contradicts ‖K‖ ≤ κ or ‖(A - BK)^i‖ ≤ κ²(1 - γ)^i, which need at least "
            f"{needed:.6g}; raise it, or leave kappa and gamma out to have them computed"
        )

    def build(self, plant: Plant, plan: Plan) -> Learner:
        numbers, n, m = {name: float(value) for name, value in plan.numbers.items()}, plant.n, len(plant.K)
        radii = numbers["radius"] * (1 - numbers["gamma"]) ** np.arange(plan.lags)
        return GradientDescent(
            M=aligned_zeros(m, plan.lags * n),
            surrogate=Surrogate.at_rest(plant, plan.lags),
            projection=Projection.onto(radii, m, n),
            rate=numbers["rate"],
            falling=int(numbers["falling"]),
        )


class GradientDescent(Learner):
    surrogate: Surrogate
    projection: Projection
    rate: float
    falling: int  # whether η_t = rate / (t + 1)
    steps: int = 0

    def restart(self, M: Array) -> None:
        super().restart(M)
        self.steps = self.steps if M.any() else 0


@implements(observe, GradientDescent)
def _observe(learner: GradientDescent, w: Array, drift: Array, after_gap: int, pace: int, queries: Array) -> bool:
    take_in(learner.surrogate, w)
    learner.steps += 1
    if pace == IN_TIME:
        locate(learner.surrogate, learner.M, queries[0])
    return pace == IN_TIME


@implements(update, GradientDescent)
def _update(
    learner: GradientDescent, queries: Array, gradients: Array, set_point: Array, slope: Array, known: bool
) -> None:
    eta = learner.rate / max(learner.steps, 1) if learner.falling else learner.rate
    if known and math.isfinite(dot(gradients[0], gradients[0])):
        descend(learner.surrogate, learner.M, gradients[0], eta)
        project(learner.projection, learner.M)
        learner.revision += 1


@implements(remember, GradientDescent)
def _remember(learner: GradientDescent, back: int) -> None:
    return None
