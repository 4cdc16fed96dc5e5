"""A run as arrays, a row for each answered step. For a loop with outputs, x holds y, and w is the innovation.

w and the cost are worked out from the recorded states and inputs, so they do not depend on the learner or its release.
Only M_t needs the run to be made again.
"""

from array import array
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.control.design import Design
from controller_service.control.supervisor.supervisor import CAUSES
from controller_service.errors import InputError
from controller_service.formats.records import STATUSES, Call, Latency, Step
from controller_service.service.journal import layout
from controller_service.service.journal.layout import Position
from controller_service.service.journal.reader import Hole, Reader
from controller_service.tools.description import signal_names
from controller_service.tools.estimates import Estimates, estimate
from controller_service.tools.flight.models import with_found_model
from controller_service.tools.flight.replay import PROGRESS_EVERY, rerun
from controller_service.tools.flight.runs import Run, choose_run, is_state_folder
from controller_service.tools.progress import progress
from controller_service.tools.runner import Array
from controller_service.tools.simulation import Policy, centres_of, cost_values, stack_policies

__all__ = ["Recording", "is_state_folder", "read_recording"]

POLICY_BYTES = 1 << 30
_FILTER_LEAD = 2000  # steps before the first that is wanted, in which the filter forgets its start


@dataclass(frozen=True)
class Recording:
    """States and inputs are absolute. What is not known is NaN. After a rollback, `t` steps back."""

    name: str
    design: Design  # with the model that was found, if the config has none
    model: Design  # `design`, unless the loop replaced its config's model; only its plant and its filter count
    opened: Design
    state_names: tuple[str, ...]  # of the columns of x
    input_names: tuple[str, ...]
    notes: tuple[str, ...]
    t: NDArray[np.int64]
    time: Array  # Unix time, in seconds
    x: Array
    u: Array  # as sent
    u_applied: Array  # what the plant reported that it took, or else u
    reference: Array | None  # None if no step had one
    estimates: Estimates
    earlier: Array | None  # the inputs that still act on the first rows, unless the loop is plain
    taken_over: Array | None  # the input in force before the first row, if there was one
    cost: Array
    status: NDArray[np.str_]
    latency_us: Array
    policy_t: NDArray[np.int64]
    policy: Array  # M_t at each of `policy_t`
    last_policy: Policy | None  # the last of those, if the loop had a model then
    probed: Array  # the supervisor's count of steps with a probe, at each of `policy_t`

    @property
    def w(self) -> Array:
        return self.estimates.w

    def is_suspect(self) -> NDArray[np.bool_]:
        """The steps at which the supervisor found that the plant was not following its model."""
        return np.isin(self.status, CAUSES[1:])


def read_recording(
    folder: Path, loop: str | None = None, *, first: int | None = None, last: int | None = None, policies: int = 200
) -> Recording:
    """Read steps `first` to `last` of the loop's newest run, with M_t at up to `policies` evenly spaced steps."""
    notes: list[str] = []
    run = choose_run(folder, loop, notes)
    design = model = opened = run.design()
    plant = design.config.plant
    first, last = first or 0, 2**63 - 2 if last is None else last
    lead = plant.input_delay + _FILTER_LEAD * (design.config.identifies or not design.config.is_plain)
    rows = _Rows(design, first - lead, last + 1)  # w needs the steps around those wanted
    rows.read(run, notes)
    if opened.config.identifies or plant.is_unknown:
        design, model = with_found_model(run, opened, rows.fits, last, notes)
    t = np.array(rows.t, dtype=np.int64)
    wanted = (first <= t) & (t <= last)
    if not wanted.any():
        held = "no steps" if rows.span is None else "only steps {} to {}".format(*rows.span)
        raise InputError("; ".join([f"{run.folder} holds {held}", *notes[-3:]]))
    x, u, applied = (np.frombuffer(values).reshape(len(t), -1) for values in (rows.x, rows.u, rows.applied))
    reference = np.frombuffer(rows.reference).reshape(len(t), -1)
    with np.errstate(all="ignore"):
        found = estimate(model, t, np.array(rows.stretch), x, applied)
        cost = _costs(design, rows.costs, x, found.states, applied, centres_of(design, reference, model))
    start = int(wanted.argmax())
    before = applied[max(start - 1, 0)] if t[start] else rows.taken_over
    earlier = np.vstack([np.tile(design.u_op, (plant.input_delay + 1, 1)), applied[:start]])[-plant.input_delay - 1 :]
    names, input_names = signal_names(design)
    policy_t, policy, last_policy, probed = _policies(run, np.array(rows.serial)[wanted], policies, notes)
    kept = slice(None) if wanted.all() else wanted  # a slice copies nothing
    return Recording(
        name=run.name or "",
        design=design,
        model=model,
        opened=opened,
        state_names=tuple(names),
        input_names=tuple(input_names),
        notes=tuple(notes),
        t=t[kept],
        time=np.array(rows.time)[kept],
        x=x[kept],
        u=u[kept],
        u_applied=applied[kept],
        reference=None if np.isnan(reference).all() else reference[kept],
        estimates=Estimates(*(part[kept] for part in found)),
        earlier=None if model.config.is_plain or np.isnan(earlier).any() else earlier,
        taken_over=before if before is not None and np.isfinite(before).all() else None,
        cost=cost[kept],
        status=np.array(STATUSES)[np.array(rows.status)[kept]],
        latency_us=np.array(rows.latency)[kept],
        policy_t=policy_t,
        policy=policy,
        last_policy=last_policy,
        probed=probed,
    )


