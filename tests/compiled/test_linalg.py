import numpy as np
import pytest

from controller_service.compiled import linalg
from controller_service.compiled.jit import entry, machine_code


@entry
def products(A, B, C, x, y, z):
    linalg.matmul(C, 0.5, A, B, 2.0)
    linalg.matvec(y, 0.5, A, x, 2.0)
    linalg.vecmat(z, 0.5, x, B, 2.0)
    return linalg.dot(x, x)


@entry
def row_products(C, A, B):
    linalg.dot_rows(C, A, B)


@entry
def solve(system, solutions):
    return linalg.solve_positive(system, solutions)


def run(function, *arguments):
    return machine_code(function, *arguments)(*arguments)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 7, 9), (4, 8, 16), (5, 17, 2), (6, 3, 8), (13, 2, 23)], ids=str)
def test_products_match_numpy_and_write_nothing_past_their_ends(sizes):
    (rows, inner, columns), draw = sizes, np.random.default_rng(0).normal
    A, B, x = draw(size=(rows, inner)), draw(size=(inner, columns)), draw(size=inner)
    room = draw(size=(3, rows * columns + 8))
    expected = room.copy()
    for row, product in zip(expected, (A @ B, A @ x, x @ B), strict=True):
        row[: product.size] = 0.5 * row[: product.size] + 2 * product.ravel()
    C = room[0, : rows * columns].reshape(rows, columns)
    assert run(products, A, B, C, x, room[1, :rows], room[2, :columns]) == pytest.approx(x @ x)
    np.testing.assert_allclose(room, expected, atol=1e-12)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (2, 8, 2), (3, 7, 5), (4, 16, 3), (5, 21, 4), (3, 1201, 3)], ids=str)
def test_row_products_match_numpy(sizes):
    (rows, inner, columns), draw = sizes, np.random.default_rng(0).normal
    A, B, room = draw(size=(rows, inner)), draw(size=(columns, inner)), np.zeros(rows * columns + 8)
    run(row_products, room[:-8].reshape(rows, columns), A, B)
    np.testing.assert_allclose(room, np.append(A @ B.T, np.zeros(8)), atol=1e-12)


@pytest.mark.parametrize("size", [1, 4, 5, 19])
def test_cholesky_solves_and_refuses_what_is_not_positive(size):
    draw = np.random.default_rng(size).normal
    root, sides, found = draw(size=(size, 2 * size)), draw(size=(size, 3)), np.zeros((3, size))
    assert not run(solve, np.hstack([-root @ root.T, sides]), found)
    assert not found.any()
    assert run(solve, np.hstack([np.triu(root @ root.T), sides]), found)
    np.testing.assert_allclose(found.T, np.linalg.solve(root @ root.T, sides), atol=1e-10)


def test_a_kernel_that_would_allocate_does_not_compile():
    def allocating(x):
        return (x + x).sum()

    with pytest.raises(Exception, match="NRT"):
        run(entry(allocating), np.ones(3))
