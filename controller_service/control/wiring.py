"""Join a plant with outputs, or with the user's own base, into the one system that `plant.py` describes."""

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.control import kalman
from controller_service.control.base import windup_gains
from controller_service.control.config import LoopConfig
from controller_service.control.costs.set_point import nearest_gain
from controller_service.control.plant import Parts, Plant, delayed
from controller_service.control.stability import cost_to_go, is_stable, lqr, refuse_unreachable, spectral_radius
from controller_service.control.systems import System
from controller_service.control.validation import as_vector
from controller_service.errors import InputError

PENALTY = 0.02  # on the learned action, as a share of what a white one costs: an integrator would hide a slow one
_FEW_INPUTS = 12  # each costs an eigendecomposition before a refusal


def with_readings(config: LoopConfig, A: Array, B: Array) -> tuple[Array, Array]:
    """A and B for the reading, followed by the model's state if that is not the same."""
    if not config.plant.n_outputs:
        return A, B
    C, D = config.plant.sensors()
    return np.pad(np.vstack([C @ A, A]), ((0, 0), (len(C), 0))), np.vstack([C @ B + D, B])


def wire(config: LoopConfig, A: Array, B: Array, K: Array, W: Array, given: Parts) -> Parts:
    """K is the gain on the model's state, and W the quadratic model of the cost. A redesign has some parts `given`."""
    n, m = B.shape
    p, n_y = config.plant.n_outputs, config.plant.n_outputs or n
    whole = delayed(*with_readings(config, A, B), np.pad(K, ((0, 0), (p, 0))), config.plant.input_delay)
    parts = dict(zip("ABK", whole, strict=True)) | {"costed": np.array(float(len(W) - m))}
    if config.base is not None:
        if config.base.offset is not None and config.identifies:
            raise InputError("base.offset: does not go with learner.excitation; add the offset to plant.u_op")
        parts |= _close_base(config, A, B, parts, config.base.system(n_y, m, config.plant.dt), given)
    if config.plant.is_unknown:
        return parts | _following_blindly(parts, n_y)
    plant = Plant.of(config.plant, A, B, K, parts)
    signals = plant.signals()
    P = cost_to_go(plant.A_K, signals.T @ W @ signals)
    curvature = W[-m:, -m:] + plant.B.T @ P @ plant.B
    if p:
        parts |= _filter(config, A, plant, P, curvature)
    if config.base is not None and config.learner.kind != "none":
        parts |= _shaping(plant, W, PENALTY * curvature)
    if config.base is not None and config.base.offset is not None:
        bias = as_vector(config.base.offset, m, "base.offset", "input")
        parts |= {"bias": bias, "biased": plant.steady_response() @ bias}
    return parts | _following(Plant.of(config.plant, A, B, K, parts), W, parts)


def _close_base(config: LoopConfig, A: Array, B: Array, parts: Parts, base: System, given: Parts) -> Parts:
    size, own = len(parts["A"]), len(base.A)
    reads = np.eye(base.D.shape[1], size)
    whole_A = np.block([[parts["A"], np.zeros((size, own))], [-base.B @ reads, base.A]])
    whole_B, K = np.pad(parts["B"], ((0, own), (0, 0))), np.hstack([base.D @ reads, -base.C])
    if not (config.plant.is_unknown or is_stable(whole_A - whole_B @ K)):
        refuse_unreachable(A, B, config.plant.held_for)
        kalman.refuse_undetectable(A, config.plant.sensors()[0], config.plant.held_for)
        radius = f"the closed loop has spectral radius {spectral_radius(whole_A - whole_B @ K):.6g}"
        if config.base is not None and config.base.kind == "external":
            mend = "give the model from the reply to the readings, with the rig's own controller closed round it"
        elif is_stable(whole_A + whole_B @ K):
            mend = "it runs on the error e = reference - y, so change its sign"
        elif (reversed_input := _reversed_input(whole_A, whole_B, K)) is not None:
            mend = f"it runs on the error e = reference - y, so change the sign of its output to input {reversed_input}"
        else:
            mend = "check its gains, `time` and plant.dt, or leave it out to get one designed"
        raise InputError(f"base: does not stabilise the model ({radius}); {mend}")
    entry, gain = given.get("base_entry", base.B), given.get("reference_gain", base.D)
    closed = {"A": whole_A, "B": whole_B, "K": K, "reference_entry": np.pad(entry, ((size, 0), (0, 0)))}
    closed |= _with_doubt(closed, size, given["doubt"]) if "doubt" in given else {}
    return closed | {"reference_gain": gain} | windup_gains(base)


def _reversed_input(A: Array, B: Array, K: Array) -> int | None:
    """The input, counted from 1, whose sign alone keeps the loop from being stable."""
    tries = range(len(K) if len(K) <= _FEW_INPUTS else 0)
    return next((i + 1 for i in tries if is_stable(A - B @ K + 2 * np.outer(B[:, i], K[i]))), None)