class _Rows:
    """Gathers columns. Rows of one `stretch` follow each other with no gap, restart or rollback between them."""

    def __init__(self, design: Design, first: int, last: int) -> None:
        self._design, self._first, self._last = design, first, last
        self.t, self.serial, self.stretch, self.status = array("q"), array("q"), array("q"), array("B")
        self.time, self.latency = array("d"), array("d")
        self.x, self.u, self.applied, self.reference = bytearray(), bytearray(), bytearray(), bytearray()
        self.costs: list[Any] = []  # the config of each row's cost, or None where that is not known
        self.taken_over: Array | None = None  # what the plant reported with step 0
        self.fits: list[tuple[int, Any]] = []  # those that gave a model, each with the step that it followed
        self.span: tuple[int, int] | None = None
        self._fixed = design.config.cost_mode == "fixed"
        self._cost_in_force: Any = design.config.cost if self._fixed else None
        self._stretch, self._latest_t = 0, -1
        self._open_t: int | None = None  # of the last row, while later records may still add to it

    def read(self, run: Run, notes: list[str]) -> None:
        segments = layout.list_segments(run.folder)
        reader = Reader(run.folder, self._design.n_y, self._design.n_u, Position(0, 0), None)
        with progress("reading the journal", len(segments)) as show:
            for count, record in enumerate(reader):
                if count % PROGRESS_EVERY == 0 and segments:
                    show(max(0, reader.position.segment - segments[0]))
                if count == 0 and reader.serial == 1 and self._design.config.cost_mode == "streamed":
                    self._cost_in_force = self._design.config.cost  # the run is whole, from its start
                if isinstance(record, Step):
                    self._add(record, reader.serial or 0)
                elif isinstance(record, Latency):
                    if self._open_t is not None:
                        self.latency[-1] = record.nanoseconds / 1e3
                elif isinstance(record, Call):
                    self._note_call(record)
                else:
                    notes.append(record.description)
                    if isinstance(record, Hole):
                        self._break()

    def _add(self, step: Step, serial: int) -> None:
        follows = self._open_t == step.t - 1
        if step.cost is not None:
            self._cost_in_force = step.cost
        if not (step.t or self.t) and step.u_applied is not None:
            self.taken_over = _as_vector(step.u_applied, len(step.u))
        if follows:
            self.costs[-1] = self._cost_in_force
            if step.u_applied is not None:
                self.applied[-step.u.nbytes :] = _as_vector(step.u_applied, len(step.u)).tobytes()
        else:
            self._stretch += 1
        self.span = (step.t, step.t) if self.span is None else (min(self.span[0], step.t), max(self.span[1], step.t))
        self._open_t, self._latest_t = None, step.t
        if self._first <= step.t <= self._last:
            self._open_t = step.t
            self.t.append(step.t)
            self.serial.append(serial)
            self.stretch.append(self._stretch)
            self.status.append(STATUSES.index(step.status))
            self.time.append(step.time_ns / 1e9)
            self.latency.append(np.nan)
            self.costs.append(self._cost_in_force if self._fixed else None)
            self.x += step.x.data
            self.u += step.u.data
            self.applied += step.u.data
            self.reference += _as_vector(step.reference, len(step.x)).data

    def _note_call(self, call: Call) -> None:
        if call.method == "restore":
            self._break()
        elif call.method == "fit" and call.arguments and isinstance(fit := call.arguments[0], dict):
            if fit.get("model"):
                self.fits.append((self._latest_t, fit))
        elif call.method == "restart":
            self._stretch += 1
        elif call.method == "reveal" and len(call.arguments) == 2:
            t, self._cost_in_force = call.arguments
            if self._open_t is not None and t == self._open_t:
                self.costs[-1] = self._cost_in_force

    def _break(self) -> None:
        self._open_t = None
        if not self._fixed:
            self._cost_in_force = None


def _as_vector(values: Any, size: int) -> Array:
    try:
        return np.array(values, dtype=np.float64).reshape(size)
    except (TypeError, ValueError):
        return np.full(size, np.nan)


def _costs(design: Design, configs: list[Any], x: Array, states: Array, u: Array, centres: Array) -> Array:
    values, start = np.full(len(x), np.nan), 0
    for config, group in groupby(configs):
        rows = slice(start, start := start + sum(1 for _ in group))
        if config is not None:
            cost = design.config.parsed_cost(config)
            values[rows] = cost_values(design, cost, x[rows], states[rows], u[rows], centres[rows])
    return values


def _policies(
    run: Run, serials: NDArray[np.int64], count: int, notes: list[str]
) -> tuple[NDArray[np.int64], Array, Policy | None, Array]:
    steps, policies, probed, last = [], [], [], None
    chosen = set(serials[np.linspace(len(serials) - 1, 0, min(count, len(serials))).astype(int)].tolist())
    differs = False
    for step, serial, other_input, loop, _ in rerun(run, []) if chosen else ():
        differs |= other_input is not None
        if serial in chosen:
            steps.append(step.t)
            policies.append(loop.policy_matrix())
            probed.append(loop.step.supervisor.probed_steps)
            last = None if loop.working.config.plant.is_unknown else Policy(loop.working, policies[-1], step.t)
            if len(chosen) * policies[-1].nbytes > POLICY_BYTES:
                most = POLICY_BYTES // policies[-1].nbytes
                raise InputError(f"{len(chosen)} copies of M_t would take over 1 GB; use --policies {most} or fewer")
        if serial == serials[-1]:
            break
    if differs:
        notes.append("M_t comes from a rerun whose inputs differ from those recorded; `replay` says by how much")
    return np.array(steps, dtype=np.int64), stack_policies(policies), last, np.array(probed, dtype=np.float64)
