"""Compare the learners with LQR and with a tuned disturbance observer: `python -m benchmarks.learners`.

Every figure is a total cost over LQR's on the same disturbances, so it does not depend on the machine.
"""

import argparse
import itertools

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.rollout import roll_out
from controller_service.tools.disturbances import generate
from controller_service.tools.regret.best_policy import best_policy
from controller_service.tools.regret.problem import Problem

PAPER_MEMORY = 32
RATES = 10.0 ** np.arange(-7, 0.1, 0.5)


def masses(count):
    """A chain of lightly damped springs, pushed at its first mass."""
    springs = 40 * (2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))
    A = np.block([[0 * springs, np.eye(count)], [-springs, -0.001 * springs]])
    plant = {"A": A.tolist(), "B": np.eye(2 * count)[count].tolist(), "time": "continuous", "dt": 0.02}
    return {"plant": plant, "cost": {"Q": [40.0] * count + [1.0] * count, "R": 0.1}}


PLANTS = {
    "cart": {"plant": {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1]}},
    "pendulum": {"plant": {"A": [[0, 1], [20, 0]], "B": [0, 10], "time": "continuous", "dt": 0.02}},
    "three masses": masses(3),
}


def disturbances(B, steps):
    """White noise on every state; then three signals through B, each with 5% of white noise."""
    rng, t = np.random.default_rng(1), np.arange(steps)
    white = generate("student-t", steps, len(B), correlation=0, seed=0)
    yield "white", white * abs(B).max()
    signals = {
        "gusts": generate("student-t", steps, 1, correlation=0.95, seed=1)[:, 0],
        "two tones": np.sin(0.07 * t) + np.sin(0.23 * t),
        "load steps": rng.normal(size=steps // 500 + 1)[t // 500],
    }
    for name, signal in signals.items():
        w = np.outer(signal, B)
        yield name, w + 0.05 * w.std() * white


def learner_cost(config, problem, **learner):
    x, u = roll_out(design(parse_config(config | {"learner": learner})), problem.w)
    return problem.cost.values(x, u).sum() if len(x) == len(problem.w) else np.inf


def tuned_observer_cost(problem):
    """LQR less a share of the low-passed input disturbance, with the best share and bandwidth in hindsight."""
    as_input, costs = problem.w @ np.linalg.pinv(problem.B).T, []
    for rate, share in itertools.product(np.geomspace(1e-3, 1, 13), np.linspace(0, 1.5, 31)):
        costs.append(problem.run(problem.K, -share * lfilter([0, rate], [1, rate - 1], as_input, axis=0))[0])
    return min(costs)


def compare(config, w):
    problem = Problem.of(design(parse_config(config)), w)
    paper = {"kind": "paper", "horizon": len(w)}
    costs = [
        learner_cost(config, problem, kind="auto"),
        tuned_observer_cost(problem),
        learner_cost(config, problem, **paper),
        min(learner_cost(config, problem, **paper, memory=PAPER_MEMORY, eta=float(eta)) for eta in RATES),
        best_policy(problem, 8, None).cost,
    ]
    return np.array(costs) / problem.run(problem.K)[0]


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learners", description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000)
    steps = parser.parse_args(argv).steps
    print("| plant | disturbance | `auto` | tuned observer | `paper` | `paper`, tuned | best fixed policy |")
    print("|---" * 7 + "|")
    with threadpool_limits(1):
        for plant, config in PLANTS.items():
            for name, w in disturbances(design(parse_config(config)).B, steps):
                print(
                    "|", " | ".join([plant, name, *(f"{ratio:.3f}" for ratio in compare(config, w))]), "|", flush=True
                )


if __name__ == "__main__":
    main()