def _with_doubt(closed: Parts, at: int, doubt: Array) -> Parts:
    """Insert, for each input, a filter of what is added to the base. The learner is charged its output's square."""
    (m, width), size = doubt.shape, len(closed["A"])
    own, lags = m * (width - 1), width - 1
    rows, A = np.insert(np.eye(size), [at] * own, 0.0, axis=0), np.zeros((size + own, size + own))
    K, B, weights = closed["K"] @ rows.T, rows @ closed["B"], np.zeros(size + own)
    for i, first in enumerate(range(at, at + own, lags)):
        A[first : first + lags, first : first + lags] = np.vstack([doubt[i, 1:], np.eye(lags - 1, lags)])
        A[first] += doubt[i, 0] * K[i]
        B[first, i], weights[first] = doubt[i, 0], 1.0
    found = {"A": A + rows @ closed["A"] @ rows.T, "B": B, "K": K, "reference_entry": rows @ closed["reference_entry"]}
    return found | {"doubt": weights, "doubt_states": np.array(float(own))}


def _filter(config: LoopConfig, A: Array, plant: Plant, P: Array, curvature: Array) -> Parts:
    C, p, states = config.plant.sensors()[0], plant.n, slice(plant.n, plant.queue)
    kalman.refuse_undetectable(A, C, config.plant.held_for)
    W, V = config.noise.matrices(len(A), p) if config.noise else (None, None)
    enters = np.pad(np.vstack([C, np.eye(len(A))]), ((0, len(plant.A) - plant.queue), (0, 0)))
    entry = plant.entry()[states] / np.sqrt(np.where(curvature.diagonal() > 0, curvature.diagonal(), np.inf))
    tries = 1 if config.base is not None or len(A) > kalman.MANY_STATES else None
    spills = [spill**2 * np.mean(entry**2) * np.eye(len(A)) for spill in kalman.SPILLS[:tries]]
    guesses, elsewhere = [], kalman.ELSEWHERE if config.base is None else kalman.RESTLESS
    for each in [entry @ entry.T + spill for spill in spills] if W is None else [W]:
        spread = cost_to_go(plant.A_K.T, enters @ each @ enters.T)[states, states]
        guesses += [kalman.guess(C, each, V, spread, share, elsewhere) for share in kalman.SHARES[:tries]]
    if W is None or V is None:
        K = plant.K[:, states]
        L = kalman.safest_gain(A, C, guesses, enters.T @ P @ enters, K.T @ curvature @ K)
    elif (L := kalman.kalman_gain(A, C, W, V)) is None:
        L = kalman.kalman_gain(A, C, guesses[0].W, V)
    if L is None:
        raise InputError("plant.C: no stable filter was found; rescale the states, or give noise.W and noise.V")
    _, sensors, spread = kalman.guess(C, guesses[0].W, None, guesses[0].spread, 1.0)
    gain, settling = kalman.first_gain(A, C, L, spread, kalman.SHARES[0] ** 2 * sensors)
    found = {"L": L, "first_gain": gain, "settling": np.array(float(settling)), "scales": np.sqrt(sensors.diagonal())}
    return found | {"filter_radius": np.array(spectral_radius(A - A @ L @ C))}


def _shaping(plant: Plant, W: Array, penalty: Array) -> Parts:
    """The LQR of the closed loop, as the learned action drives it."""
    size, m = plant.B.shape
    signals = np.hstack([plant.signals(), np.eye(len(W), m, m - len(W))])
    weight = signals.T @ W @ signals
    weight[size:, size:] += penalty
    weight[np.diag_indices(len(plant.doubt))] += plant.doubt
    gain = lqr(plant.A_K, plant.B, (weight + weight.T) / 2)
    return {"shaping": np.zeros((m, size)) if gain is None else gain, "penalty": penalty}


def _following(plant: Plant, W: Array, parts: Parts) -> Parts:
    """What a reference r does, as matrices on r - y_op. See `reference.py`."""
    from scipy.linalg import null_space

    n, (size, m), queue = plant.n, plant.B.shape, plant.queue
    if "reference_gain" in parts:  # a base's integrator hides the plant's steady states from the closed loop
        steady = null_space(np.hstack([plant.A[:queue, :queue] - np.eye(queue), plant.entry()]))
        response = np.vstack([steady[: plant.costed], steady[queue:]])
    else:
        response = plant.steady_response()
    nearest, weighted = nearest_gain(response, W, n, m)
    gain, entry = parts.get("reference_gain", nearest), parts.get("reference_entry", np.zeros((size, n)))
    centres = response @ nearest
    centres[np.flatnonzero(weighted)] = np.eye(n)[np.flatnonzero(weighted)]
    settles = np.asarray(np.linalg.solve(np.eye(size) - plant.A_K, entry + plant.B @ gain), np.float64)
    settles[queue + plant.delay * m : plant.own] = 0.0
    resting = plant.signals() @ settles + np.pad(gain, ((plant.costed, 0), (0, 0)))
    found = {"reference_gain": gain, "reference_entry": entry, "centres": centres, "resting": resting}
    return found | {"drift_gain": settles - plant.correction()}


def _following_blindly(parts: Parts, n: int) -> Parts:
    """With no model, the cost is measured from the reference and u_op."""
    centres = np.eye(n + len(parts["K"]), n)
    return {"centres": centres, "resting": centres}
