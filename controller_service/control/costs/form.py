"""The one form that every cost is compiled to. With z = (x, u),

    c(z) = z'Wz + g'z + constant + Σ weight_k · shape_k(a_k'z - b_k).

In a loop with outputs, z = (y, x, u), or (y, u) if no cost is to weigh x. A cost is data: a new one needs no
compilation.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import entry, kernel
from controller_service.compiled.linalg import blend, copy, dot, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.validation import Model, as_vector
from controller_service.errors import InputError

HUBER, LOG_COSH, HINGE = 0.0, 1.0, 2.0
_SHAPE, _WEIGHT, _DELTA, _B, _A = range(5)  # the columns of a ridge's row


@dataclass(frozen=True)
class Terms:
    W: Array
    g: Array
    constant: float
    ridges: Array

    @classmethod
    def quadratic(cls, W: Array, centre: Array, slope: Array | float = 0.0) -> "Terms":
        """(z - centre)'W(z - centre) + slope'z."""
        weighted = W @ centre
        return cls(W, slope - 2 * weighted, float(centre @ weighted), np.zeros((0, _A + len(W))))

    @classmethod
    def ridge(cls, shape: float, a: Array, b: Array, weight: Array, delta: Array | float = 1.0) -> "Terms":
        rows = np.column_stack([*np.broadcast_arrays(shape, weight, delta, b), a])
        size = a.shape[1]
        return cls(np.zeros((size, size)), np.zeros(size), 0.0, rows[weight > 0])

    def without(self, columns: slice) -> "Terms | None":
        """None if the cost depends on those entries of z."""
        a = self.ridges[:, _A:]
        if self.W[columns].any() or self.g[columns].any() or a[:, columns].any():
            return None
        kept = np.delete(np.arange(len(self.g)), columns)
        ridges = np.hstack([self.ridges[:, :_A], a[:, kept]])
        return Terms(self.W[np.ix_(kept, kept)], self.g[kept], self.constant, ridges)

    def __add__(self, other: "Terms") -> "Terms":
        ridges = np.vstack([self.ridges, other.ridges])
        return Terms(self.W + other.W, self.g + other.g, self.constant + other.constant, ridges)

    def __rmul__(self, weight: float) -> "Terms":
        ridges = self.ridges.copy()
        ridges[:, _WEIGHT] *= weight
        return replace(self, W=weight * self.W, g=weight * self.g, constant=weight * self.constant, ridges=ridges)


class Sizes(NamedTuple):
    """Of what a cost may weigh. A loop that measures its state has no outputs."""

    n: int
    m: int
    p: int = 0


class CostKind(Model):
    def expand(self, sizes: Sizes, name: str) -> Terms:
        """The cost, on (y, x, u). Errors call it `name`."""
        raise NotImplementedError

    def on_outputs(self, key: str, sizes: Sizes, name: str) -> Any:
        """The value of a key that only a loop with outputs may have."""
        if getattr(self, key) is not None and not sizes.p:
            raise InputError(f"{name}.{key}: is about outputs, and this loop measures its state; add plant.C")
        return getattr(self, key)

    def stacked(self, keys: str, sizes: Sizes, name: str, absent: float = 0.0) -> Array:
        """A vector over (y, x, u), from the three keys that are named in that order."""
        n, m, p = sizes
        y, x, u = keys.split()
        values = (self.on_outputs(y, sizes, name), getattr(self, x), getattr(self, u))
        if values == (None, None, None):
            return np.full(p + n + m, absent)
        each = ("output", f"state of the model, or use {y} for the outputs" if p else "state", "input")
        parts = zip(values, (p, n, m), (y, x, u), each, strict=True)
        return np.concatenate(
            [as_vector(value, size, f"{name}.{key}", what, absent) for value, size, key, what in parts]
        )


class Cost(State):
    W: Matrix
    g: Vector
    constant: float
    ridges: Matrix
    # Where the undisturbed loop should settle, the gradient there, and what must be added to K's input to get there.
    set_point: Vector
    set_point_gradient: Vector
    offset: Vector

    @classmethod
    def of(cls, terms: Terms, m: int) -> "Cost":
        size = len(terms.g)
        vectors = {"set_point": np.zeros(size), "set_point_gradient": np.zeros(size), "offset": np.zeros(m)}
        return cls(W=terms.W, g=terms.g, constant=terms.constant, ridges=terms.ridges, **vectors)

    def curvature(self, point: Array | None = None, *, penalties: bool = True) -> Array:
        """Half the Hessian at `point`. Without one, its upper bound: each ridge as it is where it bends most."""
        shape, weight, delta, b = self.ridges[:, :_A].T
        a = self.ridges[:, _A:]
        bend = np.where(shape == HINGE, float(penalties), 1.0)
        if point is not None:
            error = a @ point - b
            smooth = 1 - np.tanh(error / delta) ** 2
            bend = np.select([shape == HINGE, shape == HUBER], [error > 0, abs(error) <= delta], smooth)
        return self.W + a.T * (weight * bend) @ a  # type: ignore[no-any-return]

    def is_twice_differentiable(self) -> bool:
        return bool((self.ridges[:, _SHAPE] == LOG_COSH).all())

    def values_and_gradients(self, points: Array, centres: Array | None = None) -> tuple[Array, Array]:
        """At each row (x, u) of `points`; under a reference, about that row of `centres` unless it is NaN."""
        points = np.array(points, dtype=np.float64, order="C", ndmin=2)
        if points.shape[1] != len(self.g):
            raise ValueError(f"points must have {len(self.g)} columns")
        centres = np.empty((0, 0)) if centres is None else np.array(np.broadcast_to(centres, points.shape), order="C")
        arguments = (self, points, centres, np.empty(len(points)), np.empty_like(points), np.empty(len(self.g)))
        _evaluate_entry(*arguments)
        return arguments[3:5]

    def values(self, x: Array, u: Array, centres: Array | None = None) -> Array:
        return self.values_and_gradients(np.hstack([x, u]), centres)[0]


@kernel
def evaluate(cost: Cost, z: Array, centre: Array, gradient: Array, error: Array) -> float:
    """The value at z. `error` is scratch space.

    A `centre`, unless it is empty, takes the place of the cost's own references and linear terms. Penalties stay put.
    """
    if len(centre):
        copy(error, z)
        blend(error, 1.0, centre, -1.0)
        matvec(gradient, 0.0, cost.W, error, 2.0)
        total = 0.5 * dot(gradient, error)
    else:
        copy(gradient, cost.g)
        matvec(gradient, 1.0, cost.W, z, 2.0)
        total = cost.constant + 0.5 * (dot(gradient, z) + dot(cost.g, z))
    for r in range(len(cost.ridges)):
        ridge = cost.ridges[r]
        moves = len(centre) and ridge[_SHAPE] != HINGE
        distance = dot(ridge[_A:], error) if moves else dot(ridge[_A:], z) - ridge[_B]
        value, slope = _shape(ridge[_SHAPE], distance, ridge[_DELTA])
        total += ridge[_WEIGHT] * value
        blend(gradient, 1.0, ridge[_A:], ridge[_WEIGHT] * slope)
    return total


@kernel
def _shape(shape: float, error: float, delta: float) -> tuple[float, float]:
    """Value and slope. Each shape starts as error², so that weights mean what they do in a quadratic."""
    if shape == HINGE:
        return max(error, 0.0) ** 2, 2.0 * max(error, 0.0)
    if shape == HUBER:
        inner = min(max(error, -delta), delta)
        return inner * (2.0 * error - inner), 2.0 * inner
    ratio = abs(error) / delta
    log_cosh = ratio - math.log(2.0) if ratio > 20.0 else math.log1p(2.0 * math.sinh(0.5 * ratio) ** 2)
    return 2.0 * delta * delta * log_cosh, 2.0 * delta * math.tanh(error / delta)


@entry
def _evaluate_entry(cost: Cost, points: Array, centres: Array, values: Array, gradients: Array, error: Array) -> None:
    for k in range(len(points)):
        centre = centres[k] if len(centres) and not math.isnan(centres[k, 0]) else error[:0]
        values[k] = evaluate(cost, points[k], centre, gradients[k], error)
