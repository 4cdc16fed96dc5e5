"""The plant and its base controller as kernels see them: one discrete system under state feedback, in deviations.

Its state has up to five parts, and every base is a gain K on them.

    the reading          x, or the outputs y; only this part is measured
    the model's state    if outputs are measured
    delayed inputs       those still on their way, oldest first
    the doubt            if the model was fitted: a filter of the learned action, as large as the model's error
    the base's state     if the base is the user's own

What a reading holds beyond its prediction is w: the disturbance, or with outputs the innovation. It moves the model's
state by L w.
"""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import flush, matvec
from controller_service.compiled.state import Matrix, State, Vector
from controller_service.control.plant_config import PlantConfig

Parts = dict[str, Array]  # what `wiring` works out for a loop with outputs or a base


class Plant(State):
    _caches = "is_plain costed queue delay own L shaping penalty doubt drift_gain"

    is_plain: int  # whether it measures its state, under a static gain
    n: int  # where the parts end: the reading, what the cost weighs, the model's state and the delayed inputs
    costed: int
    queue: int
    own: int
    delay: int
    A: Matrix
    B: Matrix
    K: Matrix
    A_K: Matrix
    L: Matrix
    # For a user's base: see `filters/shaping.py`. For a reference: how its drift moves the state, beyond a w as large.
    shaping: Matrix
    penalty: Matrix
    doubt: Vector  # the learner's weight on each state, beyond the cost
    drift_gain: Matrix
    x_op: Vector  # of the reading
    u_op: Vector
    u_min: Vector
    u_max: Vector
    du_max: Vector

    @classmethod
    def of(cls, config: PlantConfig, A: Array, B: Array, K: Array, parts: Parts | None = None) -> "Plant":
        """From the discrete A and B, unless the `parts` have the whole system."""
        n, m, x_op, parts = len(A), B.shape[1], config.reading_at_rest(), parts or {}
        A, B, K = (parts[name] for name in "ABK") if parts else delayed(A, B, K, config.input_delay)
        queue, (u_min, u_max, du_max), none = config.n_outputs + n, config.limits(), np.zeros((0, 0))
        return cls(
            is_plain=int(not parts),
            n=len(x_op),
            costed=int(parts.get("costed", n)),
            queue=queue,
            own=queue + config.input_delay * m + int(parts.get("doubt_states", 0)),
            delay=config.input_delay,
            A=A.copy(),
            B=B.copy(),
            K=K.copy(),
            A_K=A - B @ K,
            L=parts.get("L", none).copy(),
            shaping=parts.get("shaping", none).copy(),
            penalty=parts.get("penalty", none).copy(),
            doubt=parts.get("doubt", np.zeros(0)).copy(),
            drift_gain=parts.get("drift_gain", none).copy(),
            x_op=x_op,
            u_op=config.operating_point()[1],
            u_min=u_min,
            u_max=u_max,
            du_max=du_max,
        )

    def shaped(self) -> "Plant":
        """As the policy's own output finds it: with the shaping gain beside K."""
        if not len(self.shaping):
            return self
        fields = {name: getattr(self, name) for name in Plant.__annotations__ if not name.startswith("_")}
        fields.update(K=self.K + self.shaping, A_K=self.A_K - self.B @ self.shaping)
        return Plant(**fields)

    def entry(self) -> Array:
        """B before any delay, for the reading and the model's state."""
        return self.A[: self.queue, self.queue : self.queue + len(self.K)] if self.delay else self.B[: self.queue]

    def correction(self) -> Array:
        """The matrix from w to the state."""
        matrix = np.eye(len(self.A), self.n)
        matrix[self.n : self.n + len(self.L)] = self.L if len(self.L) else 0.0
        return matrix

    def echoes(self, steps: int) -> Array:
        """At [k], what an input that the model does not know of makes of w, k + 1 steps after it arrives."""
        A, E = self.A[: self.queue, : self.queue], self.correction()[: self.queue]
        error, found = self.entry(), np.empty((steps, self.n, len(self.K)))
        for k in range(steps):
            found[k], error = error[: self.n], A @ (error - E @ error[: self.n])
        return found

    def signals(self) -> Array:
        """The matrix from the state to what the cost weighs, (x, u), under K alone."""
        return np.vstack([np.eye(self.costed, len(self.A)), -self.K])

    def steady_response(self) -> Array:
        """The matrix from a constant added to K's input to the (x, u) where the undisturbed loop settles."""
        response = self.signals() @ np.linalg.solve(np.eye(len(self.A)) - self.A_K, self.B)
        response[self.costed :] += np.eye(len(self.K))
        return response

    def impulse_response(self, steps: int) -> Array:
        """A_K^k B at [:, k, :], for k below `steps`."""
        response = np.empty((len(self.A), steps, len(self.K)))
        response[:, 0] = self.B
        for k in range(1, steps):
            response[:, k] = self.A_K @ response[:, k - 1]
        return response


def delayed(A: Array, B: Array, K: Array, delay: int) -> tuple[Array, Array, Array]:
    """With the delayed inputs in the state. K then acts on the state predicted for when its input will arrive."""
    n, m = B.shape
    size = n + delay * m
    moves = np.zeros((size, size + m))
    moves[:n, : n + m], moves[n:, n + m :] = np.hstack([A, B]), np.eye(size - n)
    A, B, K = moves[:, :size], moves[:, size:], np.pad(K, ((0, 0), (0, size - n)))
    for _ in range(delay):
        K = K @ A
    return A, B, K


@kernel
def propagate(following: Array, A: Array, x: Array, B: Array, u: Array) -> None:
    """following = Ax + Bu."""
    matvec(following, 0.0, A, x, 1.0)
    matvec(following, 1.0, B, u, 1.0)
    flush(following)
