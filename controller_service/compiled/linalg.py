"""Small dense linear algebra for kernels.

BLAS would cost more to call than these sizes take, may start threads, and cannot read the overlapping rows of a Hankel
view. Vectors and matrix rows must have adjacent elements, except where a docstring says otherwise.
"""

import math

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import typed_kernel
from controller_service.compiled.lanes import WIDTH, load, load_whole, splat, store, total

# Decaying sums are cut to zero here, so that neither they nor their squares become slow denormals.
NEGLIGIBLE = 1e-140
_SHORT = 3  # such rows are quicker one number at a time


@typed_kernel("void(f8[:], f8)")
def fill(y: Array, value: float) -> None:
    for j in range(0, len(y), WIDTH):
        store(y, j, splat(value))


@typed_kernel("void(f8[:], f8[:])")
def copy(y: Array, x: Array) -> None:
    """y = x, with zeros where x is the shorter."""
    if len(y) <= _SHORT:
        for j in range(len(y)):
            y[j] = x[j] if j < len(x) else 0.0
        return
    for j in range(0, len(y), WIDTH):
        store(y, j, load(x, j))


@typed_kernel("void(f8[:], f8, f8[:], f8)")
def blend(y: Array, keep: float, x: Array, scale: float) -> None:
    """y = keep y + scale x, with zeros where x is the shorter."""
    if len(y) <= _SHORT:
        for j in range(len(y)):
            y[j] = keep * y[j] + (scale * x[j] if j < len(x) else 0.0)
        return
    whole = min(len(x), len(y)) & -WIDTH
    for j in range(0, whole, WIDTH):
        store(y, j, splat(keep) * load_whole(y, j) + splat(scale) * load_whole(x, j))
    for j in range(whole, len(y), WIDTH):
        store(y, j, splat(keep) * load(y, j) + splat(scale) * load(x, j))


@typed_kernel("void(f8[::1])")
def flush(y: Array) -> None:
    """Set negligible entries to zero."""
    for j in range(len(y)):
        y[j] = 0.0 if abs(y[j]) < NEGLIGIBLE else y[j]


@typed_kernel("f8(f8[:], f8[:])")
def dot(x: Array, y: Array) -> float:
    if len(x) <= _SHORT:
        product = 0.0
        for j in range(min(len(x), len(y))):
            product += x[j] * y[j]
        return product
    sums = splat(0.0)
    for j in range(0, len(x), WIDTH):
        sums = sums + load(x, j) * load(y, j)
    return total(sums)  # type: ignore[no-any-return]


@typed_kernel("void(f8[:], f8, f8[:, :], f8[:], f8)")
def matvec(y: Array, keep: float, A: Array, x: Array, scale: float) -> None:
    """y = keep y + scale A x, where the shorter of x and A's rows counts as padded with zeros. y may be strided."""
    last, length = len(y) - 1, min(len(x), A.shape[1])
    whole = length & -WIDTH
    if length <= _SHORT:
        for i in range(len(y)):
            product = 0.0
            for j in range(length):
                product += A[i, j] * x[j]
            y[i] = scale * product + (keep * y[i] if keep else 0.0)
        return
    for i in range(0, len(y), 4):
        a0, a1, a2, a3 = A[i], A[min(i + 1, last)], A[min(i + 2, last)], A[min(i + 3, last)]
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(0, whole, WIDTH):
            part = load_whole(x, j)
            s0, s1 = s0 + load_whole(a0, j) * part, s1 + load_whole(a1, j) * part
            s2, s3 = s2 + load_whole(a2, j) * part, s3 + load_whole(a3, j) * part
        if whole < length:
            part = load(x, whole)
            s0, s1 = s0 + load(a0, whole) * part, s1 + load(a1, whole) * part
            s2, s3 = s2 + load(a2, whole) * part, s3 + load(a3, whole) * part
        sums = (total(s0), total(s1), total(s2), total(s3))
        for row in range(min(4, len(y) - i)):
            y[i + row] = scale * sums[row] + (keep * y[i + row] if keep else 0.0)


@typed_kernel("void(f8[:], f8, f8[:], f8[:, :], f8)")
def vecmat(y: Array, keep: float, x: Array, A: Array, scale: float) -> None:
    """y = keep y + scale x'A, over the rows of A that x covers. x may be strided."""
    for j in range(0, len(y), WIDTH):
        sums = splat(0.0)
        for k in range(len(x)):
            sums = sums + splat(x[k]) * load(A[k], j)
        store(y, j, splat(scale) * sums + (splat(keep) * load(y, j) if keep else splat(0.0)))


@typed_kernel("void(f8[:, :], f8, f8[:, :], f8[:, :], f8)")
def matmul(C: Array, keep: float, A: Array, B: Array, scale: float) -> None:
    """C = keep C + scale A B. A may have any strides, so a transpose costs nothing."""
    last = len(C) - 1
    for i in range(0, len(C), 4):
        a0, a1, a2, a3 = A[i], A[min(i + 1, last)], A[min(i + 2, last)], A[min(i + 3, last)]
        for j in range(0, C.shape[1], WIDTH):
            s0 = s1 = s2 = s3 = splat(0.0)
            is_whole = j + WIDTH <= B.shape[1]
            for k in range(len(B)):
                part = load_whole(B[k], j) if is_whole else load(B[k], j)
                s0, s1 = s0 + splat(a0[k]) * part, s1 + splat(a1[k]) * part
                s2, s3 = s2 + splat(a2[k]) * part, s3 + splat(a3[k]) * part
            for row in range(i, min(i + 4, len(C))):
                store(C[row], j, splat(scale) * s0 + (splat(keep) * load(C[row], j) if keep else splat(0.0)))
                s0, s1, s2 = s1, s2, s3


@typed_kernel("f8(f8[:, :], f8[:])")
def quadratic_form(A: Array, x: Array) -> float:
    """x'Ax."""
    sums = splat(0.0)
    for j in range(0, len(x), WIDTH):
        columns = splat(0.0)
        for i in range(len(x)):
            columns = columns + splat(x[i]) * load(A[i], j)
        sums = sums + columns * load(x, j)
    return total(sums)  # type: ignore[no-any-return]


@typed_kernel("b1(f8[:, :], f8[:, :])")
def solve_positive(system: Array, solutions: Array) -> bool:
    """Solve C Z' = X by Cholesky, given `system` = [C X] (C's upper triangle), which is overwritten.

    Z goes to `solutions`. Returns False, and leaves them as they were, if C is not positive definite.
    """
    size = len(system)
    for start in range(0, size, 4):
        stop = min(start + 4, size)
        matmul(system[start:stop, start:], 1.0, system[:start, start:stop].T, system[:start, start:], -1.0)
        for i in range(start, stop):
            if not system[i, i] > 0.0:
                return False
            scale = 1.0 / math.sqrt(system[i, i])
            blend(system[i, i:], scale, system[i, i:], 0.0)
            for below in range(i + 1, stop):
                blend(system[below, below:], 1.0, system[i, below:], -system[i, below])
    for i in range(size - 1, -1, -1):
        for r in range(len(solutions)):
            known = dot(system[i, i + 1 : size], solutions[r, i + 1 :])
            solutions[r, i] = (system[i, size + r] - known) / system[i, i]
    return True
