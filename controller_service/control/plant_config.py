"""The plant as the user gives it."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.compiled.arrays import Array
from controller_service.control.systems import from_transfer_function, held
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
    """x' = Ax + Bu + w, and with outputs y = Cx + Du of the step before, in deviations. Limits are absolute."""

    A: Matrix = []  # noqa: RUF012 (pydantic copies defaults)
    B: Matrix = []  # noqa: RUF012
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
    C: Matrix | None = None
    D: Matrix | None = None
    num: Vector | None = None
    den: Vector | None = None
    measures: Literal["state", "outputs"] | None = None
    y_op: Vector | None = None
    output_names: _Names | None = None
    n_y: Annotated[Whole, Field(ge=1, le=MAX_STATES)] | None = None
    n_u: Annotated[Whole, Field(ge=1, le=MAX_INPUTS)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _need_a_model(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and raw.keys() <= cls.model_fields.keys():
            given = {key for key, value in raw.items() if value is not None}
            if given & {"num", "den"} and given & set("ABCD"):
                raise InputError(
                    "plant.num: a transfer function takes the place of A, B, C and D; give one or the other"
                )
            is_unknown = given & {"n_y", "n_u"} and not given & set("ABCD")
            for key in ("num", "den") if given & {"num", "den"} else ("n_y", "n_u") if is_unknown else "AB":
                if key not in given:
                    raise InputError(f"plant.{key}: is required; add it")
        return raw

    @property
    def is_unknown(self) -> bool:
        """It then stands in as a plant of one state, which no input moves and no output shows."""
        return self.n_y is not None and self.A == [[0.0]] and not np.any(self.B)

    @property
    def held_for(self) -> float | None:
        """The sample time, if the model is continuous."""
        return self.dt if self.time == "continuous" else None

    def plain(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)

    @property
    def n_outputs(self) -> int:
        """Zero if the state is measured."""
        return len(self.C or ())

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of states and inputs."""
        if self.B and isinstance(self.B[0], list):
            transposed = len(self.B) != len(self.A) == len(self.B[0])
            return len(self.A), len(self.B) if transposed else len(self.B[0])
        return len(self.A), len(self.B) if len(self.A) == 1 else 1

    @model_validator(mode="after")
    def _give_full_shapes(self) -> Self:
        if self.num is not None and self.den is not None:
            self._realise(self.num, self.den)
        elif self.n_y and self.n_u and not self.A:
            vars(self).update(A=[[0.0]], B=[[0.0] * self.n_u], C=[[0.0]] * self.n_y, time="discrete", measures=None)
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
        self._shape_outputs(n, m)
        for key, size in (("n_y", self.n_outputs or n), ("n_u", m)):
            if getattr(self, key) not in (None, size):
                raise InputError(f"plant.{key}: is {getattr(self, key)}, but the model has {size}; leave it out")
        for size, each in ((n, "state"), (m, "input"), (self.n_outputs, "output")):
            names = getattr(self, key := f"{each}_names")
            if names is not None and not len(names) == len(set(names)) == size:
                raise InputError(f"plant.{key}: must be {size} different names; give one for each {each}")
        self.reading_at_rest()
        self.limits()
        return self

    def _realise(self, num: list[float], den: list[float]) -> None:
        if len(den) > MAX_STATES:
            raise InputError(f"plant.den: passes the limit of {MAX_STATES} states; reduce the model")
        if self.measures == "state":
            raise InputError("plant.measures: a transfer function has no state to measure; leave it out")
        if np.any(self.x_op or 0) and self.y_op is None:
            raise InputError("plant.x_op: a transfer function has no state that you chose; give the output as y_op")
        system = from_transfer_function(num, den, "plant")
        if not len(system.A):  # a plain gain, which acts a step later like any D
            system = system._replace(
                A=np.array([[-1.0 * (self.time == "continuous")]]), B=np.zeros((1, 1)), C=np.zeros((1, 1))
            )
        vars(self).update(zip("ABCD", map(as_rows, system), strict=True), num=None, den=None)

    def _shape_outputs(self, n: int, m: int) -> None:
        if self.measures == "state":
            vars(self).update(C=None, D=None)
        if self.C is None:
            for key in ("D", "y_op", "output_names", *["measures"] * (self.measures == "outputs")):
                if getattr(self, key) is not None:
                    raise InputError(f"plant.{key}: is about outputs, but the plant has no C; add plant.C")
        else:
            is_rows = bool(self.C) and isinstance(self.C[0], list)
            p = len(self.C) if is_rows or n == 1 else 1
            if is_rows and len(self.C) == n != len(self.C[0]):
                p = len(self.C[0])  # so that the error says to transpose it
            if not 0 < p <= MAX_STATES:
                raise InputError(f"plant.C: has {p} rows; give one for each output, and 1 to {MAX_STATES} outputs")
            C = as_matrix(self.C, p, n, "plant.C", "a row for each output and a column for each state")
            is_zero = not np.any(self.D or 0)
            D = None if is_zero else as_matrix(self.D or [], p, m, "plant.D", "a row an output and a column an input")
            vars(self).update(C=as_rows(C), D=None if D is None else as_rows(D))
        vars(self)["measures"] = None

    def sensors(self) -> tuple[Array, Array]:
        """C and D, which are I and 0 if the state is measured."""
        n, m = self.sizes
        C = np.eye(n) if self.C is None else np.array(self.C)
        return C, np.zeros((len(C), m)) if self.D is None else np.array(self.D)

    def reading_names(self) -> list[str] | None:
        return self.output_names if self.C else self.state_names

    def reading_at_rest(self) -> Array:
        """What is measured at the operating point."""
        x_op = self.operating_point()[0]
        if self.y_op is None:
            return x_op if self.C is None else np.array(self.C) @ x_op
        return as_vector(self.y_op, self.n_outputs, "plant.y_op", "output")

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
        A, B = held(A, B, self.dt)
        if not (np.isfinite(A).all() and np.isfinite(B).all()):
            raise InputError(f"plant.dt: the plant overflows within one step of {self.dt:g} s; shorten dt")
        return A, B
