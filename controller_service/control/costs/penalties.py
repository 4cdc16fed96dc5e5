"""Penalties for leaving a region: zero inside, and the square of the excess outside."""

from typing import Literal

import numpy as np

from controller_service.control.costs.form import HINGE, CostKind, Sizes, Terms
from controller_service.control.validation import Bounds, Matrix, Positive, Vector, as_matrix
from controller_service.errors import InputError

MAX_FACES = 2000


class Box(CostKind):
    """weight · the squared distance of (y, x, u) from the box."""

    kind: Literal["box"]
    x_min: Bounds | None = None
    x_max: Bounds | None = None
    u_min: Bounds | None = None
    u_max: Bounds | None = None
    weight: Positive = 1.0
    y_min: Bounds | None = None
    y_max: Bounds | None = None

    def expand(self, sizes: Sizes, name: str) -> Terms:
        lower = self.stacked("y_min x_min u_min", sizes, name, -np.inf)
        upper = self.stacked("y_max x_max u_max", sizes, name, np.inf)
        if (lower > upper).any():
            raise InputError(f"{name}: a lower bound of the box exceeds its upper bound; swap the two")
        bounds, faces = np.concatenate([upper, -lower]), np.vstack([np.eye(len(lower)), -np.eye(len(lower))])
        return Terms.ridge(HINGE, faces, bounds, self.weight * np.isfinite(bounds))


class Polytope(CostKind):
    """weight · the sum of the squared excesses of F_y y + Fx + Gu over h."""

    kind: Literal["polytope"]
    F: Matrix | None = None
    G: Matrix | None = None
    h: Vector
    weight: Positive = 1.0
    F_y: Matrix | None = None

    def expand(self, sizes: Sizes, name: str) -> Terms:
        (n, m, p), count, F_y = sizes, len(self.h), self.on_outputs("F_y", sizes, name)
        if not 0 < count <= MAX_FACES or (self.F is None and self.G is None and F_y is None):
            raise InputError(f"{name}: a polytope Fx + Gu ≤ h needs F or G, and 1 to {MAX_FACES} entries in h")
        faces = np.zeros((count, p + n + m))
        if F_y is not None:
            faces[:, :p] = as_matrix(F_y, count, p, f"{name}.F_y", "a row for each entry of h and a column an output")
        if self.F is not None:
            faces[:, p:-m] = as_matrix(self.F, count, n, f"{name}.F", "a row for each entry of h and a column a state")
        if self.G is not None:
            faces[:, -m:] = as_matrix(self.G, count, m, f"{name}.G", "a row for each entry of h and a column an input")
        return Terms.ridge(HINGE, faces, np.array(self.h), np.full(count, self.weight))
