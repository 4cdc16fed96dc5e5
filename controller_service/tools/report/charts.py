"""What each chart of the report shows. The loop is always blue, and its baseline orange and on top."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc

from controller_service.tools.description import signal_names
from controller_service.tools.report.events import FAULTS
from controller_service.tools.report.laws import Laws
from controller_service.tools.report.measures import Disturbance, amplitude_spectrum, exceedance, outline, rms
from controller_service.tools.report.plot import TIME, Chart, Line
from controller_service.tools.report.run import Run
from controller_service.tools.runner import Array
from controller_service.tools.simulation import Outcome

MOST_PANELS, MOST_LINES = 12, 6
THIS_LOOP, LEARNED = "this loop", "learned law"
USUAL_PEAK = 2.0  # the textbook bound on the sensitivity
_MOST_POINTS = 900_000  # in all the traces of a page, which take 5.3 bytes each
_MOST_SMOOTH_POINTS = 2000
_PERIODS = 40
_LEAST_SENSITIVITY = 1e-3
_SLOW_TAIL = 4  # times the base's settling, beyond which a step response opens on its start
_SHORT = 130  # pixels


def shown(run: Run, *, inputs: bool) -> list[int]:
    """The readings or the inputs that have a chart: all, or those that moved most."""
    trajectory, design = run.outcome.trajectory, run.design
    sizes = rms(trajectory.u - design.u_op if inputs else trajectory.x - design.y_op)
    return sorted(np.argsort(-sizes, kind="stable")[:MOST_PANELS].tolist())


def span_width(run: Run) -> int:
    """The number of steps of which a trace keeps two, so that a page's size is bounded."""
    readings, inputs = (min(count, MOST_PANELS) for count in (run.design.n_y, run.design.n_u))
    traces = (readings + inputs) * (1 + bool(run.baselines)) + readings * (run.reference is not None)
    width = -(-2 * len(run.t) * (traces + 2) // _MOST_POINTS)  # the times take as much room as two traces
    return width if width > 2 else 1


def signal_charts(run: Run, *, inputs: bool) -> list[Chart]:
    """One for each entry of the reading, or for each input, since they seldom share a unit."""
    design, width, charts = run.design, span_width(run), []
    for i in shown(run, inputs=inputs):
        columns = [(name, style, _signal(each, i, inputs)) for name, style, each in _compared(run)]
        if run.reference is not None and not inputs:
            columns.append(("set-point", "reference", run.reference[:, i]))
        lines = [Line(name, f"{style} trace", *_thinned(run, values, width)) for name, style, values in columns]
        limits = (
            [(limit, "limit") for limit in (design.u_min[i], design.u_max[i]) if abs(limit) < np.inf] if inputs else []
        )
        charts.append(
            Chart(signal_names(design)[inputs][i], run.clock_label, lines, TIME, levels=limits, height=_SHORT)
        )
    return charts


def cost_charts(run: Run) -> list[Chart]:
    costs, width = run.outcome.costs, -(-2 * len(run.t) // _MOST_SMOOTH_POINTS)
    totals, ratios = [Line(THIS_LOOP, "loop", *_thinned(run, np.cumsum(costs), width))], []
    for name, baseline in run.baselines.items():
        is_base, shared = name == run.base, min(len(costs), len(baseline.costs))
        totals.append(Line(name, "base" if is_base else "other", *_thinned(run, np.cumsum(baseline.costs), width)))
        starts = np.unique(np.linspace(0, shared, _PERIODS, endpoint=False).astype(int))
        ours, theirs = (np.add.reduceat(values[:shared], starts) for values in (costs, baseline.costs))
        shares = np.divide(ours, theirs, out=np.full(len(ours), np.nan), where=theirs > 0)
        edges = run.clock(run.t[np.append(starts, shared - 1)]).repeat(2)[1:-1]
        ratios.append(Line(f"{THIS_LOOP} over {name}", "loop" if is_base else "other", edges, shares.repeat(2)))
    by_period = Chart(
        "Cost ratio, by period",
        run.clock_label,
        ratios,
        TIME,
        levels=[(1, "no saving")],
        includes=(0, 1),
        height=_SHORT,
    )
    return [Chart("Cumulative cost", run.clock_label, totals, TIME, height=_SHORT), *[by_period] * bool(ratios)]


def settled_rows(run: Run) -> NDArray[np.bool_]:
    """The later half of the steps that had a model, without faults and gaps, unless little else is left."""
    with_model = np.flatnonzero(~np.isin(run.status, ("identifying", "no_model")))
    later = np.arange(len(run.t)) >= (np.median(with_model) if len(with_model) > len(run.t) / 10 else len(run.t) // 2)
    sound = later & ~np.isin(run.status, (*FAULTS, "gap"))
    return np.asarray(sound if sound.sum() > later.sum() / 2 else later)


def spectrum_charts(run: Run) -> list[Chart]:
    usable, dt, charts = settled_rows(run), run.design.config.plant.dt, []
    for inputs in (False, True):
        for i in shown(run, inputs=inputs):
            lines = []
            for name, style, outcome in _compared(run):
                values = _signal(outcome, i, inputs)
                if run.reference is not None and not inputs:
                    values = values - np.nan_to_num(run.reference[:, i], nan=run.design.y_op[i])
                if (found := amplitude_spectrum(values, usable, dt or 1)) and np.ptp(values[usable]) > 0:
                    lines.append(Line(name, style, *found))
            title = f"{signal_names(run.design)[inputs][i]}, per √{'Hz' if dt else '(cycle a step)'}"
            charts += [Chart(title, _frequency_label(run), lines, "spectra", log_x=True, log_y=True)] * bool(lines)
    return charts


def sensitivity_chart(run: Run, laws: Laws) -> Chart:
    """It leaves out the slow end, where an integrator takes both curves out of sight."""
    first = int(np.argmax(np.maximum(laws.base.sensitivity, laws.learned.sensitivity) > _LEAST_SENSITIVITY))
    frequencies = laws.turns[first:] / (2 * np.pi * (run.design.config.plant.dt or 1))
    return Chart(
        "Sensitivity at the plant's input" + ", in the worst direction" * (run.design.n_u > 1),
        _frequency_label(run),
        [
            Line(LEARNED, "loop", frequencies, laws.learned.sensitivity[first:]),
            Line(run.own_base, "base", frequencies, laws.base.sensitivity[first:]),
        ],
        log_x=True,
        log_y=True,
        levels=[(1, ""), (USUAL_PEAK, f"the usual bound, {USUAL_PEAK:g}")],
        includes=[1, 1.5 * USUAL_PEAK],
        decades=4,
        height=280,
    )


def step_charts(run: Run, laws: Laws) -> list[Chart]:
    """For each load, the readings that it moves most beside the other loads, and the input that answers it."""
    (readings, inputs), quick = signal_names(run.design), laws.base.settling_steps
    steps = max(quick, laws.learned.settling_steps)
    clock, peaks = run.clock(np.arange(steps, dtype=np.float64)), np.abs(laws.base.step[:, : len(readings)]).max(axis=0)
    shares, loads = peaks / np.maximum(peaks.max(axis=1, keepdims=True), 1e-300), peaks.shape[1]
    label, charts = "time (s)" if run.design.config.plant.dt else "step", []
    opens_to = float(clock[quick]) if steps > _SLOW_TAIL * quick else None
    for load in range(loads):
        moved = sorted(np.argsort(-shares[:, load], kind="stable")[: 3 if loads < 3 else 1])
        for i in (*moved, len(readings) + load):
            lines = [
                Line(LEARNED, "loop", clock, laws.learned.step[:steps, i, load]),
                Line(run.own_base, "base", clock, laws.base.step[:steps, i, load]),
            ]
            title = f"{(readings + inputs)[i]}, after a load on {inputs[load]}"
            charts.append(Chart(title, label, lines, "steps", includes=[0], opens_to=opens_to))
    return charts


def disturbance_charts(run: Run, disturbances: list[Disturbance]) -> list[Chart]:
    dt, names, spectra, tails = run.design.config.plant.dt, signal_names(run.design)[0], [], []
    for place, each in enumerate(sorted(disturbances[:MOST_LINES], key=lambda each: each.state)):
        sizes, shares = exceedance(np.abs(each.scores))
        spectra.append(Line(names[each.state], f"c{place}", *each.spectrum(dt or 1)))
        tails.append(Line(names[each.state], f"c{place}", sizes[::-1], shares[::-1]))
    sizes = np.linspace(0, 6, 121)
    sizes = sizes[erfc(sizes / 2**0.5) > 0.5 / len(run.w)]
    tails.append(Line("Gaussian", "aside", sizes, erfc(sizes / 2**0.5)))
    white, label = [(1, "white noise")], _frequency_label(run)
    return [
        Chart("Spectrum, over white noise's", label, spectra, log_x=True, log_y=True, levels=white),
        Chart("Share of steps beyond a size", "standard deviations", tails, log_y=True),
    ]


def policy_charts(run: Run) -> list[Chart]:
    clock, names, norms = run.clock(run.policy_t), signal_names(run.design)[1], np.linalg.norm(run.policy, axis=2)
    largest = sorted(np.argsort(-norms.max(axis=0))[:MOST_LINES])
    sizes = [Line(names[i], f"c{place}", clock, norms[:, i]) for place, i in enumerate(largest)]
    peaks = np.abs(run.policy).max(axis=0)
    rows, columns = np.unravel_index(np.argsort(-peaks, axis=None)[:MOST_LINES], peaks.shape)
    entries = [
        Line(f"M[{i + 1}, {j + 1}]", f"c{place}", clock, run.policy[:, i, j])
        for place, (i, j) in enumerate(zip(rows, columns, strict=True))
    ]
    return [
        Chart("Norm of each input's row of M", run.clock_label, sizes, TIME, includes=[0], height=_SHORT),
        Chart("The largest entries of M", run.clock_label, entries, TIME, height=_SHORT),
    ]


def latency_charts(run: Run) -> list[Chart]:
    known = run.latency_us > 0
    latencies, clock = run.latency_us[known], run.clock(run.t[known])
    spans = np.array_split(latencies, min(len(latencies), _MOST_SMOOTH_POINTS // 4))
    starts = clock[np.cumsum([0, *map(len, spans[:-1])])]
    lines = [
        Line("slowest", "c3", starts, np.array([span.max() for span in spans])),
        Line("median", "c4", starts, np.array([np.median(span) for span in spans])),
    ]
    budget = run.design.config.budget_us
    levels, (sizes, shares) = [(budget, "budget")] if budget else [], exceedance(latencies)
    tail = [Line(THIS_LOOP, "loop", sizes[::-1], shares[::-1])]
    return [
        Chart("Latency by period, in µs", run.clock_label, lines, TIME, log_y=True, levels=levels, height=_SHORT),
        Chart("Share of steps at least this slow", "µs", tail, log_x=True, log_y=True, height=_SHORT),
    ]


def _compared(run: Run) -> list[tuple[str, str, Outcome]]:
    return [(THIS_LOOP, "loop", run.outcome), *([(run.base, "base", run.alone)] if run.alone else [])]


def _signal(outcome: Outcome, i: int, is_input: bool) -> Array:
    return (outcome.trajectory.u if is_input else outcome.trajectory.x)[:, i]


def _thinned(run: Run, values: Array, width: int) -> tuple[Array, Array]:
    shared = min(len(run.t), len(values))  # a run that diverged is shorter
    return outline(run.clock(run.t[:shared]), values[:shared], width)


def _frequency_label(run: Run) -> str:
    return "frequency (Hz)" if run.design.config.plant.dt else "cycles a step"
