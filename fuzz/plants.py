"""Small loops that between them make every kind of journal record, and a plant to drive them with."""

import numpy as np

PLANT = {"A": [[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.1, 1.02]], "B": [[0.0, 0.3], [1.0, 0.0], [0.2, 0.5]]}
PAPER = {"kind": "paper", "horizon": 10_000, "memory": 4, "eta": 0.01}
CONFIGS = {
    "auto": {"plant": PLANT},
    "streamed": {"plant": PLANT, "cost_mode": "streamed", "learner": PAPER},
    "limited": {
        "plant": PLANT | {"input_delay": 2, "u_min": [-4, -4], "u_max": [5, 5], "x_op": [1, 2, 3], "u_op": [1, 0]}
    },
}
# Too heavy for its budget, so that it learns beside its replies and they depend on timing.
BUDGETED = {"plant": PLANT, "budget_us": 50, "learner": PAPER | {"memory": 1500, "eta": 1e-4}}


def streamed_cost(t):
    return {"kind": "quadratic", "Q": np.diag([1.0 + t % 3, 1.0, 2.0]).tolist(), "R": [[1.0, 0.0], [0.0, 0.5]]}


class Rig:
    """The plant of a config under seeded, correlated noise. Its actuator takes 90% of every seventh command."""

    def __init__(self, config, seed=0):
        plant = config["plant"]
        self.A, self.B = np.array(plant["A"]), np.array(plant["B"])
        n_x, n_u = self.B.shape
        self.x_op, self.u_op = np.array(plant.get("x_op", [0.0] * n_x)), np.array(plant.get("u_op", [0.0] * n_u))
        self.t, self.x, self.w = 0, self.x_op + 0.0, np.zeros(n_x)
        self.news = {}  # what the next step says of the last one: its `cost` and `u_applied`
        self._queue = [self.u_op] * plant.get("input_delay", 0)
        self._streams = config.get("cost_mode") == "streamed"
        self._random = np.random.default_rng(seed)

    def apply(self, u):
        self.news = {"cost": streamed_cost(self.t)} if self._streams and self.t % 2 else {}
        if self.t % 7 == 3:
            u = self.news["u_applied"] = (0.9 * np.asarray(u)).tolist()
        self._queue.append(np.array(u))
        self.w = 0.9 * self.w + 0.05 * self._random.standard_t(5, len(self.w))
        self.x = self.x_op + self.A @ (self.x - self.x_op) + self.B @ (self._queue.pop(0) - self.u_op) + self.w
        self.t += 1
