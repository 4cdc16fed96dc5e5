"""Algorithm 1 as the paper writes it: sums of transfer matrices, an SVD for each block, and no recursion."""

import numpy as np
from numpy.linalg import matrix_power


class Literal:
    """`cost(t, x, u)` gives c_t's value and its gradients; `rate(t)` gives η_t."""

    def __init__(self, A, B, K, H, kappa, gamma, rate, cost):
        self.A, self.B, self.K, self.H, self.rate, self.cost = A, B, K, H, rate, cost
        self.powers = [matrix_power(A - B @ K, i) for i in range(H + 1)]
        self.radii = [2 * max(np.linalg.norm(B, 2), 1) * kappa**3 * (1 - gamma) ** i for i in range(H)]
        self.policies = [np.zeros((H, *K.shape))]
        self.noise, self.last, self.clipped = [], None, 0

    def w(self, t):
        return self.noise[t] if t >= 0 else np.zeros(len(self.A))

    def action(self, M, t):
        return sum(M[i - 1] @ self.w(t - i) for i in range(1, self.H + 1))

    def surrogate(self, t, policy_at):
        """(y_t, v_t), from the paper's Ψ."""
        H, y = self.H, 0
        for i in range(2 * H + 1):
            transfer = self.powers[i] if i <= H else 0 * self.A
            for j in range(H + 1):
                if 1 <= i - j <= H:
                    transfer = transfer + self.powers[j] @ self.B @ policy_at(t - 1 - j)[i - j - 1]
            y = y + transfer @ self.w(t - 1 - i)
        return y, -self.K @ y + self.action(policy_at(t), t)

    def F(self, t):
        return self.cost(t, *self.surrogate(t, lambda s: self.policies[max(s, 0)]))[0]

    def f(self, t, M):
        return self.cost(t, *self.surrogate(t, lambda s: M))[0]

    def gradient(self, t, M):
        _, in_x, in_u = self.cost(t, *self.surrogate(t, lambda s: M))
        pulls = [(power @ self.B).T @ (in_x - self.K.T @ in_u) for power in self.powers]
        return np.array(
            [
                np.outer(in_u, self.w(t - 1 - i))
                + sum(np.outer(pull, self.w(t - 2 - j - i)) for j, pull in enumerate(pulls))
                for i in range(self.H)
            ]
        )

    def project(self, M):
        for block, radius in zip(M, self.radii, strict=True):
            left, values, right = np.linalg.svd(block, full_matrices=False)
            self.clipped += values[0] > radius
            yield left * np.minimum(values, radius) @ right

    def step(self, x):
        if self.last is not None:
            self.noise.append(x - self.A @ self.last[0] - self.B @ self.last[1])
        t, M = len(self.noise), self.policies[-1]
        self.last = x, -self.K @ x + self.action(M, t)
        self.policies.append(np.array(list(self.project(M - self.rate(t) * self.gradient(t, M)))))
        return self.last[1]
