"""The exact projection onto the admissible policies: block i's singular values are clipped at 2 κ_B κ³ (1 - γ)^i.

Blocks are small and many, so eight are handled at once, one in each SIMD lane. Jacobi rotations make a block's rows
orthogonal; their lengths are then its singular values.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.lanes import WIDTH, Lanes, copysign, load, minimum, splat, sqrt, store, total
from controller_service.compiled.linalg import dot, fill, flush
from controller_service.compiled.state import Integers, Matrix, State, Vector

_TINY_RADIUS = 1e-100  # such a block is set to zero, before its radius can underflow
_MAX_SWEEPS = 30


class Projection(State):
    _unsaved = ("work", "blocks", "scales", "limits")

    radii: Vector
    n: int
    # A row of `work` holds a row of each block (a column, if those are fewer), then the rotations that it has had.
    work: Matrix
    blocks: Integers
    scales: Vector
    limits: Vector

    @classmethod
    def onto(cls, radii: Array, m: int, n: int) -> "Projection":
        work = np.zeros((min(m, n), (m + n) * WIDTH))
        blocks, (scales, limits) = np.zeros(WIDTH, np.int64), np.ones((2, WIDTH))
        return cls(radii=radii[radii > _TINY_RADIUS], n=n, work=work, blocks=blocks, scales=scales, limits=limits)


@kernel
def project(projection: Projection, M: Array) -> None:
    n, radii, waiting = projection.n, projection.radii, 0
    for a in range(len(M)):
        fill(M[a, len(radii) * n :], 0.0)
    for block in range(len(radii)):
        square = 0.0
        for a in range(len(M)):
            row = M[a, block * n : (block + 1) * n]
            square += dot(row, row)
        if not square < 1e300:  # the gradient overflowed
            for a in range(len(M)):
                fill(M[a, block * n : (block + 1) * n], 0.0)
        elif square > radii[block] ** 2:  # the Frobenius norm bounds the largest singular value
            projection.blocks[waiting], projection.scales[waiting] = block, math.sqrt(square)
            waiting += 1
        if waiting == WIDTH or (waiting and block == len(radii) - 1):
            _gather(projection, M, waiting)
            _orthogonalise(projection.work, max(len(M), n) * WIDTH)
            _clip_and_scatter(projection, M, waiting)
            waiting = 0


@kernel
def _gather(projection: Projection, M: Array, count: int) -> None:
    """Copy blocks into the lanes, scaled to norm 1."""
    n, m, work = projection.n, len(M), projection.work
    for r in range(len(work)):
        fill(work[r], 0.0)
        store(work[r], (max(m, n) + r) * WIDTH, splat(1.0))
    for lane in range(count):
        block, shrink = projection.blocks[lane], 1.0 / projection.scales[lane]
        projection.limits[lane] = projection.radii[block] * shrink
        for a in range(m):
            for j in range(n):
                r, c = (a, j) if m <= n else (j, a)
                work[r, c * WIDTH + lane] = M[a, block * n + j] * shrink


@kernel
def _inner(p: Array, q: Array, length: int) -> Lanes:
    sums = splat(0.0)
    for j in range(0, length, WIDTH):
        sums = sums + load(p, j) * load(q, j)
    return sums


@kernel
def _orthogonalise(work: Array, length: int) -> None:
    one, tiny = splat(1.0), splat(1e-60)
    for _ in range(_MAX_SWEEPS):
        skew = 0.0
        for first in range(len(work) - 1):
            for second in range(first + 1, len(work)):
                p, q = work[first], work[second]
                pp = qq = pq = splat(0.0)
                for j in range(0, length, WIDTH):
                    a, b = load(p, j), load(q, j)
                    pp, qq, pq = pp + a * a, qq + b * b, pq + a * b
                # Rows shorter than rounding error point anywhere, and count as orthogonal.
                cosines = total(pq * pq / ((pp + splat(1e-30)) * (qq + splat(1e-30))))
                skew = max(skew, cosines)
                if cosines > 1e-28:
                    gap = splat(0.5) * (qq - pp)
                    tangent = pq / (gap + copysign(sqrt(gap * gap + pq * pq) + tiny, gap))
                    cosine = one / sqrt(one + tangent * tangent)
                    sine = cosine * tangent
                    for j in range(0, len(p), WIDTH):
                        a, b = load(p, j), load(q, j)
                        store(p, j, cosine * a - sine * b)
                        store(q, j, sine * a + cosine * b)
        if skew < 1e-14 or len(work) == 2:  # convergence is quadratic, so the sweep just made has finished the job
            break


@kernel
def _clip_and_scatter(projection: Projection, M: Array, count: int) -> None:
    n, m, work = projection.n, len(M), projection.work
    length, limits, scales = max(m, n) * WIDTH, load(projection.limits, 0), load(projection.scales, 0)
    for r in range(len(work)):
        row = work[r]
        factor = scales * minimum(splat(1.0), limits / sqrt(_inner(row, row, length)))
        for j in range(length, len(row), WIDTH):
            store(row, j, factor * load(row, j))
    clipped = projection.limits
    for r in range(len(work)):
        for c in range(max(m, n)):
            sums = splat(0.0)
            for k in range(len(work)):
                sums = sums + load(work[k], length + r * WIDTH) * load(work[k], c * WIDTH)
            store(clipped, 0, sums)
            flush(clipped)
            a, j = (r, c) if m <= n else (c, r)
            for lane in range(count):
                M[a, projection.blocks[lane] * n + j] = clipped[lane]
