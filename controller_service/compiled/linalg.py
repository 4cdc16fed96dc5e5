"""Small dense linear algebra for kernels.

BLAS would cost more to call than these sizes take, may start threads, and cannot read the overlapping rows of a Hankel
view. Vectors and matrix rows must have adjacent elements, except where a docstring says otherwise.
"""

import math

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel, typed_kernel
from controller_service.compiled.lanes import WIDTH, load, load_whole, splat, store, store_whole, total, totals

# Decaying sums are cut to zero here, so that neither they nor their squares become slow denormals.
NEGLIGIBLE = 1e-140
_STRIP = 576  # columns of a Hankel view, and of two other rows, that stay in the fastest cache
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
    whole = min(len(x), len(y)) & -WIDTH
    for j in range(0, whole, WIDTH):
        store_whole(y, j, load_whole(x, j))
    for j in range(whole, len(y), WIDTH):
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
        store_whole(y, j, splat(keep) * load_whole(y, j) + splat(scale) * load_whole(x, j))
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
    sums, whole = splat(0.0), min(len(x), len(y)) & -WIDTH
    for j in range(0, whole, WIDTH):
        sums = sums + load_whole(x, j) * load_whole(y, j)
    if whole < len(x):
        sums = sums + load(x, whole) * load(y, whole)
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
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a0, a1, a2, a3 = A[i], A[i1], A[i2], A[i3]
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(0, whole, WIDTH):
            part = load_whole(x, j)
            s0, s1 = s0 + load_whole(a0, j) * part, s1 + load_whole(a1, j) * part
            s2, s3 = s2 + load_whole(a2, j) * part, s3 + load_whole(a3, j) * part
        if whole < length:
            part = load(x, whole)
            s0, s1 = s0 + load(a0, whole) * part, s1 + load(a1, whole) * part
            s2, s3 = s2 + load(a2, whole) * part, s3 + load(a3, whole) * part
        t0, t1, t2, t3 = totals(s0, s1, s2, s3)
        y0, y1, y2, y3 = (keep * y[i], keep * y[i1], keep * y[i2], keep * y[i3]) if keep else (0.0, 0.0, 0.0, 0.0)
        y[i], y[i1], y[i2], y[i3] = y0 + scale * t0, y1 + scale * t1, y2 + scale * t2, y3 + scale * t3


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
    last, whole = len(C) - 1, min(C.shape[1], B.shape[1]) & -WIDTH
    kept, scaled = splat(keep), splat(scale)
    for i in range(0, len(C), 4):
        # Rows past the last repeat it, and so store the same numbers again.
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a0, a1, a2, a3, c0, c1, c2, c3 = A[i], A[i1], A[i2], A[i3], C[i], C[i1], C[i2], C[i3]
        for j in range(0, whole, WIDTH):
            s0 = s1 = s2 = s3 = splat(0.0)
            if i2 == i1:
                if len(B) % 2:
                    part = load_whole(B[0], j)
                    s0, s1 = splat(a0[0]) * part, splat(a1[0]) * part
                for k in range(len(B) % 2, len(B), 2):  # still four sums, since each waits on its own last addition
                    part, following = load_whole(B[k], j), load_whole(B[k + 1], j)
                    s0, s1 = s0 + splat(a0[k]) * part, s1 + splat(a1[k]) * part
                    s2, s3 = s2 + splat(a0[k + 1]) * following, s3 + splat(a1[k + 1]) * following
                s0, s1 = s0 + s2, s1 + s3
                s2 = s3 = s1
            else:
                for k in range(len(B)):
                    part = load_whole(B[k], j)
                    s0, s1 = s0 + splat(a0[k]) * part, s1 + splat(a1[k]) * part
                    s2, s3 = s2 + splat(a2[k]) * part, s3 + splat(a3[k]) * part
            s0, s1, s2, s3 = scaled * s0, scaled * s1, scaled * s2, scaled * s3
            if keep:
                s0, s1 = s0 + kept * load_whole(c0, j), s1 + kept * load_whole(c1, j)
                s2, s3 = s2 + kept * load_whole(c2, j), s3 + kept * load_whole(c3, j)
            store_whole(c0, j, s0)
            store_whole(c1, j, s1)
            store_whole(c2, j, s2)
            store_whole(c3, j, s3)
        for j in range(whole, C.shape[1], WIDTH):
            s0 = s1 = s2 = s3 = splat(0.0)
            for k in range(len(B)):
                part = load(B[k], j)
                s0, s1 = s0 + splat(a0[k]) * part, s1 + splat(a1[k]) * part
                s2, s3 = s2 + splat(a2[k]) * part, s3 + splat(a3[k]) * part
            for row in range(i, min(i + 4, len(C))):
                store(C[row], j, scaled * s0 + (kept * load(C[row], j) if keep else splat(0.0)))
                s0, s1, s2 = s1, s2, s3


@typed_kernel("void(f8[:, :], f8[:, :], f8[:, :])")
def dot_rows(C: Array, A: Array, B: Array) -> None:
    """C = AB'. Two rows of A meet two of B at a time, which takes fewer loads than a `matvec` for each row of B."""
    for first in range(0, max(B.shape[1], 1), _STRIP):
        _add_dot_rows(C, first > 0, A[:, first : first + _STRIP], B[:, first : first + _STRIP])


@typed_kernel("void(f8[:, :], b1, f8[:, :], f8[:, :])")
def _add_dot_rows(C: Array, keep: bool, A: Array, B: Array) -> None:
    whole = B.shape[1] & -WIDTH
    for j in range(0, len(B), 2):
        j1 = min(j + 1, len(B) - 1)
        for i in range(0, len(C), 2):
            i1 = min(i + 1, len(C) - 1)
            a0, a1, b0, b1 = A[i], A[i1], B[j], B[j1]
            p0, p1, q0, q1 = load(a0, whole), load(a1, whole), load(b0, whole), load(b1, whole)
            s00, s01, s10, s11 = p0 * q0, p0 * q1, p1 * q0, p1 * q1
            for k in range(0, whole, WIDTH):
                p0, p1, q0, q1 = load_whole(a0, k), load_whole(a1, k), load_whole(b0, k), load_whole(b1, k)
                s00, s01, s10, s11 = s00 + p0 * q0, s01 + p0 * q1, s10 + p1 * q0, s11 + p1 * q1
            t00, t01, t10, t11 = totals(s00, s01, s10, s11)
            if keep:
                t00, t01, t10, t11 = t00 + C[i, j], t01 + C[i, j1], t10 + C[i1, j], t11 + C[i1, j1]
            C[i, j], C[i, j1], C[i1, j], C[i1, j1] = t00, t01, t10, t11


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


@kernel
def mirror(live: Array, backup: Array, back: int) -> None:
    """Copy to the backup, or `back` from it."""
    if back:
        copy(live, backup)
    else:
        copy(backup, live)
