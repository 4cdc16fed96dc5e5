"""The state-space form of a model, without its delays."""

from contextlib import suppress
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from controller_service.control.plant_config import MAX_STATES
from controller_service.control.systems import System, from_transfer_function
from controller_service.errors import InputError
from controller_service.files.models.properties import Entries, Lti, Ratio, Roots
from controller_service.files.sizes import too_large


def realised(lti: Lti) -> System:
    if isinstance(lti.form, System):
        return lti.form
    entries = [[entry.proper() for entry in row] for row in lti.form]
    if (order := sum(entry.degrees[1] for row in entries for entry in row)) > 2 * MAX_STATES:  # some may be shared
        raise InputError(too_large(f"has {order} poles in all"))
    centre = float(bool(lti.Ts))  # sampled poles gather at 1, where coefficients in z cannot tell them apart
    if len(entries) > 1 or len(entries[0]) > 1:
        return _minimal(entries, centre)
    entry = entries[0][0]
    return _cascade(entry, centre) if isinstance(entry, Roots) else _companion(entry)


def series(first: System, second: System) -> System:
    """The second's states come first."""
    corner = np.zeros((len(first.A), len(second.A)))
    return System(
        np.block([[second.A, second.B @ first.C], [corner, first.A]]),
        np.vstack([second.B @ first.D, first.B]),
        np.hstack([second.C, second.D @ first.C]),
        second.D @ first.D,
    )


def _companion(ratio: Ratio) -> System:
    try:
        return from_transfer_function(ratio.num.tolist(), ratio.den.tolist(), "")
    except InputError:  # of a proper ratio, it refuses only the range
        raise InputError("has coefficients too far apart in size; rescale the units") from None


def _factors(roots: NDArray[np.complex128]) -> list[NDArray[np.complex128]]:
    """Pairs of roots that give real coefficients, slowest first, and then any one that is left."""
    real = sorted(roots[roots.imag == 0], key=abs)
    pairs = [[root, root.conj()] for root in roots[roots.imag > 0]] + [real[i : i + 2] for i in range(0, len(real), 2)]
    return [np.array(pair) for pair in sorted(pairs, key=lambda pair: (len(pair) == 1, abs(pair[-1])))]


def _cascade(entry: Roots, centre: float) -> System:
    """Sections of the second order in series, which keep each pole to full precision at any order."""
    from scipy.linalg import matrix_balance

    zeros, system, gain = _factors(entry.zeros - centre), System.static(np.ones((1, 1))), entry.gain
    for poles in _factors(entry.poles - centre):
        num, den = Roots(zeros.pop(0) if zeros else poles[:0], poles, 1.0).about(0.0)
        size = (abs(poles).max() or 1.0) ** (len(den) - len(num))  # so that no section's gain is extreme
        system, gain = series(system, _companion(Ratio(num * size, den))), gain / size
    A, B, C, D = system
    n, whole = len(A), np.block([[A, B], [C * gain, D * gain]])
    even = np.asarray(matrix_balance(whole, permute=False)[0], np.float64)
    return System(even[:n, :n] + centre * np.eye(n), even[:n, n:], even[n:, :n], even[n:, n:])


def _minimal(entries: Entries, centre: float) -> System:
    """As for python-control's objects."""
    from controller_client.systems import plant_keys

    shift = centre * isinstance(entries[0][0], Roots)
    ratios = [[entry.about(shift) if isinstance(entry, Roots) else entry for entry in row] for row in entries]
    num, den = ([[ratio[part] for ratio in row] for row in ratios] for part in (0, 1))
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        keys = plant_keys(SimpleNamespace(num=num, den=den, dt=centre - shift), {})
        if "A" in keys:
            system = System(keys["A"] + shift * np.eye(len(keys["A"])), keys["B"], keys["C"], keys["D"])
            if all(np.isfinite(matrix).all() for matrix in system):
                return system
    raise InputError("has no state-space form that can be trusted at this order; save it as an ss object")
