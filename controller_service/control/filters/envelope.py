"""The size that the learned action usually has, measured by what it costs: √(v'Λv).

When inputs lose their effect, the residual becomes -Bu, and a policy that cancels it winds up like an integrator. The
envelope bounds that. The peaks of a growing storm touch it and leave again, and each touch widens it a little. Wind-up
stays pressed against it, which is the supervisor's cue.
"""

import math

from controller_service.compiled.arrays import Array
from controller_service.compiled.jit import kernel
from controller_service.compiled.linalg import blend, flush, quadratic_form
from controller_service.compiled.state import Matrix, State, Vector

_MEAN_ROOM, _DEVIATIONS = 1.25, 3.0  # together 2.8 σ for Gaussian noise, and 1.25 times a steady action
_MEMORY = 1000.0  # steps, so that a mishap of a few hundred cannot become usual
_ALLOWANCE, _ALLOWANCE_DECAY = 1.5, 0.999  # over a size that has been cleared, fading as the mean takes it in
_WIDENING, _OVERSHOOT = 1.04, 1.25  # by a step's touch, which is slower than an unstable echo; and the room beyond it
_PRESSED, _RELIEF = 6.0, 0.15  # steps beyond it that call for a trial; each step within takes so much off that count
_NEAR, _LEANING = 0.9, 0.3  # a slow wind-up widens it touch by touch, but stays near, which counts for this much
_PEAK_DECAY = 0.9  # so that a recent peak bridges the zeros of an oscillation
_WARM_UP, _LEAST_SEEN = 32, 8  # steps with no usual size yet; the bound is then the disturbance's, if that was seen
_DRIFT_RATE, _ONE_WAY = 0.15, 0.6  # wind-up pushes one way, so its moving mean is most of its size
_TINY = 1e-100


class Envelope(State):
    _caches = "curvature"

    curvature: Matrix  # Λ
    size: float = 0.0  # of the latest action, and its recent peak
    peak: float = 0.0
    pressure: float = 0.0
    count: int = 0
    mean: float = 0.0
    variance: float = 0.0
    allowance: float = 0.0
    drift: Vector
    seen: int = 0  # disturbances before the first action, and their peak
    first: float = 0.0

    def forget(self) -> None:
        self.allowance = self.peak = self.pressure = self.count = self.first = self.seen = 0


@kernel
def _bound(envelope: Envelope) -> float:
    usual = _MEAN_ROOM * envelope.mean + _DEVIATIONS * math.sqrt(envelope.variance)
    if envelope.count < _WARM_UP:
        usual = envelope.first if envelope.seen >= _LEAST_SEEN else math.inf
    return max(usual, envelope.allowance)


@kernel
def _size(envelope: Envelope, action: Array) -> float:
    return math.sqrt(abs(quadratic_form(envelope.curvature, action)))


@kernel
def expect(envelope: Envelope, cancelling: Array) -> None:
    """Before the first action, take in the one that would cancel this step's disturbance."""
    envelope.first = max(_ALLOWANCE_DECAY * envelope.first, min(_size(envelope, cancelling), 1.0 / _TINY), _TINY)
    envelope.seen += 1


@kernel
def is_one_way(envelope: Envelope) -> bool:
    return _size(envelope, envelope.drift) > _ONE_WAY * envelope.peak


@kernel
def measure(envelope: Envelope, action: Array) -> bool:
    """Returns whether the action keeps pressing on the envelope."""
    envelope.size = _size(envelope, action)
    blend(envelope.drift, 1.0 - _DRIFT_RATE, action, _DRIFT_RATE)
    flush(envelope.drift)
    envelope.peak = max(_PEAK_DECAY * envelope.peak, envelope.size, _TINY)
    bound = _bound(envelope)
    change = 1.0 if envelope.size > bound else _LEANING if envelope.size > _NEAR * bound else -_RELIEF
    envelope.pressure = min(max(envelope.pressure + change, 0.0), _PRESSED)
    return envelope.pressure == _PRESSED


@kernel
def room(envelope: Envelope, on_trial: bool) -> float:
    """The share of the latest action that fits, up to 1."""
    bound = (1.0 if on_trial else _OVERSHOOT) * _bound(envelope)
    return bound / envelope.size if envelope.size > bound else 1.0


@kernel
def take_in(envelope: Envelope) -> None:
    """Count the latest size as usual, as far as it fits. A step with no learned action says nothing of its size."""
    bound = _bound(envelope)
    size = min(envelope.size, _OVERSHOOT * bound)
    if size > _TINY:
        envelope.count += 1
        rate = 1.0 / min(envelope.count, _MEMORY)
        envelope.mean += rate * (size - envelope.mean)
        envelope.variance = max(envelope.variance + rate * ((size - envelope.mean) ** 2 - envelope.variance), _TINY**2)
        envelope.allowance = _WIDENING * bound if size > bound else max(_ALLOWANCE_DECAY * envelope.allowance, _TINY)
        if envelope.count == _WARM_UP:
            allow(envelope, envelope.peak)


@kernel
def allow(envelope: Envelope, size: float) -> None:
    envelope.allowance, envelope.pressure = max(envelope.allowance, _ALLOWANCE * size), 0.0
