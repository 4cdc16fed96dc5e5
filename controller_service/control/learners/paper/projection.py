"""The exact projection onto the admissible policies: block i's singular values are clipped at 2 κ_B κ³ (1 - γ)^i.

Blocks are small and many, so eight are handled at once, one in each SIMD lane. Gram-Schmidt reduces a block to a square
triangle with the same singular values, without squaring them as a Gram matrix would. Jacobi rotations then make the
triangle's columns orthogonal, which leaves each a singular vector times its value.
"""

import math
from typing import Any

import numpy as np

from controller_service.compiled.arrays import Array, aligned_zeros
from controller_service.compiled.jit import kernel
from controller_service.compiled.lanes import WIDTH, copysign, get, load, minimum, pick, put, splat, sqrt, total
from controller_service.compiled.linalg import copy, fill, matmul
from controller_service.compiled.state import Integers, Matrix, Stack, State, Vector

_TINY_RADIUS = 1e-100  # such a block is set to zero, before its radius can underflow
_MAX_SWEEPS = 30
_ORTHOGONAL = 1e-29  # a squared cosine of about rounding's size


class Projection(State):
    """The last axis of the work arrays is the lane. A block with more rows than columns is transposed."""

    _caches = "square rows columns turning angles shrink block blocks starts scales limits"

    radii: Vector
    n: int
    rows: Stack
    columns: Stack
    turning: Integers  # the first column of each pair that a round rotates
    angles: Stack
    shrink: Stack  # the matrix that clips a block
    square: Matrix  # one lane of that
    block: Matrix
    blocks: Integers
    starts: Integers
    scales: Matrix
    limits: Matrix

    @classmethod
    def onto(cls, radii: Array, m: int, n: int) -> "Projection":
        short, long = sorted((m, n))
        return cls(
            radii=radii[radii > _TINY_RADIUS],
            n=n,
            rows=aligned_zeros(short, long, WIDTH),
            columns=aligned_zeros(short, short, WIDTH),
            turning=np.zeros(short // 2, np.int64),
            angles=aligned_zeros(short // 2, 2, WIDTH),
            shrink=aligned_zeros(short, short, WIDTH),
            square=np.zeros((short, short)),
            block=np.zeros((m, n)),
            blocks=np.zeros(WIDTH, np.int64),
            starts=np.zeros(WIDTH, np.int64),
            scales=np.zeros((1, WIDTH)),
            limits=np.ones((1, WIDTH)),
        )


@kernel
def project(projection: Projection, M: Array) -> None:
    n, radii, waiting = projection.n, projection.radii, 0
    for a in range(len(M)):
        fill(M[a, len(radii) * n :], 0.0)
    if len(projection.rows) == 1:
        _clip_vectors(M, n, radii)
        return
    for i in range(len(radii)):
        block = M[:, i * n : (i + 1) * n]
        norm = _frobenius_norm(block)
        if not norm < 1e150:  # the gradient overflowed
            for a in range(len(M)):
                fill(block[a], 0.0)
        elif norm > radii[i]:  # it bounds the largest singular value
            projection.blocks[waiting], projection.limits[0, waiting] = i, radii[i] / norm
            projection.scales[0, waiting] = 1.0 / norm
            waiting += 1
        if waiting == WIDTH or (waiting and i == len(radii) - 1):
            for lane in range(waiting, WIDTH):
                projection.scales[0, lane] = 0.0
            _gather(projection, M, waiting)
            _triangulate(projection.rows, projection.columns)
            _orthogonalise(projection.columns, projection.turning, projection.angles)
            _make_shrink(projection)
            for lane in range(waiting):
                _clip(projection, M, lane)
            waiting = 0


@kernel
def _clip_vectors(M: Array, n: int, radii: Array) -> None:
    """A block of one row or column has one singular value, its length."""
    for i in range(len(radii)):
        square = 0.0
        for a in range(len(M)):
            for j in range(i * n, (i + 1) * n):
                square += M[a, j] ** 2
        if not square <= radii[i] ** 2:
            factor = radii[i] / math.sqrt(square)
            for a in range(len(M)):
                for j in range(i * n, (i + 1) * n):
                    M[a, j] = M[a, j] * factor if factor > 0.0 else 0.0  # the gradient may have overflowed


@kernel
def _frobenius_norm(block: Array) -> float:
    squares = splat(0.0)
    for j in range(0, block.shape[1], WIDTH):
        column = splat(0.0)
        for a in range(len(block)):
            part = load(block[a], j)
            column = column + part * part
        squares = squares + column
    return math.sqrt(total(squares))


@kernel
def _gather(projection: Projection, M: Array, waiting: int) -> None:
    """Lay the waiting blocks side by side, each at unit norm. Spare lanes repeat the first, times zero."""
    rows, n, starts, scales = projection.rows, projection.n, projection.starts, get(projection.scales, 0)
    for lane in range(WIDTH):
        starts[lane] = n * projection.blocks[lane if lane < waiting else 0]
    for a in range(len(M)):
        for j in range(n):
            r, c = (a, j) if len(M) <= n else (j, a)
            put(rows[r], c, scales * pick(M[a], j, starts))


@kernel
def _triangulate(rows: Array, columns: Array) -> None:
    """Factor `rows` as LQ, with orthonormal rows in Q, and keep the columns of L."""
    for k in range(len(rows)):
        p = rows[k]
        square = _inner(p, p) + splat(1e-80)
        length, inverse = sqrt(square), splat(1.0) / square
        for i in range(k):
            put(columns[k], i, splat(0.0))
        put(columns[k], k, length)
        for i in range(k + 1, len(rows)):
            q = rows[i]
            share = _inner(p, q) * inverse
            put(columns[k], i, share * length)
            for j in range(len(p)):
                put(q, j, get(q, j) - share * get(p, j))


@kernel
def _inner(p: Array, q: Array) -> Any:
    """In two sums, so that neither waits on its own last addition."""
    even, odd = splat(0.0), get(p, 0) * get(q, 0) if len(p) % 2 else splat(0.0)
    for j in range(len(p) % 2, len(p), 2):
        even, odd = even + get(p, j) * get(q, j), odd + get(p, j + 1) * get(q, j + 1)
    return even + odd


@kernel
def _orthogonalise(columns: Array, turning: Integers, angles: Array) -> None:
    """A round takes the pairs whose indices have one sum. That converges as quickly as going row by row, and as they
    share no column, each stage can be done for all of them, so that none waits on a square root.
    """
    one, tiny, size = splat(1.0), splat(1e-100), len(columns)
    for _ in range(_MAX_SWEEPS):
        skew, turned = 0.0, splat(0.0)
        for both in range(1, 2 * size - 2):
            count = 0
            for i in range(max(0, both - size + 1), (both + 1) // 2):
                p, q = columns[i], columns[both - i]
                pp = qq = pq = splat(0.0)
                for j in range(size):
                    a, b = get(p, j), get(q, j)
                    pp, qq, pq = pp + a * a, qq + b * b, pq + a * b
                # Columns shorter than rounding error point anywhere, and count as orthogonal.
                squared_cosines = total(pq * pq / ((pp + splat(1e-36)) * (qq + splat(1e-36))))
                put(angles[count], 0, splat(0.5) * (qq - pp))
                put(angles[count], 1, pq)
                turning[count] = i
                skew += squared_cosines
                count += squared_cosines > _ORTHOGONAL
            for k in range(count):
                gap, pq = get(angles[k], 0), get(angles[k], 1)
                side = gap + copysign(sqrt(gap * gap + pq * pq) + tiny, gap)
                scale = copysign(one / sqrt(side * side + pq * pq), gap)
                put(angles[k], 0, side * scale)
                put(angles[k], 1, pq * scale)
            for k in range(count):
                p, q = columns[turning[k]], columns[both - turning[k]]
                cosine, sine = get(angles[k], 0), get(angles[k], 1)
                turned = turned + sine * sine
                for j in range(size):
                    a, b = get(p, j), get(q, j)
                    put(p, j, cosine * a - sine * b)
                    put(q, j, sine * a + cosine * b)
        # A sweep leaves about the skew that it found times the angles that it turned, which close values make large.
        if (skew < 1e-14 and skew * total(turned) < 1e-24) or size == 2:
            break


@kernel
def _make_shrink(projection: Projection) -> None:
    """Σ min(1, radius / σ) uu', over the singular values σ and their vectors u. Those of rounding's size fade out."""
    shrink, scaled, size = projection.shrink, projection.rows, len(projection.shrink)
    for k in range(size):
        column = projection.columns[k]
        square = _inner(column, column) + splat(1e-100)
        kept = minimum(splat(1.0), get(projection.limits, 0) / sqrt(square)) / (square + splat(1e-64) / square)
        factor = sqrt(kept)
        for i in range(size):
            put(scaled[i], k, factor * get(column, i))
    for i in range(size):
        for j in range(i + 1):
            entry = _inner(scaled[i, :size], scaled[j, :size])
            put(shrink[i], j, entry)
            put(shrink[j], i, entry)


@kernel
def _clip(projection: Projection, M: Array, lane: int) -> None:
    i, n, old, shrink = projection.blocks[lane], projection.n, projection.block, projection.shrink[:, :, lane]
    block = M[:, i * n : (i + 1) * n]
    for a in range(len(M)):
        copy(old[a], block[a])
    if len(M) <= n:
        matmul(block, 0.0, shrink, old, 1.0)
    else:
        for r in range(n):
            for c in range(n):
                projection.square[r, c] = shrink[r, c]
        matmul(block, 0.0, old, projection.square, 1.0)
