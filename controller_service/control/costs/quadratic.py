"""Quadratic costs."""

from typing import Any, Literal

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control.costs.form import CostKind, Terms
from controller_service.control.validation import Matrix, Vector, as_matrix, as_vector
from controller_service.errors import InputError


class Quadratic(CostKind):
    """e'Qe + v'Rv + 2 e'Nv + q'x + r'u, where e = x - x_ref and v = u - u_ref. Q and R default to I."""

    kind: Literal["quadratic"]
    Q: Matrix | None = None
    R: Matrix | None = None
    N: Matrix | None = None
    q: Vector | None = None
    r: Vector | None = None
    x_ref: Vector | None = None
    u_ref: Vector | None = None

    def expand(self, n: int, m: int, name: str) -> Terms:
        W = np.zeros((n + m, n + m))
        W[:n, :n], W[n:, n:] = weights(self.Q, n, f"{name}.Q", "state"), weights(self.R, m, f"{name}.R", "input")
        if self.N is not None:
            W[:n, n:] = as_matrix(self.N, n, m, f"{name}.N", "a row for each state and a column for each input")
            W[n:, :n] = W[:n, n:].T
            if not _is_semidefinite(W):
                raise InputError(f"{name}.N: makes [Q N; N' R] indefinite, so the cost is not convex; shrink N")
        centre = stacked(self.x_ref, self.u_ref, n, m, f"{name}.x_ref", f"{name}.u_ref")
        return Terms.quadratic(W, centre, stacked(self.q, self.r, n, m, f"{name}.q", f"{name}.r"))


def stacked(
    x: list[Any] | None, u: list[Any] | None, n: int, m: int, x_name: str, u_name: str, absent: float = 0.0
) -> Array:
    """A vector over the states, followed by one over the inputs."""
    if x is None and u is None:
        return np.full(n + m, absent)
    return np.concatenate([as_vector(x, n, x_name, "state", absent), as_vector(u, m, u_name, "input", absent)])


def weights(value: list[Any] | None, size: int, name: str, each: str) -> Array:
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
            f"{name}: is indefinite (least eigenvalue {np.linalg.eigvalsh(matrix)[0]:.2g}), so the cost is not convex; "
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
