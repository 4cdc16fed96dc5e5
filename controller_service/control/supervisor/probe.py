"""A test of whether one input has its effect: add a small signal of random sign, and look for it in the measurement.

z = u + B⁺w is the input that the plant seems to have felt. If the plant is held, or the drive is off, z does not depend
on the signs. No disturbance can fake such a dependence, since the signs are ours. They come from a seeded generator, so
a replay is exact. The effect may come a few steps late, as through an actuator that the model leaves out.

An input takes some steps to show in the outputs. Each sign is then held for that long, and a filter matched to the
innovation's response takes the place of B⁺.
"""

import math

import numpy as np

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, copy, dot, fill, matvec
from controller_service.compiled.state import Matrix, Stack, State, Vector
from controller_service.control.plant import Plant, propagate

UNSURE, WORKS, DEAD = range(3)

_LAGS = 5  # at which the effect is looked for
_KEEP = 1.0 - 1.0 / 64  # of the evidence, a step: enough to see through a lag, and soon forgotten after a fault
_OVER_NOISE, _NOISE_RATE, _LEAST_SHARE = 2.5, 0.25, 0.05  # the signal is sized to the noise, within a ceiling
_LEAST_GAIN, _DEAD_GAIN = 0.08, 0.35  # of the modelled effect: less is none, and more cannot be called none
_LATE_CAUTION = 0.8  # standard errors more for a late effect, since there are several lags to find one at
_LEAST_SAMPLES = 4.5
_LONGEST_HOLD, _AUDIBLE = 16, 0.1  # a sign is held until its echo is this share of the outputs' usual size


class Probe(State):
    _caches = "plant inverse taps delay hold following change"

    plant: Plant
    inverse: Matrix  # B⁺, with each row scaled to find its own input whole
    taps: Stack  # its share at each step of a hold
    delay: int  # in holds
    hold: int
    phase: int = 0  # steps since the sign was drawn, and how many were heard
    gathered: int = 0
    gathered_residual: float = 0.0
    gathered_input: float = 0.0
    unfelt: Vector  # the filter's prediction, had the outputs stayed at rest
    origin: Vector  # of its input, which is the one that the trial began with: a step up to that would drown the signs
    has_origin: int = 0
    change: Vector
    following: Vector
    seed: int = 1
    input: int = 0
    sent: Vector  # the latest signals, newest first
    heard: int = 0  # whether the last step's residual was
    residual: float = 0.0  # B⁺w, and z, at that step
    felt: float = 0.0
    residual_noise: float = 0.0  # their mean changes a step
    felt_noise: float = 0.0
    # For each lag, and then for the model's own prediction: Σ gain, Σ gain² and Σ 1, where gain = response / signal.
    sums: Matrix

    @classmethod
    def of(cls, plant: Plant, P: Array, numbers: dict[str, Array]) -> "Probe":
        n, m = plant.n, len(plant.K)
        if len(plant.L) and len(P):
            hold, response = _held_response(plant, numbers["scales"], numbers["curvature"])
            B, weighted = response.reshape(-1, m), (response / numbers["scales"][:, None] ** 2).reshape(-1, m).T
        else:
            hold, B = 1, plant.entry()[:n]
            weighted = B.T @ P[:n, :n] if len(P) else np.zeros((m, n))
        scale = np.sqrt(abs((weighted * B.T).sum(axis=1)))[:, None] + 1e-150
        inverse = np.linalg.pinv(weighted @ B / scale / scale.T, 1e-10, hermitian=True) @ (weighted / scale) / scale
        if len(plant.L):  # telling the inputs apart would cost more in noise, and the signs do that anyway
            inverse = weighted / scale**2
        own = (inverse * B.T).sum(axis=1, keepdims=True)
        taps = (inverse / np.where(own > 1e-6, own, np.inf)).reshape(m, hold, n)
        delay, (unfelt, following) = plant.delay // hold, np.zeros((2, len(plant.A) * (not plant.is_plain)))
        return cls(
            plant=plant,
            inverse=taps.sum(axis=1),
            taps=taps,
            delay=delay,
            hold=hold,
            unfelt=unfelt,
            following=following,
            origin=np.zeros(m),
            change=np.zeros(m),
            sent=np.zeros(delay + _LAGS),
            sums=np.zeros((_LAGS + 1, 3)),
        )


