"""Faults of which nobody tells the loop, on plants with one measured output, under an LQG and under PIDs.

Run `python -m benchmarks.faults`. Each figure is beside the base alone, and is the median of three loads.
"""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.signal import cont2discrete, lfilter

from controller_service import Controller

STEPS, ONSET, AFTERMATH, LAST, DT = 8000, 3000, 300, 1000, 0.02
ALONE = {"learner": {"kind": "none"}}
PLANTS = {  # x' = Ax + Bu in seconds; the first state is measured
    "motor": ([[0, 1], [0, -1.5]], [0, 15]),
    "stage": ([[0, 1], [-40, -1]], [0, 40]),
    "heater": ([[-0.5, 0.5, 0], [0, -2, 2], [0, 0, -8]], [0, 0, 8]),
    "belt": ([[0, 1, 0, 0], [-200, -2, 200, 1], [0, 0, 0, 1], [400, 2, -400, -2]], [0, 10, 0, 0]),
}
BASES = {"LQG": None, "tight PID": 1.0, "loose PID": 0.3}  # the bandwidth, over that of the PID that settles fastest


class Fault:
    """`x` is the state, `y` the reading and `usual` a state of the usual size, at the k-th step of the fault."""

    def __init__(self, steps, place=None, read=None, is_driven=True):
        self.steps, self.place, self.read, self.is_driven = steps, place, read, is_driven


FAULTS = {
    "frozen": Fault(50, read=lambda k, y, last, usual: last),
    "glitches": Fault(2000, read=lambda k, y, last, usual: y if k % 400 else y + 1000 * usual[0]),
    "held": Fault(300, place=lambda k, x, usual: usual * min(k / 16, 3)),
    "put back often": Fault(2000, place=lambda k, x, usual: x if k % 25 else 20 * usual),
    "put back seldom": Fault(2000, place=lambda k, x, usual: x if k % 100 else 20 * usual),
    "drive off": Fault(100, is_driven=False),
}


def pid(A, B, bandwidth):
    n = len(A)

    def radius(logs):
        kp, ki, kd = np.exp(logs)
        closed = np.zeros((n + 2, n + 2))
        closed[:n] = np.hstack([A - (kp + kd + ki / 2) * B * np.eye(1, n), ki * B, -kd * B])
        closed[n:, 0], closed[n, n] = -1, 1
        return abs(np.linalg.eigvals(closed)).max()

    fits = [minimize(radius, [size, size - 4, size + 2], method="Nelder-Mead") for size in range(-2, 5)]
    kp, ki, kd = np.exp(min(fits, key=lambda fit: fit.fun).x) * bandwidth ** np.array([2, 3, 1])
    return {"kind": "pid", "kp": kp, "ki": ki / DT, "kd": kd * DT}


def run(controller, A, B, load, noise, fault=None, usual=None):
    states, inputs, x, reading = np.zeros((STEPS, len(A))), np.zeros(STEPS), np.zeros(len(A)), 0.0
    for t in range(STEPS):
        now = fault if fault and 0 <= t - ONSET < fault.steps else None
        x = now.place(t - ONSET, x, usual) if now and now.place else x
        reading = now.read(t - ONSET, x[0] + noise[t], reading, usual) if now and now.read else x[0] + noise[t]
        states[t], inputs[t] = x, controller.step([reading])[0]
        x = A @ x + B[:, 0] * (inputs[t] * (not now or now.is_driven) + load[t])
    return states, inputs


def measure(A, B, base, seed):
    """For each fault: the cost and the largest output while it is felt, the saving regained, and the boast."""
    rng = np.random.default_rng(seed)
    load, noise = lfilter([1], [1, -0.98], rng.normal(size=STEPS)), rng.normal(size=STEPS)
    config = {"plant": {"A": A, "B": B, "C": np.eye(1, len(A)), "dt": DT}, "cost": {"R": 0.01}} | base
    states, inputs = run(Controller(config | ALONE), A, B, load, 0 * noise)
    sizes, directions = np.linalg.eigh(np.cov(states.T))
    usual, most, noise = sizes[-1] ** 0.5 * directions[:, -1], 20 * inputs.std(), 0.01 * states[:, 0].std() * noise
    R = states[:, 0].var() / inputs.var() if base else 0.01  # under a PID, the error and the input cost the same
    config |= {"plant": config["plant"] | {"u_min": -most, "u_max": most}, "cost": {"R": R}}

    def outcome(controller, fault=None):
        states, inputs = run(controller, A, B, load, noise, fault, usual)
        return abs(states[:, 0]), states[:, 0] ** 2 + R * inputs**2

    end, calm = (outcome(Controller(each))[1][-LAST:].sum() for each in (config | ALONE, config))
    for fault in FAULTS.values():
        controller, felt = Controller(config), slice(ONSET, ONSET + fault.steps + AFTERMATH)
        (error, cost), (their_error, their_cost) = (
            outcome(each, fault) for each in (controller, Controller(config | ALONE))
        )
        stats, last = controller.stats(), cost[-LAST:].sum()
        regained = (their_cost[-LAST:].sum() - last) / (end - calm) if calm < 0.95 * end else 1.0
        boast = last / their_cost[-LAST:].sum() - stats["recent_cost"] / stats["recent_k_alone_cost"]
        yield cost[felt].sum() / their_cost[felt].sum(), error[felt].max() / their_error[felt].max(), regained, boast


def main():
    rows = []
    for (plant, (A, B)), (base, bandwidth) in itertools.product(PLANTS.items(), BASES.items()):
        A, B, *_ = cont2discrete((np.array(A, float), np.c_[B], np.eye(len(A)), 0), DT)
        given = {"base": pid(A, B, bandwidth)} if bandwidth else {}
        medians = np.median([list(measure(A, B, given, seed)) for seed in range(3)], axis=0)
        for fault, row in zip(FAULTS, medians, strict=True):
            figures = "cost {:5.2f}  peak {:5.2f}  regained {:5.2f}  boast {:5.2f}".format(*row)
            print(f"{plant:7} {base:10} {fault:16}", figures, flush=True)
        rows += list(medians)
    cost, peak, regained, boast = np.array(rows).T
    print(
        f"{len(rows)} cases: worst cost {cost.max():.2f}, median {np.median(cost):.2f}, peak {peak.max():.2f}, "
        f"regained {regained.min():.2f}, boast {boast.max():.2f}"
    )


if __name__ == "__main__":
    main()
