"""Quadratic costs."""

from typing import Any, Literal

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import CostKind, Sizes, Terms
from controller_service.control.validation import Matrix, Vector, as_matrix, as_vector
from controller_service.errors import InputError


class Quadratic(CostKind):
    """e'Qe + v'Rv + 2 e'Nv + q'x + r'u, where e = x - x_ref and v = u - u_ref. Q and R default to I.

    With outputs, Q defaults to 0, and Q_y, q_y and y_ref do for y what Q, q and x_ref do for x.
    """

    kind: Literal["quadratic"]
    Q: Matrix | None = None
    R: Matrix | None = None
    N: Matrix | None = None
    q: Vector | None = None
    r: Vector | None = None
    x_ref: Vector | None = None
    u_ref: Vector | None = None
    Q_y: Matrix | None = None
    q_y: Vector | None = None
    y_ref: Vector | None = None

    def expand(self, sizes: Sizes, name: str) -> Terms:
        (n, m, p), W = sizes, joint_weights(self, sizes, name)
        if self.N is not None:
            N = as_matrix(self.N, n, m, f"{name}.N", "a row for each state and a column for each input")
            W[p:-m, -m:], W[-m:, p:-m] = N, N.T
            if not _is_semidefinite(W):
                raise InputError(f"{name}.N: makes [Q N; N' R] indefinite, so the cost is not convex; shrink N")
        return Terms.quadratic(W, self.stacked("y_ref x_ref u_ref", sizes, name), self.stacked("q_y q r", sizes, name))


def joint_weights(cost: Any, sizes: Sizes, name: str) -> Array:
    """Q_y, Q and R along a diagonal."""
    (n, m, p), Q_y = sizes, cost.on_outputs("Q_y", sizes, name)
    W = np.zeros((p + n + m, p + n + m))
    if p:
        W[:p, :p] = weights(Q_y, p, f"{name}.Q_y", "output")
    if cost.Q is not None or not p:
        W[p:-m, p:-m] = weights(cost.Q, n, f"{name}.Q", "state of the model, or use Q_y" if p else "state")
    W[-m:, -m:] = weights(cost.R, m, f"{name}.R", "input")
    return W


def weights(value: list[Any] | None, size: int, name: str, each: str, so: str = "the cost is not convex") -> Array:
    """A symmetric positive semidefinite matrix, given whole, as its diagonal, or as one number."""
    if value is None:
        return np.eye(size)
    if not value or not isinstance(value[0], list) or sorted([len(value), len(value[0])]) == [1, size]:
        matrix = np.diag(as_vector(np.ravel(value).tolist(), size, name, each))
    else:
        matrix = as_matrix(value, size, size, name, f"a row and a column for each {each}")
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise InputError(f"{name}: is not symmetric; check its entries, or give the mean of it and its transpose")
    matrix = (matrix + matrix.T) / 2
    if not _is_semidefinite(matrix):
        raise InputError(
            f"{name}: is indefinite (least eigenvalue {np.linalg.eigvalsh(matrix)[0]:.2g}), so {so}; "
            "make it positive semidefinite, for instance by raising its diagonal"
        )
    return matrix


def _is_semidefinite(matrix: Array) -> bool:
    """To within the rounding of entries written with seven digits."""
    slack = 1e-6 * abs(matrix.diagonal()) + 1e-9 * abs(matrix).max() + 1e-300
    try:
        np.linalg.cholesky(matrix + np.diag(slack))
    except np.linalg.LinAlgError:
        return False
    return True
