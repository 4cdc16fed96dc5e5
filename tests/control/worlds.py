"""Plants, disturbances and closed loops for the tests of the controller."""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

from controller_service import Controller
from controller_service.tools.runner import Plant, run_closed_loop

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
CART = {"plant": {"A": A, "B": B}}
NONE = {"learner": {"kind": "none"}}
PAPER = {"learner": {"kind": "paper", "horizon": 10_000, "memory": 10, "eta": 0.01}}


def with_plant(config=CART, **keys):
    return config | {"plant": config["plant"] | keys}


def lqr(A, B, Q=None, R=None):
    Q, R = np.eye(len(A)) if Q is None else Q, np.eye(B.shape[1]) if R is None else R
    P = solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def random_plant(seed, n, m):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    return A / abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, m))


def through(B, signal, seed=0):
    """The signal on the first input, and a little white noise on every state."""
    w = np.outer(signal, B[:, 0])
    return w + 0.05 * w.std() * np.random.default_rng(seed).normal(size=w.shape)


def waves(steps, B=B, frequencies=(0.07, 0.23)):
    return through(B, np.sin(np.outer(np.arange(steps), frequencies)).sum(axis=1))


def gusts(steps, B=B, pole=0.95, seed=1):
    return through(B, lfilter([0.3], [1, -pole], np.random.default_rng(seed).standard_t(4.5, steps)))


def drive(config, w, step=None):
    """Run the config's own model, under its own controller unless another step function is given."""
    plant = config["plant"]
    model = Plant(
        *(np.array(plant[key], float) for key in "AB"),
        *(np.array(plant.get(key, 0.0)) for key in ("x_op", "u_op")),
        plant.get("input_delay", 0),
    )
    return run_closed_loop(model, step or Controller(config).step, w)


def costs(run):
    return (run.x**2).sum(axis=1) + (run.u**2).sum(axis=1)


def over_k_alone(config, w, start=0, step=None):
    return costs(drive(config, w, step))[start:].sum() / costs(drive(config | NONE, w))[start:].sum()
