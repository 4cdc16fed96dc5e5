"""The user's own controller, which runs on the error e = reference - y, and the gains that keep it from winding up."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from controller_service.compiled.arrays import Array
from controller_service.control.plant_config import MAX_STATES
from controller_service.control.stability import lqr
from controller_service.control.systems import System, from_transfer_function, side_by_side, tustin
from controller_service.control.validation import Matrix, Model, Positive, Vector, as_matrix, as_vector
from controller_service.errors import InputError

_FORMS = {"pid": {"kp", "ki", "kd", "tf"}, "external": set[str]()}
_OTHER_PID_FORMS = {
    "ti": "a PID is in parallel form, so give ki = kp / Ti",
    "td": "a PID is in parallel form, so give kd = kp Td",
    "n": "give the derivative's filter as its time constant tf, which is 1 / N in Simulink and Td / N in standard form",
}
_SLOW = 0.999  # a mode of the base that is slower winds up like an integrator


class BaseConfig(Model):
    """{A, B, C, D} for u = Cs + De and s' = As + Be; {num, den}; a PID in parallel form; or the rig's own."""

    kind: Literal["pid", "external"] | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    num: Vector | None = None
    den: Vector | None = None
    time: Literal["discrete", "continuous"] | None = None
    dt: Positive | None = None
    kp: Vector | None = None
    ki: Vector | None = None
    kd: Vector | None = None
    tf: Vector | None = None
    offset: Vector | None = None

    @classmethod
    def advice_for(cls, unknown_key: str) -> str:
        return _OTHER_PID_FORMS.get(unknown_key.lower()) or super().advice_for(unknown_key)

    @model_validator(mode="after")
    def _be_one_form(self) -> Self:
        given = {key for key, value in self if value is not None} - {"kind", "offset"}
        if self.kind is None and given & _FORMS["pid"]:
            raise InputError('base.kind: is required for a PID; add kind = "pid"')
        if self.kind == "pid" and self.time == "continuous":  # which its gains always are
            given.remove("time")
        keys = _FORMS[self.kind] if self.kind else {"num", "den"} if given & {"num", "den"} else set("ABCD")
        for key in sorted(given - keys - (set() if self.kind else {"time", "dt"})):
            form = f'kind "{self.kind}"' if self.kind else "a transfer function"
            raise InputError(f"base.{key}: does not go with {form}; leave it out")
        is_static = not np.size(self.A or [])
        for key in () if self.kind else ("num", "den") if "num" in keys else "D" if is_static else "ABC":
            if key not in given:
                raise InputError(f'base.{key}: is required; give A, B, C and D, or num and den, or kind = "pid"')
        if self.kind == "pid" and not np.any([*(self.kp or ()), *(self.ki or ()), *(self.kd or ())]):
            raise InputError("base.kp: a PID needs a gain; give kp, ki or kd")
        return self

    def system(self, n_y: int, n_u: int, dt: float | None) -> System:
        """In discrete time."""
        if self.kind == "external":
            return System.static(np.zeros((n_u, n_y)))
        if dt is None and (self.time == "continuous" or (self.kind == "pid" and (self.ki or self.kd))):
            raise InputError("plant.dt: the base is in seconds, so the loop needs its sample time; give it")
        if self.dt is not None and dt is not None and not np.isclose(self.dt, dt, rtol=1e-6, atol=0):
            raise InputError(
                f"base.dt: is {self.dt:g} s but plant.dt is {dt:g} s; the base must run at the loop's rate"
            )
        if len(self.A or self.den or ()) > MAX_STATES:
            raise InputError(f"base: passes the limit of {MAX_STATES} states; reduce it")
        if self.kind == "pid":
            return self._pid(n_y, n_u, dt or 1.0)
        if self.num is not None and self.den is not None:
            system = _paired([from_transfer_function(self.num, self.den, "base")] * n_u, n_y, n_u)
        else:
            system = self._state_space(n_y, n_u)
        try:
            return tustin(system, dt) if dt and self.time == "continuous" else system
        except np.linalg.LinAlgError:
            raise InputError(
                "base: has a pole at 2/dt, so it cannot be discretised; give it in discrete time"
            ) from None

    def _state_space(self, n_y: int, n_u: int) -> System:
        def matrix(key: str, rows: int, columns: int, layout: str) -> Array:
            value: list[Any] = getattr(self, key) or []
            is_zero = key == "D" and np.size(value) <= 1 and not np.any(value)
            return np.zeros((rows, columns)) if is_zero else as_matrix(value, rows, columns, f"base.{key}", layout)

        D, n = matrix("D", n_u, n_y, "a row for each input and a column for each reading"), len(self.A or ())
        if not np.size(self.A or []):
            return System.static(D)
        A, B = matrix("A", n, n, "a square matrix"), matrix("B", n, n_y, "a row a state and a column a reading")
        return System(A, B, matrix("C", n_u, n, "a row for each input and a column for each state"), D)

    def _pid(self, n_y: int, n_u: int, dt: float) -> System:
        """The integral is by trapezoids. The derivative is a backward difference, which rings for no `tf`."""
        keys = ("kp", "ki", "kd", "tf")
        count = n_y if n_u == 1 and any(len(getattr(self, key) or ()) > 1 for key in keys) else n_u
        gains = np.array([as_vector(getattr(self, key), count, f"base.{key}", "channel") for key in keys])
        if (gains[3] < 0).any():
            raise InputError("base.tf: must not be negative; give the time constant of the derivative's filter")
        channels = []
        for kp, ki, kd, tf in gains.T:
            keep, kept = tf / (tf + dt), np.flatnonzero([ki, kd])
            A, B, C = np.diag([1.0, keep]), np.array([[dt], [1 - keep]]), np.array([[ki, -kd / (tf + dt)]])
            D = np.array([[kp + ki * dt / 2 + kd / (tf + dt)]])
            channels.append(System(A[np.ix_(kept, kept)], B[kept], C[:, kept], D))
        return _paired(channels, n_y, n_u)


def _paired(channels: list[System], n_y: int, n_u: int) -> System:
    """Channel i reads entry i, and drives input i, or the only input."""
    if len(channels) > n_y:
        raise InputError(
            f"base: pairs each of the {n_u} inputs with a reading, and there are {n_y}; give A, B, C and D"
        )
    A, B, C, D = side_by_side(channels)
    reads, drives = np.eye(len(channels), n_y), np.eye(n_u) if n_u > 1 else np.ones((1, len(channels)))
    return System(A, B @ reads, drives @ C, drives @ D @ reads)


def windup_gains(base: System) -> dict[str, Array]:
    """How the base's state follows an input that is not its own. Only its slow and unstable modes are moved.

    windup     a step's correction at a limit, which for a PI is back-calculation with the integral time
    tracking   the same, but all at once
    takeover   the change that moves this very step's output
    settled    the state of the other modes under a constant error
    """
    from scipy.linalg import schur

    A, B, C, D = base
    gains = dict.fromkeys(("windup", "tracking", "takeover"), np.zeros(C.T.shape)) | {"settled": np.zeros(B.shape)}
    if not len(A):
        return gains
    T, U, k = schur(A, sort=lambda real, imaginary: bool(np.hypot(real, imaginary) > _SLOW))
    slow, fast = np.hsplit(U, [k])
    gains["settled"] = fast @ np.linalg.solve(np.eye(len(A) - k) - T[k:, k:], fast.T @ B)
    if not k:
        return gains
    # They are Kalman gains for a white error, which drives the slow modes and is also seen through the others.
    drive, seen, direct = slow.T @ (B + A @ gains["settled"]), C @ slow, D + C @ gains["settled"]
    process = drive @ drive.T + 1e-12 * np.trace(drive @ drive.T) * np.eye(k)
    floor = np.diag(1e-9 * (seen @ process @ seen.T).diagonal() + ~seen.any(axis=1))
    for name, noise in (("windup", direct @ direct.T + floor), ("tracking", floor)):
        W = np.block([[process, np.zeros((k, len(C)))], [np.zeros((len(C), k)), noise]])
        gain = lqr(T[:k, :k].T, seen.T, W)
        gains[name] = slow @ (np.linalg.pinv(seen) if gain is None else gain.T)
    gains["takeover"] = slow @ np.linalg.pinv(seen, 1e-9)
    return gains
