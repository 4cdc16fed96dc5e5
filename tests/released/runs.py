"""Seeded closed loops that use only public names, so that any release can run them."""

import numpy as np

PLANT = {"A": [[0.9, 0.2], [-0.1, 1.01]], "B": [[0.1], [1.0]]}
LIMITED = PLANT | {"u_min": [-0.2], "u_max": [1.4], "du_max": [0.4], "x_op": [1, 2], "u_op": [0.5]}
TWO_INPUTS = {"A": [[0.9, 0.2, 0], [-0.1, 0.8, 0.1], [0, 0.1, 1.02]], "B": [[0, 0.3], [1, 0], [0.2, 0.5]]}
BOX = {"kind": "box", "x_max": [0.3, 0.3], "weight": 5}
CONFIGS = {
    "plain": {"plant": TWO_INPUTS},
    "limits": {"plant": LIMITED, "cost": {"kind": "sum", "terms": [{"Q": [2, 1], "x_ref": [0.2, 0]}, BOX]}},
    "delay": {"plant": PLANT | {"input_delay": 2, "dt": 0.1, "state_names": ["p", "v"]}, "memory_limit_mb": 64},
    "gaps": {"plant": PLANT | {"input_delay": 1}, "cost": {"kind": "huber", "delta": 0.5}},
    "streamed": {"plant": PLANT, "cost_mode": "streamed"},
    "fallback": {"plant": PLANT, "cost": {"R": 0.01}},
    "oracle": {"plant": PLANT, "cost_mode": "oracle"},
    "paper": {"plant": LIMITED, "learner": {"kind": "paper", "horizon": 10_000, "memory": 4, "eta": 0.01}},
    "none": {"plant": PLANT, "K": [[0.1, 0.6]], "learner": {"kind": "none"}, "budget_us": 1e6},
}
SENSED = LIMITED | {"C": [[1, 0], [0.5, 1]], "dt": 0.1, "input_delay": 1}
LATER = {  # which 0.1.0 does not know
    "outputs": {"plant": SENSED},
    "base": {"plant": SENSED, "base": {"kind": "pid", "kp": [0.1, 0.2], "ki": [0, 0.1]}},
    "tested": {"plant": SENSED, "learner": {"excitation": 0.1}},
}
CONFIGS |= LATER


def oracle(x, u):
    return x @ x + np.cosh(u).sum(), 2 * x, np.sinh(u)


def options(name):
    return {"oracle": oracle} if name == "oracle" else {}


class Rig:
    """The plant of a config, under a slow load with heavy tails. `step` is a Controller's or a Client's."""

    def __init__(self, name):
        self.name, plant = name, CONFIGS[name]["plant"]
        self.A, self.B = np.array(plant["A"], float), np.array(plant["B"], float)
        self.C = np.array(plant.get("C", np.eye(len(self.A))))
        self.x_op = np.array(plant.get("x_op", np.zeros(len(self.A))), float)
        self.u_op = np.array(plant.get("u_op", np.zeros(self.B.shape[1])), float)
        self.t, self.x, self.load, self.news = 0, self.x_op.copy(), np.zeros(len(self.A)), {}
        self.on_the_way = [self.u_op] * plant.get("input_delay", 0)
        self.random = np.random.RandomState(len(name))  # its stream is the same in every NumPy

    def run(self, step, count):
        return np.array([self._step(step) for _ in range(count)])

    def _step(self, step):
        u = taken = step(self.C @ self.x, t=self.t, **self.news)
        self.news = {}
        if self.name == "streamed" and self.t % 50 == 7:
            self.news["cost"] = {"Q": [1 + self.t % 3, 1], "R": 0.5, "x_ref": [self.t % 4 / 10, 0]}
        if self.name == "limits" and self.t % 9 == 3:
            taken = self.news["u_applied"] = 0.9 * u
        for _ in range(4 if self.name == "gaps" and self.t % 90 == 80 else 1):
            self._move(taken)
        return u

    def _move(self, u):
        self.on_the_way.append(u)
        if self.name == "fallback" and self.t == 600:  # the actuator grows stronger than K can well bear
            self.B = 1.9 * self.B
        self.load = 0.95 * self.load + 0.05 * self.random.standard_t(4.5, len(self.load))
        moved = self.A @ (self.x - self.x_op) + self.B @ (self.on_the_way.pop(0) - self.u_op)
        self.t, self.x = self.t + 1, self.x_op + moved + self.load
