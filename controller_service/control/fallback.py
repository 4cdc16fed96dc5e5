"""The base, in the form in which a client runs it when a reply is late. All of it is in absolute terms."""

from typing import Any

import numpy as np

from controller_service.control.step import Step


def fallback_law(step: Step) -> dict[str, Any]:
    """K alone as u = offset - gain x; the offset for any reference; the limits; and a base that has a state."""
    plant, n, m = step.plant, step.plant.n, len(step.u)
    law: dict[str, Any] = {"u_min": plant.u_min, "u_max": plant.u_max, "du_max": plant.du_max}
    if not plant.is_plain:  # a client that knows only static gains rests at u_op
        none = np.zeros((m, n))
        static = {"gain": none, "offset": plant.u_op, "reference_gain": none, "reference_offset": plant.u_op}
        return static | law | {"base": _dynamic_law(step)}
    # Inputs on their way are taken to equal the one being chosen.
    own, centres = np.eye(m) + plant.K[:, n:].reshape(m, -1, m).sum(axis=1), step.reference.centres()
    gain, offset = (np.linalg.lstsq(own, side, rcond=None)[0] for side in (plant.K[:, :n], step.offset))
    at_rest, reference_gain = plant.u_op + gain @ plant.x_op, centres[n:] + gain @ centres[:n]
    law = {"gain": gain, "offset": at_rest + offset} | law | {"reference_gain": reference_gain}
    return law | {"reference_offset": at_rest - reference_gain @ plant.x_op}


def _dynamic_law(step: Step) -> dict[str, Any]:
    """With e = y - y_op and r = reference - y_op, or 0 before there is one:

    wanted = u_op + offset + Cs + De + D_r r, where `offset` counts only before there is a reference
    s' = As + Be + B_r r + B_u (u - u_op) + T (u - wanted)

    u is the input applied. T is `tracking` if that came from elsewhere, and `windup` if it is `wanted`, limited.
    """
    plant, n, m = step.plant, step.plant.n, len(step.u)
    size, is_users = len(plant.A), not plant.K[:, n : plant.own].any()
    kept = np.arange(plant.own if is_users else 0, size)
    # The filter's state is the prediction. The reading replaces its first part, and corrects the rest.
    E = plant.correction()
    keep = np.eye(size) - np.pad(E, ((0, 0), (0, size - n)))
    none, bias = np.zeros((len(kept), m)), step.reference.bias if len(step.reference.bias) else 0.0
    return {
        "A": (plant.A @ keep)[np.ix_(kept, kept)],
        "B": (plant.A @ E)[kept],
        "B_r": np.pad(step.reference.entry, ((len(kept) - len(step.reference.entry), 0), (0, 0))),
        "B_u": plant.B[kept],
        "C": -(plant.K @ keep)[:, kept],
        "D": -plant.K @ E,
        "D_r": step.reference.gain,
        "tracking": step.windup.tracking if len(step.windup.tracking) else none,
        "windup": step.windup.windup if len(step.windup.windup) else none,
        "offset": (step.offset - bias) * (not step.reference.given),
        "y_op": plant.x_op,
        "u_op": plant.u_op + bias,  # which, unlike the offset, still counts under a reference
        "state": step.estimator.predicted[kept] * (not step.estimator.restarting),
    }
