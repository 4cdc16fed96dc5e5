"""All that is slow to work out from a config before its loop runs: the discrete plant, K, and the learner's plan."""

import contextlib
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.config import LoopConfig
from controller_service.control.continuity import base_warnings
from controller_service.control.costs.advice import about_q, about_x_ref
from controller_service.control.costs.form import Cost
from controller_service.control.costs.set_point import aim
from controller_service.control.features import feature_count
from controller_service.control.kalman import refuse_undetectable
from controller_service.control.learners import LearnerConfig
from controller_service.control.learners.interface import Plan
from controller_service.control.learners.none import NoneConfig
from controller_service.control.margins import Response
from controller_service.control.plant import Parts, Plant
from controller_service.control.stability import certify, is_stable, lqr, refuse_unreachable, spectral_radius
from controller_service.control.wiring import wire, with_readings
from controller_service.errors import InputError

_LEAST_HISTORY = 3  # the policy in force, the one before it, and the one being staged
_FITTED_WORDS = 300_000
_BACKLOG = 2048  # samples that may wait for a learner that is behind


@dataclass(frozen=True, eq=False)
class Design:
    config: LoopConfig
    A: Array
    B: Array
    K: Array  # on the model's state; zero under a user's base
    plan: Plan
    warnings: tuple[str, ...]
    parts: Parts = field(default_factory=dict)

    @property
    def n_y(self) -> int:
        """The length of a reading."""
        return self.config.plant.n_outputs or self.n_x

    @property
    def y_op(self) -> Array:
        return self.config.plant.reading_at_rest()

    @property
    def n_x(self) -> int:
        return len(self.A)

    @property
    def n_u(self) -> int:
        return len(self.K)

    @property
    def x_op(self) -> Array:
        return self.config.plant.operating_point()[0]

    @property
    def u_op(self) -> Array:
        return self.config.plant.operating_point()[1]

    @property
    def u_min(self) -> Array:
        return self.config.plant.limits()[0]

    @property
    def u_max(self) -> Array:
        return self.config.plant.limits()[1]

    @property
    def du_max(self) -> Array:
        return self.config.plant.limits()[2]

    def plant(self) -> Plant:
        return Plant.of(self.config.plant, self.A, self.B, self.K, self.parts)

    @cached_property
    def response(self) -> Response:
        with np.errstate(all="ignore"):
            return Response.of(self.plant(), self.plan)

    def margins(self, M: Array | None = None) -> dict[str, Any] | None:
        """Of that policy on the model, or of the base alone. None with no model."""
        if self.config.plant.is_unknown:
            return None
        return self.response.margins(np.zeros((self.n_u, self.feature_count)) if M is None else M, self.config.plant.dt)

    @property
    def feature_count(self) -> int:
        return feature_count(self.n_y, self.plan.lags, self.plan.poles)

    @property
    def backlog(self) -> int:
        return 2 if self.config.budget_us is None else _BACKLOG

    @cached_property
    def history_depth(self) -> int:
        """The H + 2 policies that F_t needs, M_{t+1} and a spare, or as many as fit."""
        room = int(self.config.memory_limit_mb * 2**20) - self._bytes_without_history
        return max(_LEAST_HISTORY, min(self.plan.lags + 4, room // self._policy_bytes))

    @property
    def memory_bytes(self) -> int:
        return self._bytes_without_history + self.history_depth * self._policy_bytes

    @property
    def _policy_bytes(self) -> int:
        return 8 * (self.n_u * self.feature_count + 2)

    @property
    def _bytes_without_history(self) -> int:
        n, m = self.n_y, self.n_u
        width = sum(self.parts["B"].shape) if self.parts else n + (self.config.plant.input_delay + 1) * m
        buffers = (self.plan.lags + 2) * (m + n * (4 + len(self.plan.poles)))
        if self.config.identifies:  # the record, and room for the loop of the largest model
            buffers += self.config.record_length() * (n + 2 * m + 1) + _FITTED_WORDS * (1 + m)
        return 8 * (self.plan.words + buffers + self.backlog * (2 * n + width + 1) + 8 * width * (width + 8) + 680 * m)


def design(config: LoopConfig, given: Parts | None = None, cost: Cost | None = None) -> Design:
    """Only the redesign for a model that was found has parts `given`, and a `cost` other than its config's."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's, about conditioning; the results are checked instead
        try:
            return _design(config, given or {}, config.parsed_cost() if cost is None else cost)
        except np.linalg.LinAlgError as failure:
            raise InputError(f"plant: is too ill-conditioned to design for ({failure}); rescale its units") from None


def _design(config: LoopConfig, given: Parts, cost: Cost) -> Design:
    A, B = config.plant.discrete()
    K, W, notes = _base_gain(config, cost, A, B)
    parts = {} if config.is_plain else wire(config, A, B, K, W, given)
    plant = Plant.of(config.plant, A, B, K, parts)
    aim(cost, *steady_response(config, plant, parts))
    plan = learner_of(config).plan(
        plant, W, config.cost_mode == "fixed" and not len(cost.ridges) and (W == cost.W).all()
    )
    if not all(np.isfinite(numbers).all() for numbers in (plant.A_K, *plan.numbers.values(), *parts.values())):
        raise InputError("plant: the closed loop's numbers overflow; rescale the states and the cost to similar sizes")
    if ((plant.u_op < plant.u_min) | (plant.u_op > plant.u_max)).any():
        notes.append("u_op lies outside the limits, so the plant cannot rest at its operating point")
    notes += about_x_ref(config.cost.model_dump(), plant.x_op, config.plant.n_outputs > 0, config.base is not None)
    notes += about_q(config.cost) if config.plant.n_outputs else []
    notes += base_warnings(config.base.model_dump(exclude_none=True)) if config.base else []
    draft = Design(config, A, B, K, plan, (), parts)
    if draft.memory_bytes > config.memory_limit_mb * 2**20:
        needed = f"needs {draft.memory_bytes / 2**20:,.0f} MB, more than memory_limit_mb = {config.memory_limit_mb:g}"
        if config.learner.kind == "paper":
            raise InputError(
                f"learner.memory: H = {plan.lags:,} (γ = {plan.numbers['gamma']:.3g}) {needed}; "
                'set learner.memory to a smaller H, or use the "auto" learner'
            )
        raise InputError(f"memory_limit_mb: the loop {needed}; raise it, or reduce the model")
    if not given:  # under a fitted model that the base does not hold within the bound, nothing learned is applied
        _check_bound(draft)
    if draft.history_depth < plan.lags + 4:
        notes.append(f"memory_limit_mb keeps the last {draft.history_depth - 2} policies, not H + 2 = {plan.lags + 2}")
    return Design(config, A, B, K, plan, (*notes, *plan.warnings), parts)


def learner_of(config: LoopConfig) -> LearnerConfig:
    """Nothing is learned until there is a model."""
    return NoneConfig(kind="none") if config.plant.is_unknown else config.learner


def steady_response(config: LoopConfig, plant: Plant, parts: Parts) -> tuple[Array, Array | None]:
    """By which a cost moves the set-point. That of a user's base is moved only by a reference or its own offset."""
    return plant.steady_response() if config.base is None or "bias" in parts else np.zeros((0, 0)), parts.get("bias")


def _check_bound(made: Design) -> None:
    most = made.config.learner.max_sensitivity
    if most is not None and (margins := made.margins()) and (peak := margins["peak_sensitivity"]) > most:
        mend = f"raise it above {peak:.3g}, or give the base more margin"
        raise InputError(f"learner.max_sensitivity: is {most:g}, but the base alone has a peak of {peak:.4g}; {mend}")


def _base_gain(config: LoopConfig, cost: Cost, A: Array, B: Array) -> tuple[Array, Array, list[str]]:
    """K, the quadratic model of the cost that goes with it, and any warning."""
    (n, m), p, smooth = B.shape, config.plant.n_outputs, cost.curvature(penalties=False)
    some_model = smooth if smooth.any() else cost.curvature() + np.eye(len(smooth))
    if config.base is not None:
        return np.zeros((m, n)), some_model, []
    if config.K is not None:
        K = np.array(config.K)
        if not is_stable(A - B @ K):
            mend = "the convention is u = -Kx, so negate it" if is_stable(A + B @ K) else "leave it out to get LQR"
            radius = spectral_radius(A - B @ K)
            raise InputError(f"K: does not stabilise the plant (A - BK has spectral radius {radius:.6g}); {mend}")
        return K, some_model, []
    models: list[tuple[Array, list[str]]] = [(smooth, [])] if smooth.any() else []
    if config.cost.kind != "quadratic":
        note = "the cost has too little curvature for LQR, so K is that of its penalties plus Q = I, R = I"
        models.append((cost.curvature() + np.eye(len(smooth)), [note]))
    weighed = np.delete(np.eye(p + n + m), slice(len(smooth) - m, -m), axis=0)
    for W, notes in models:
        if (gain := lqr(*with_readings(config, A, B), weighed.T @ W @ weighed if p else W)) is not None:
            return gain[:, p:], W, notes
    refuse_unreachable(A, B, config.plant.held_for)
    refuse_undetectable(A, config.plant.sensors()[0], config.plant.held_for)
    if lqr(A, B, np.eye(n + m)) is None:
        raise InputError("plant: no gain was found that can stabilise it; rescale the states and inputs, or give K")
    if np.linalg.matrix_rank(smooth[-m:, -m:]) < m:
        raise InputError(
            "cost.R: is singular, and LQR has no stabilising solution; give every input a weight, or give K"
        )
    key = "Q_y" if p else "Q"
    raise InputError(
        f"cost.{key}: ignores a mode on the unit circle, so LQR does not stabilise it; weight it, or give K"
    )


def describe(made: Design) -> dict[str, Any]:
    """What the service makes of a config."""
    plant, numbers = made.plant(), made.plan.numbers
    poles = sorted(_poles(made, plant).tolist(), key=abs, reverse=True)
    constants: dict[str, Any] = dict.fromkeys(("kappa", "gamma", "diagonal"))
    if "kappa" in numbers:
        constants = {name: float(numbers[name]) for name in constants} | {"diagonal": bool(numbers["diagonal"])}
    elif plant.is_plain:
        with np.errstate(all="ignore"), contextlib.suppress(InputError):  # only `paper` depends on a certificate
            certificate = certify(plant.A_K, plant.K)
            constants = {name: getattr(certificate, name) for name in constants}
    return {
        "n_x": made.n_x,
        "n_y": made.n_y,
        "n_u": made.n_u,
        "K": made.K.tolist(),
        "poles": [[pole.real, pole.imag] for pole in poles],
        "spectral_radius": abs(poles[0]) if poles else None,
        **constants,
        "H": made.plan.lags,
        "memory_bytes": made.memory_bytes,
        "learner": made.config.learner.kind,
        "warnings": list(made.warnings),
    }


def _poles(made: Design, plant: Plant) -> Any:
    """Of the loop under its base. LQG's are those of its gain and of its filter."""
    if made.config.plant.is_unknown:
        return np.zeros(0)
    if made.config.base is not None:
        poles = np.linalg.eigvals(plant.A_K)
        return poles[np.argsort(abs(poles))[made.config.plant.n_outputs :]]  # each reading adds one at 0
    loops = [made.A - made.B @ made.K]
    if len(plant.L):
        loops.append(made.A - made.A @ plant.L @ made.config.plant.sensors()[0])
    return np.concatenate([np.linalg.eigvals(loop) for loop in loops])
