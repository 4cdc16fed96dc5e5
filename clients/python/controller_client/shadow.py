"""A base that has a state, run beside the server's so that it can take over at any step. proto/README.md has its law.

`propose` changes nothing, so a step that the server refuses leaves no trace. The input that the plant took is known
only at the next step, so the state is kept without that input's part.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_ROUNDING = 1e-9  # of an input's size: a reply that is this near the base's input is the base's
# An input that is within a converter's step of the reply, or these shares of its peak or range, is the reply rounded.
_OF_PEAK, _OF_RANGE = 0.02, 1 / 256
_LONGEST_COAST = 16  # skipped steps that a model is run through
_LARGEST = 1e100


class Proposal(NamedTuple):
    u: Array  # for a miss
    own: Array  # `wanted`, within the limits
    wanted: Array
    unforced: Array  # the next state, but for what the input does to it
    e: Array


class _Converter:
    """Its step is the least move that the input has made towards a reply, or 0 until one shows."""

    def __init__(self, level: Array) -> None:
        self.resolution, self._level, self._is_assumed = np.zeros(len(level)), level.tolist(), [False] * len(level)

    def note(self, applied: Array, reply: Array, is_reported: bool) -> None:
        for i, level in enumerate(applied.tolist()):
            if move := abs(level - self._level[i]):
                if is_reported and not self._is_assumed[i] and 2 * abs(level - reply[i]) <= move:
                    self.resolution[i] = min(self.resolution[i], move) or move
                self._level[i], self._is_assumed[i] = level, not is_reported  # a reply may lie off the grid


class Shadow:
    def __init__(self, opened: Mapping[str, Any], limit: Callable[[Array, Array], Array]) -> None:
        law, n_x, n_u = opened["fallback"]["base"], opened["n_x"], opened["n_u"]
        size = len(law["state"])
        A, B, B_r, B_u, tracking, windup = (
            np.array(law[key], float).reshape(size, columns)
            for key, columns in {"A": size, "B": n_x, "B_r": n_x, "B_u": n_u, "tracking": n_u, "windup": n_u}.items()
        )
        C, D, D_r = (np.array(law[key], float) for key in ("C", "D", "D_r"))
        self._law = np.block([[A, B, B_r], [C, D, D_r]])
        self._B_u, self._tracking, self._windup, self._limit = B_u, tracking, windup, limit
        self._offset, self._y_op, self._u_op = (np.array(law[key], float) for key in ("offset", "y_op", "u_op"))
        self._has_model = bool(B_u.any())  # and then the state begins with the prediction of e
        self._integrates = tracking.any(axis=0)
        if not self._has_model:
            self._reads = _reads(A, B, C, D)
            self._settled = np.linalg.lstsq(np.eye(size) - A + tracking @ C, B - tracking @ D, rcond=None)[0]
        spans = np.subtract(opened["fallback"]["u_max"], opened["fallback"]["u_min"], dtype=float)
        self._near = np.where(spans < _LARGEST, _OF_RANGE * spans, 0.0)
        self._reply = u = np.array(opened["u"], float)
        self._peak, self._converter = abs(u - self._u_op), _Converter(u)
        self._latest = Proposal(u, u, u, law["state"] - B_u @ (u - self._u_op), np.zeros(n_x))
        self._report = (u, False)  # the input in force at the latest proposal, and whether it is the rig's word
        self._t: int = opened["t"]
        self._starts = not self._t

    def restart(self) -> None:
        self._starts = True

    def propose(self, t: int, y: Array, reference: Array | None, last: Array, is_reported: bool) -> Proposal:
        """Work out step t. `last` is the input in force, which `is_reported` if it is the rig's word."""
        if t < self._t:
            return self._latest._replace(u=self._reply)
        self._report = (last, is_reported)
        r = np.zeros(len(y)) if reference is None else reference - self._y_op
        state, e, size = self._state(t, last), y - self._y_op, len(self._B_u)
        holds = None
        if (is_lost := np.isnan(e)).any():
            e = np.where(is_lost, state[: len(e)] if self._has_model else self._latest.e, e)
            # An integrator would run away on a reading that stands still.
            holds = None if self._has_model else self._reads @ is_lost
        if is_reported and not self._has_model and (self._starts or t > self._t):
            state = self._settled @ (e - r) if self._starts else state
            holds = self._integrates if holds is None else holds | self._integrates
        both = self._law @ np.concatenate([state, e, r])
        if not abs(both).max() <= _LARGEST:
            u = self._limit(last, last)
            return Proposal(u, u, u, np.zeros(size), np.zeros(len(e)))
        wanted = both[size:] + (self._u_op + self._offset if reference is None else self._u_op)
        own = self._limit(wanted, last)
        u = own if holds is None else self._limit(np.where(holds, last, wanted), last)
        return Proposal(u, own, wanted, both[:size], e)

    def accept(self, t: int, proposal: Proposal, reply: Array) -> None:
        """Step t is over, and the rig was given `reply`."""
        if t >= self._t:
            last, is_reported = self._report
            self._peak = np.maximum(self._peak, abs(last - self._u_op))
            self._converter.note(last, self._reply, is_reported)
            self._t, self._latest, self._reply, self._starts = t + 1, proposal, reply, False

    def _state(self, t: int, last: Array) -> Array:
        latest, reply, size = self._latest, self._reply, len(self._B_u)
        if self._starts:
            return np.zeros(size)
        if self._has_model:
            forced = self._B_u @ (last - self._u_op)
            state: Array = latest.unforced + forced
            for _ in range(t - self._t if t - self._t <= _LONGEST_COAST else 0):
                state = self._law[:size, : size + len(latest.e)] @ np.append(state, state[: len(latest.e)]) + forced
            return state
        peak = np.maximum(self._peak, abs(last - self._u_op))
        near = np.maximum(np.maximum(_OF_PEAK * peak, self._near), self._converter.resolution)
        is_overridden = abs(last - reply) > near
        is_foreign = is_overridden | (abs(reply - latest.own) > _ROUNDING * (peak + abs(reply)))
        gain = self._tracking if is_foreign.any() else self._windup
        corrected: Array = latest.unforced + gain @ (np.where(is_overridden, last, reply) - latest.wanted)
        return corrected


def _reads(A: Array, B: Array, C: Array, D: Array) -> NDArray[np.bool_]:
    """At [i, j], whether input i depends on reading j."""
    reached = B != 0
    while ((wider := reached | (abs(A) @ reached > 0)) != reached).any():
        reached = wider
    return np.asarray(abs(C) @ reached + abs(D) > 0)
