"""Costs that are quadratic for small errors and linear for large ones."""

from typing import Literal

import numpy as np

from controller_service.control.costs.form import HUBER, LOG_COSH, CostKind, Terms
from controller_service.control.costs.quadratic import stacked, weights
from controller_service.control.validation import Bounds, Matrix, Vector
from controller_service.errors import InputError


class Robust(CostKind):
    """Σ Q_ii ρ(x_i - x_ref_i) + Σ R_ii ρ(u_i - u_ref_i), where ρ(e) is e² near zero and turns linear about `delta`
    for states and `delta_u` for inputs. Without a delta, an entry stays quadratic.
    """

    kind: Literal["huber", "log_cosh"]
    Q: Matrix | None = None
    R: Matrix | None = None
    delta: Bounds = [1.0]  # noqa: RUF012 (pydantic copies defaults)
    delta_u: Bounds | None = None
    x_ref: Vector | None = None
    u_ref: Vector | None = None

    def expand(self, n: int, m: int, name: str) -> Terms:
        Q, R = weights(self.Q, n, f"{name}.Q", "state"), weights(self.R, m, f"{name}.R", "input")
        for key, matrix in (("Q", Q), ("R", R)):
            if (matrix != np.diag(matrix.diagonal())).any():
                raise InputError(f"{name}.{key}: must be diagonal in a {self.kind} cost; give one weight an entry")
        weight = np.concatenate([Q.diagonal(), R.diagonal()])
        delta = stacked(self.delta, self.delta_u, n, m, f"{name}.delta", f"{name}.delta_u", np.inf)
        if (delta <= 0).any():
            raise InputError(f"{name}.delta: must be positive; give the size of error at which the cost turns linear")
        centre = stacked(self.x_ref, self.u_ref, n, m, f"{name}.x_ref", f"{name}.u_ref")
        bends = delta < 1e100
        ridges = Terms.ridge(HUBER if self.kind == "huber" else LOG_COSH, np.eye(n + m), centre, weight * bends, delta)
        return ridges + Terms.quadratic(np.diag(weight * ~bends), centre)
