"""Costs that are quadratic for small errors and linear for large ones."""

from typing import Literal

import numpy as np

from controller_service.control.costs.form import HUBER, LOG_COSH, CostKind, Sizes, Terms
from controller_service.control.costs.quadratic import joint_weights
from controller_service.control.validation import Bounds, Matrix, Vector, as_vector
from controller_service.errors import InputError


class Robust(CostKind):
    """Σ Q_ii ρ(x_i - x_ref_i) + Σ R_ii ρ(u_i - u_ref_i), where ρ(e) is e² near zero and turns linear about `delta`
    for states and `delta_u` for inputs. Without a delta, an entry stays quadratic.

    With outputs, Q defaults to 0, Q_y and y_ref are for y, and `delta` is for y too unless it has an entry a state.
    """

    kind: Literal["huber", "log_cosh"]
    Q: Matrix | None = None
    R: Matrix | None = None
    delta: Bounds = [1.0]  # noqa: RUF012 (pydantic copies defaults)
    delta_u: Bounds | None = None
    x_ref: Vector | None = None
    u_ref: Vector | None = None
    Q_y: Matrix | None = None
    y_ref: Vector | None = None

    def expand(self, sizes: Sizes, name: str) -> Terms:
        (n, m, p), W = sizes, joint_weights(self, sizes, name)
        for key, matrix in (("Q_y", W[:p, :p]), ("Q", W[p:-m, p:-m]), ("R", W[-m:, -m:])):
            if (matrix != np.diag(matrix.diagonal())).any():
                raise InputError(f"{name}.{key}: must be diagonal in a {self.kind} cost; give one weight an entry")
        on_x = not p or len(self.delta) == 1 or len(self.delta) == n != p
        on_y = p and (len(self.delta) == 1 or not on_x)
        parts = [
            (self.delta if on_y else None, p, "delta", "output"),
            (self.delta if on_x else None, n, "delta", "state"),
        ]
        parts.append((self.delta_u, m, "delta_u", "input"))
        delta = np.concatenate(
            [as_vector(value, size, f"{name}.{key}", each, np.inf) for value, size, key, each in parts]
        )
        if (delta <= 0).any():
            raise InputError(f"{name}.delta: must be positive; give the size of error at which the cost turns linear")
        weight, centre = W.diagonal(), self.stacked("y_ref x_ref u_ref", sizes, name)
        bends = delta < 1e100
        ridges = Terms.ridge(HUBER if self.kind == "huber" else LOG_COSH, np.eye(len(W)), centre, weight * bends, delta)
        return ridges + Terms.quadratic(np.diag(weight * ~bends), centre)
