"""The plant as the user gives it, and as kernels see it: discrete, in deviations, with its input delay in the state."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.compiled import state
from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush, matvec
from controller_service.control.validation import (
    Bounds,
    Matrix,
    Model,
    Positive,
    Vector,
    Whole,
    as_matrix,
    as_rows,
    as_vector,
)
from controller_service.errors import InputError

MAX_STATES, MAX_INPUTS = 1000, 200

_Names = list[Annotated[str, Field(min_length=1, max_length=200)]]


class PlantConfig(Model):
    """x' = Ax + Bu + w, in deviations from (x_op, u_op). Limits are absolute."""

    A: Matrix
    B: Matrix
    time: Literal["discrete", "continuous"] = "discrete"
    dt: Positive | None = None
    u_min: Bounds | None = None
    u_max: Bounds | None = None
    du_max: Bounds | None = None
    x_op: Vector | None = None
    u_op: Vector | None = None
    input_delay: Annotated[Whole, Field(ge=0)] = 0
    state_names: _Names | None = None
    input_names: _Names | None = None
    missing: Literal["refuse", "predict"] = "refuse"

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of states and inputs."""
        if self.B and isinstance(self.B[0], list):
            transposed = len(self.B) != len(self.A) == len(self.B[0])
            return len(self.A), len(self.B) if transposed else len(self.B[0])
        return len(self.A), len(self.B) if len(self.A) == 1 else 1

    @model_validator(mode="after")
    def _give_full_shapes(self) -> Self:
        n, m = self.sizes
        if n == 0 or m == 0:
            raise InputError(f"{'B' if n else 'A'} is empty; a plant needs at least one state and one input")
        if n + self.input_delay * m > MAX_STATES or m > MAX_INPUTS:
            raise InputError(
                f"{n} states and {m} inputs delayed by {self.input_delay} pass the limits of {MAX_STATES} states, "
                f"counting delayed inputs, and {MAX_INPUTS} inputs; reduce the model"
            )
        if self.time == "continuous" and self.dt is None:
            raise InputError("plant.dt: a continuous plant needs a sample time; give it in seconds")
        # Equal plants compare equal however they were spelt.
        vars(self)["A"] = as_rows(as_matrix(self.A, n, n, "plant.A", "a square matrix, as a list of rows"))
        vars(self)["B"] = as_rows(
            as_matrix(self.B, n, m, "plant.B", "a row for each state and a column for each input")
        )
        for key, size, each in (("state_names", n, "state"), ("input_names", m, "input")):
            names = getattr(self, key)
            if names is not None and not len(names) == len(set(names)) == size:
                raise InputError(f"plant.{key}: must be {size} different names; give one for each {each}")
        self.operating_point()
        self.limits()
        return self

    def operating_point(self) -> tuple[Array, Array]:
        n, m = self.sizes
        return as_vector(self.x_op, n, "plant.x_op", "state"), as_vector(self.u_op, m, "plant.u_op", "input")

    def limits(self) -> tuple[Array, Array, Array]:
        """u_min, u_max and du_max, infinite where there is none."""
        m = self.sizes[1]
        u_min = as_vector(self.u_min, m, "plant.u_min", "input", -np.inf)
        u_max = as_vector(self.u_max, m, "plant.u_max", "input", np.inf)
        du_max = as_vector(self.du_max, m, "plant.du_max", "input", np.inf)
        if (u_min > u_max).any():
            raise InputError(f"plant.u_min: exceeds u_max at entry {np.argmax(u_min > u_max)}; swap the two")
        if (du_max <= 0).any():
            raise InputError("plant.du_max: must be positive; give the largest change of an input in one step")
        return u_min, u_max, du_max

    def discrete(self) -> tuple[Array, Array]:
        """A and B for one step; a continuous plant's input is held between samples."""
        A, B = np.array(self.A), np.array(self.B)
        if self.time == "discrete" or self.dt is None:
            return A, B
        from scipy.linalg import expm

        n, m = B.shape
        held = np.asarray(expm(np.block([[A, B], [np.zeros((m, n + m))]]) * self.dt))
        if not np.isfinite(held).all():
            raise InputError(f"plant.dt: the plant overflows within one step of {self.dt:g} s; shorten dt")
        return held[:n, :n].copy(), held[:n, n:].copy()


class Plant(state.State):
    """Its state is x followed by the inputs that are still on their way, oldest first. Only x is disturbed."""

    n: int
    A: state.Matrix
    B: state.Matrix
    K: state.Matrix
    A_K: state.Matrix
    x_op: state.Vector
    u_op: state.Vector
    u_min: state.Vector
    u_max: state.Vector
    du_max: state.Vector

    @classmethod
    def of(cls, config: PlantConfig, A: Array, B: Array, K: Array) -> "Plant":
        """From the discrete A and B. With a delay, K acts on the state predicted for when the input will arrive."""
        n, m = B.shape
        size = n + config.input_delay * m
        moves = np.zeros((size, size + m))
        moves[:n, : n + m], moves[n:, n + m :] = np.hstack([A, B]), np.eye(size - n)
        A, B, K = moves[:, :size], moves[:, size:], np.pad(K, ((0, 0), (0, size - n)))
        for _ in range(config.input_delay):
            K = K @ A
        (x_op, u_op), (u_min, u_max, du_max) = config.operating_point(), config.limits()
        return cls(n=n, A=A, B=B, K=K, A_K=A - B @ K, x_op=x_op, u_op=u_op, u_min=u_min, u_max=u_max, du_max=du_max)

    def entry(self) -> Array:
        """B as the user gave it, before any delay."""
        return self.B if len(self.A) == self.n else self.A[: self.n, self.n : self.n + len(self.K)]

    def signals(self) -> Array:
        """The matrix from the state to (x, u) under K alone."""
        return np.vstack([np.eye(self.n, len(self.A)), -self.K])

    def steady_response(self) -> Array:
        """The matrix from a constant added to K's input to the (x, u) where the undisturbed loop settles."""
        response = self.signals() @ np.linalg.solve(np.eye(len(self.A)) - self.A_K, self.B)
        response[self.n :] += np.eye(len(self.K))
        return response

    def impulse_response(self, steps: int) -> Array:
        """A_K^k B at [:, k, :], for k below `steps`."""
        response = np.empty((len(self.A), steps, len(self.K)))
        response[:, 0] = self.B
        for k in range(1, steps):
            response[:, k] = self.A_K @ response[:, k - 1]
        return response


@kernel
def propagate(following: Array, A: Array, x: Array, B: Array, u: Array) -> None:
    """following = Ax + Bu."""
    matvec(following, 0.0, A, x, 1.0)
    matvec(following, 1.0, B, u, 1.0)
    flush(following)
