"""What a policy may act on: the noise buffer, and for `auto` some slow averages of older noise and a constant."""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.lanes import WIDTH, load, splat, store
from controller_service.compiled.linalg import copy, fill, flush, matvec
from controller_service.compiled.state import State, Vector


def feature_count(n: int, lags: int, poles: Array) -> int:
    return (lags + len(poles)) * n + bool(len(poles))


class Features(State):
    """`noise` is a ring of `depth` disturbances stored twice, so that from `head` on, newest first, it is one slice."""

    n: int
    lags: int
    depth: int
    head: int = 0
    noise: Vector
    poles: Vector
    slow: Vector

    @classmethod
    def empty(cls, n: int, lags: int, poles: Array, depth: int) -> "Features":
        slow = np.zeros(feature_count(n, 0, poles))
        slow[-1:] = 1.0
        return cls(n=n, lags=lags, depth=depth, noise=np.zeros(2 * depth * n), poles=poles.copy(), slow=slow)

    def forget(self) -> None:
        """Clear the slow averages, in which a wild disturbance lingers."""
        self.slow[:-1] = 0.0

    def newest_first(self) -> Array:
        return self.noise.reshape(-1, self.n)[self.head : self.head + self.depth]


@kernel
def shift(features: Features) -> None:
    """Move on a step. The newest disturbance is zero until it is recorded."""
    n, slow = features.n, features.slow
    features.head = (features.head or features.depth) - 1
    start = features.head * n
    fill(features.noise[start : start + n], 0.0)
    # A chain of all-pass sections (the Takenaka-Malmquist basis) keeps the averages uncorrelated under white noise.
    for i in range(0, n if len(slow) else 0, WIDTH):
        passing = load(features.noise, start + features.lags * n + i)
        for k in range(len(features.poles)):
            averages, pole = slow[k * n : (k + 1) * n], splat(features.poles[k])
            average, gain = load(averages, i), splat(math.sqrt(1.0 - features.poles[k] ** 2))
            store(averages, i, pole * average + gain * passing)
            passing = gain * average - pole * passing
    flush(slow)


@kernel
def record(features: Features, w: Array) -> None:
    for slot in (features.head, features.head + features.depth):
        copy(features.noise[slot * features.n : (slot + 1) * features.n], w)


@kernel
def act(features: Features, M: Array, action: Array) -> None:
    """action = Σ_i M^[i-1] w_{t-i}, plus the slow features' share."""
    width, start = features.lags * features.n, features.head * features.n
    matvec(action, 0.0, M, features.noise[start : start + width], 1.0)
    matvec(action, 1.0, M[:, width:], features.slow, 1.0)
