"""Penalties for leaving a region: zero inside, and the square of the excess outside."""

from typing import Literal

import numpy as np

from controller_service.control.costs.form import HINGE, CostKind, Terms
from controller_service.control.costs.quadratic import stacked
from controller_service.control.validation import Bounds, Matrix, Positive, Vector, as_matrix
from controller_service.errors import InputError

MAX_FACES = 2000


class Box(CostKind):
    """weight · the squared distance of (x, u) from the box."""

    kind: Literal["box"]
    x_min: Bounds | None = None
    x_max: Bounds | None = None
    u_min: Bounds | None = None
    u_max: Bounds | None = None
    weight: Positive = 1.0

    def expand(self, n: int, m: int, name: str) -> Terms:
        lower = stacked(self.x_min, self.u_min, n, m, f"{name}.x_min", f"{name}.u_min", -np.inf)
        upper = stacked(self.x_max, self.u_max, n, m, f"{name}.x_max", f"{name}.u_max", np.inf)
        if (lower > upper).any():
            raise InputError(f"{name}: a lower bound of the box exceeds its upper bound; swap the two")
        bounds, faces = np.concatenate([upper, -lower]), np.vstack([np.eye(n + m), -np.eye(n + m)])
        return Terms.ridge(HINGE, faces, bounds, self.weight * np.isfinite(bounds))


class Polytope(CostKind):
    """weight · the sum of the squared excesses of Fx + Gu over h."""

    kind: Literal["polytope"]
    F: Matrix | None = None
    G: Matrix | None = None
    h: Vector
    weight: Positive = 1.0

    def expand(self, n: int, m: int, name: str) -> Terms:
        count = len(self.h)
        if not 0 < count <= MAX_FACES or (self.F is None and self.G is None):
            raise InputError(f"{name}: a polytope Fx + Gu ≤ h needs F or G, and 1 to {MAX_FACES} entries in h")
        faces = np.zeros((count, n + m))
        if self.F is not None:
            faces[:, :n] = as_matrix(self.F, count, n, f"{name}.F", "a row for each entry of h and a column a state")
        if self.G is not None:
            faces[:, n:] = as_matrix(self.G, count, m, f"{name}.G", "a row for each entry of h and a column an input")
        return Terms.ridge(HINGE, faces, np.array(self.h), np.full(count, self.weight))