def _held_response(plant: Plant, scales: Array, curvature: Array) -> tuple[int, Array]:
    """The length of a hold, and the innovation at each of its steps if a unit signal and its feedback are lost."""
    (size, m), E, response = plant.B.shape, plant.correction(), []
    state, shaped = np.zeros((2, size, m))
    for _ in range(plant.delay + _LONGEST_HOLD):
        added = np.eye(m) - (plant.shaping @ shaped if len(plant.shaping) else 0.0)
        state, shaped = plant.A_K @ state + plant.B @ added, plant.A_K @ shaped + plant.B @ added
        response.append(state[: plant.n])
        state = state - E @ state[: plant.n]
    echo = np.array(response[plant.delay :]) / scales[:, None]
    energy = np.cumsum((echo**2).sum(axis=1) / curvature.diagonal(), axis=0).min(axis=1)
    needed = 1 + int(np.argmax(energy >= min(_AUDIBLE**2, 0.25 * energy[-1])))
    hold = next(hold for hold in range(needed, needed + plant.delay + 1) if hold - plant.delay % hold >= needed)
    return hold, np.array(response[plant.delay - plant.delay % hold :][:hold])


@kernel
def begin(probe: Probe, input: int) -> None:
    probe.input, probe.heard, probe.residual_noise, probe.felt_noise = input, 0, 0.0, 0.0
    probe.phase = probe.gathered = probe.has_origin = 0
    fill(probe.sent, 0.0)
    fill(probe.unfelt, 0.0)
    for sums in probe.sums:
        fill(sums, 0.0)


@kernel
def next_signal(probe: Probe, ceiling: float) -> float:
    """Whichever of the residual and z is the quieter does not hold the signal itself, so it shows the noise."""
    probe.phase = probe.phase % probe.hold + 1
    if probe.phase > 1:
        return min(max(float(probe.sent[0]), -ceiling), ceiling)
    noise = min(probe.residual_noise, probe.felt_noise)
    size = min(max(_OVER_NOISE * noise, _LEAST_SHARE * ceiling), ceiling) if probe.heard > 1 else 0.5 * ceiling
    probe.seed = probe.seed * 48271 % 2147483647
    for k in range(len(probe.sent) - 1, 0, -1):
        probe.sent[k] = probe.sent[k - 1]
    probe.sent[0] = size if probe.seed > 1073741823 else -size
    return float(probe.sent[0])


@kernel
def listen(probe: Probe, w: Array, arrived: Array, is_known: bool) -> None:
    plant, taps = probe.plant, probe.taps[probe.input, max(probe.phase - 1, 0)]
    if probe.phase <= 1:
        probe.gathered, probe.gathered_residual, probe.gathered_input = 0, 0.0, 0.0
    if plant.is_plain:
        probe.gathered_input = arrived[probe.input]
    else:
        if not probe.has_origin:
            copy(probe.origin, arrived)
            probe.has_origin = 1
        copy(probe.change, arrived)
        blend(probe.change, 1.0, probe.origin, -1.0)
        propagate(probe.following, plant.A, probe.unfelt, plant.B, probe.change)
        probe.gathered_input += dot(taps, probe.following[: plant.n])
        copy(probe.unfelt[plant.n : plant.own], probe.following[plant.n :])
        matvec(probe.unfelt[plant.n : plant.queue], 1.0, plant.L, probe.following, -1.0)
    if not is_known:
        probe.heard = 0
        return
    probe.gathered, probe.gathered_residual = probe.gathered + 1, probe.gathered_residual + dot(taps, w)
    if probe.gathered < probe.hold:
        return
    residual, delay = probe.gathered_residual, probe.delay
    felt = residual + probe.gathered_input
    if probe.heard:
        rate = max(1.0 / probe.heard, _NOISE_RATE)
        probe.residual_noise += rate * (abs(residual - probe.residual) - probe.residual_noise)
        probe.felt_noise += rate * (abs(felt - probe.felt) - probe.felt_noise)
        for k in range(_LAGS):
            _add(probe.sums[k], probe.sent[delay + k], felt - probe.felt)
        # On the model the residual does not feel the signal, which gives a response with the least noise.
        _add(probe.sums[_LAGS], probe.sent[delay], probe.sent[delay] + residual - probe.residual)
    probe.residual, probe.felt = residual, felt
    probe.heard += 1


@kernel
def _add(sums: Array, signal: float, response: float) -> None:
    """Each response counts in units of its signal, and no more than a few of them, so that no jump drowns the rest."""
    if abs(signal) > 1e-140:
        gain = min(max(response / signal, -6.0), 6.0)
        sums[0], sums[1] = _KEEP * sums[0] + gain, _KEEP**2 * sums[1] + gain**2 + 1e-30
        sums[2] = _KEEP * sums[2] + 1.0


@kernel
def verdict(probe: Probe, caution: float) -> int:
    """A sum of random signs times anything else passes `caution` times the root of its squares only by rare chance."""
    is_dead = True
    for k in range(_LAGS + 1):
        total, error, count = probe.sums[k, 0], math.sqrt(probe.sums[k, 1]), probe.sums[k, 2]
        if total > (caution + _LATE_CAUTION * (0 < k < _LAGS)) * error and total > _LEAST_GAIN * count:
            return WORKS
        if k < _LAGS:
            is_dead &= count >= _LEAST_SAMPLES and total + 2.0 * error < _DEAD_GAIN * count
    return DEAD if is_dead else UNSURE
