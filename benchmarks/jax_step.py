"""Algorithm 1 as one jitted JAX function, differentiated automatically: the baseline for the exact step.

It is written to be fast: powers of A - BK are computed once, the surrogate is two contractions with no scan, the
projection decomposes only the small Gram matrices and is skipped when no block needs it, the state's buffers are
reused, and the function is compiled ahead of time and dispatched synchronously. It is float64, as ours is.
"""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)
jax.config.update("jax_platforms", "cpu")


class JaxController:
    """Takes a config with K, Q = I, R = I and a `paper` learner that gives kappa, gamma, memory and eta."""

    def __init__(self, config):
        A, B, K = (np.array(matrix) for matrix in (config["plant"]["A"], config["plant"]["B"], config["K"]))
        kappa, gamma, H, eta = (config["learner"][key] for key in ("kappa", "gamma", "memory", "eta"))
        n, m = B.shape
        self._radii = radii = 2 * max(np.linalg.norm(B, 2), 1) * kappa**3 * (1 - gamma) ** np.arange(H)
        powers = np.hstack([np.linalg.matrix_power(A - B @ K, j) for j in range(H + 1)])
        lags = np.arange(H + 2)[:, None] + np.arange(H)

        def surrogate(M, noise):  # noise[i] is w_{t-1-i}
            feedforward = jnp.einsum("imn,jin->jm", M, noise[lags])  # row j is the policy's term at t - j
            y = powers @ (noise[: H + 1] + feedforward[1:] @ B.T).ravel()
            v = feedforward[0] - K @ y
            return y @ y + v @ v

        def clip(M):
            squares, U = jnp.linalg.eigh(M @ M.mT, symmetrize_input=False)
            shrink = jnp.minimum(1, radii[:, None] / jnp.sqrt(jnp.maximum(squares, 1e-300)))
            return (U * shrink[:, None, :]) @ (U.mT @ M)

        def step(state, x):
            M, noise, predicted = state
            noise = jnp.concatenate([(x - predicted)[None], noise[:-1]])
            u = jnp.einsum("imn,in->m", M, noise[:H]) - K @ x
            M = M - eta * jax.grad(surrogate)(M, noise)
            M = jax.lax.cond(jnp.any(jnp.sum(M * M, axis=(1, 2)) > radii**2), clip, lambda M: M, M)
            return (M, noise, A @ x + B @ u), u

        self._state = (jnp.zeros((H, m, n)), jnp.zeros((2 * H + 1, n)), jnp.zeros(n))
        self._step = jax.jit(step, donate_argnums=0).lower(self._state, np.zeros(n)).compile()

    def step(self, x):
        self._state, u = self._step(self._state, x)
        return np.asarray(u)

    def projected_share(self):
        """The share of the policy's blocks that the last projection left on their bound."""
        norms = np.linalg.norm(np.asarray(self._state[0]), 2, axis=(1, 2))
        return float(np.mean(norms > self._radii * (1 - 1e-6)))
