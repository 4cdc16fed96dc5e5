"""A PID holds a flexible drive whose resonance is not where the model has it, so the model's phase is wrong there.

Run `python -m benchmarks.wrong_phase`. Each cost is the true one, over that of the PID alone on the same plant.
"""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from controller_service import Controller
from controller_service.errors import InputError

STEPS, MODELLED, LAST = 16_000, 0.45, 4000  # the resonance is in radians a step
PID = {"kind": "pid", "kp": 0.3, "ki": 0.1, "kd": 0.04}


def drive(turn, strength, radius):
    pole = radius * np.exp(1j * turn)
    A = block_diag([[1, 0.0197], [0, 0.97]], [[2 * pole.real, -(abs(pole) ** 2)], [1, 0]])
    return {"A": A, "B": np.array([[0.003], [0.3], [strength * turn**2], [0]]), "C": np.array([[1.0, 0, 1, 0]])}


def cases():
    modes = (0.02, 0.985), (-0.02, 0.985), (0.1, 0.97), (-0.1, 0.997)
    loads = "between", "actual", "modelled", "coloured"
    for shift, mode, load, R in itertools.product((0.7, 0.85, 1.15, 1.3), modes, loads, (1e-2, 1e-5)):
        config = {"plant": drive(MODELLED, *mode) | {"dt": 0.02}, "base": PID, "cost": {"R": R}}
        plant, rng = drive(shift * MODELLED, *mode), np.random.default_rng(0)
        turn = MODELLED * {"between": (1 + shift) / 2, "actual": shift}.get(load, 1)
        push = (
            lfilter([0.3], [1, -0.9], rng.normal(size=STEPS)) if load == "coloured" else np.sin(turn * np.arange(STEPS))
        )
        yield f"{shift:4} {mode[0]:5} {load:9} R={R:g}", config, plant, push, 0.002 * rng.normal(size=STEPS)


def costs(controller, plant, push, noise, R):
    x, B, C, paid = np.zeros(4), plant["B"][:, 0], plant["C"][0], np.zeros(STEPS)
    for t in range(STEPS):
        y = C @ x
        u = controller.step(np.array([y + noise[t]]))[0]
        paid[t], x = y * y + R * u * u, plant["A"] @ x + B * (u + push[t])
    return paid


def is_held(config, plant):
    """Whether the PID alone holds both the model and the plant."""
    try:
        return all(Controller(config | {"plant": each | {"dt": 0.02}}) for each in (config["plant"], plant))
    except InputError:
        return False


def measure(config, *world):
    """The cost over the whole run and at its end, and how far the statistics' recent ratio is below the latter."""
    controller, R = Controller(config), config["cost"]["R"]
    ours, alone = costs(controller, *world, R), costs(Controller(config | {"learner": {"kind": "none"}}), *world, R)
    stats, end = controller.stats(), ours[-LAST:].sum() / alone[-LAST:].sum()
    claimed = stats["recent_cost"] / stats["recent_k_alone_cost"] if stats["k_alone_known"] else end
    return ours.sum() / alone.sum(), end, end - claimed


def main():
    rows = []
    for name, *case in (case for case in cases() if is_held(*case[1:3])):
        rows.append(measure(*case))
        print(name, "whole {:8.3g}  end {:8.3g}  boast {:5.2f}".format(*rows[-1]), flush=True)
    whole, end, boast = np.array(rows).T
    for name, figures in (("whole run", whole), ("end", end), ("boast", boast)):
        print(
            name, "median {:.2f}, 95th percentile {:.2f}, worst {:.2f}".format(*np.percentile(figures, [50, 95, 100]))
        )


if __name__ == "__main__":
    main()
