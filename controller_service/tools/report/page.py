"""Lay out a report: the verdict first, and then the evidence. The page loads nothing, and runs only its own script."""

import base64
import hashlib
from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from controller_service import __version__
from controller_service.files.writing import config_text
from controller_service.tools.description import (
    config_as_given,
    design_rows,
    gain_law,
    reading_noun,
    signal_names,
    state_names,
)
from controller_service.tools.report import charts
from controller_service.tools.report.events import Episodes, episodes
from controller_service.tools.report.laws import MOST_LOADS, Laws
from controller_service.tools.report.markup import Html, folded, number, table, tag
from controller_service.tools.report.measures import FEWEST_SAMPLES, disturbances, rms
from controller_service.tools.report.plot import TIME, Chart, Plots
from controller_service.tools.report.run import Run
from controller_service.tools.report.verdict import header
from controller_service.tools.simulation import latency_percentiles

_HEAD = """<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'">"""
_HOW_TO = "Drag across a chart to zoom, and double-click to see it all. Click a legend's entry to hide its line."
_LONGEST_OPEN_TABLE = 16
_MOST_CONFIG_ENTRIES = 10_000


def render(run: Run) -> str:
    style, script = (files(__package__).joinpath(name).read_text(encoding="utf-8") for name in ("page.css", "plots.js"))
    policy = _HEAD.format(digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    head = tag("head", Html(policy), tag("title", f"{run.name}: control report"), tag("style", Html(style)))
    with np.errstate(over="ignore", invalid="ignore"):  # a run that diverged is still worth a page
        laws, events = Laws.of(run.last_policy) if run.last_policy else None, episodes(run)
        start, end = run.clock(run.t[[0, -1]] + [0, 1])
        plots = Plots((start, end), [each.lane(run) for each in events])
        sections = {
            "Spectrum, before and after": _spectra(run, plots),
            "Sensitivity and step response": _robustness(run, plots, laws),
            f"Events, {reading_noun(run.design)}s and inputs": _signals(run, plots, events),
            "Cost": _cost(run, plots),
            "Disturbance": _disturbance(run, plots),
            "Learned policy": _policy(run, plots),
            "Latency": _latency(run, plots),
            "Set-up": _set_up(run),
        }
        body = [tag("section", tag("h2", title), *parts) for title, parts in sections.items()]
        top = tag("header", *header(run, laws, events))
    no_script = tag("noscript", tag("p", "The charts need JavaScript. The verdict and the tables do not."))
    footer = tag("footer", f"Made by controller-service {__version__}.")
    main = tag("main", top, no_script, tag("p", _HOW_TO, kind="quiet how"), *body, footer)
    whole = tag("body", main, plots.data(), tag("script", Html(script)))
    return f'<!DOCTYPE html>\n<html lang="en">{head}{whole}</html>\n'


def _spectra(run: Run, plots: Plots) -> Iterator[Html]:
    if not (found := charts.spectrum_charts(run)):
        yield tag("p", "The run is too short, or too still, for a spectrum.")
        return
    used = run.t[charts.settled_rows(run)]
    caption = f"Amplitude spectral densities, in each signal's units, from step {used[0]:,.0f} on"
    caption += ", without the steps of faults and gaps." if len(used) < np.count_nonzero(run.t >= used[0]) else "."
    caption += " A reading is taken as its error from the set-point." * (run.reference is not None)
    if run.alone:
        caption += f" Where blue lies below orange, the signal moves less than it does under {run.base}."
    yield plots.figure(found, caption)


def _robustness(run: Run, plots: Plots, laws: Laws | None) -> Iterator[Html]:
    if laws is None:
        yield tag("p", "Without a model, neither can be worked out.")
        return
    caption = (
        "Below 1, feedback reduces a load at the input, and above 1 it amplifies it. "
        "The higher the peak, the smaller the error in the model that could make the loop unstable."
    )
    yield plots.figure([charts.sensitivity_chart(run, laws)], caption)
    caption = (
        "A load of one unit is added to the input at time 0, and stays. The responses are the model's, from rest, "
        "without limits or the supervisor."
    )
    caption += f" These are for the first {MOST_LOADS} inputs of {run.design.n_u}." * (run.design.n_u > MOST_LOADS)
    steps = charts.step_charts(run, laws)
    caption += ' The learned law has a slow tail, which "all" shows.' * bool(steps[0].opens_to)
    yield plots.figure(steps, caption)


def _cost(run: Run, plots: Plots) -> Iterator[Html]:
    caption = "Each controller meets the same disturbances. Below the dotted line, learning pays."
    yield plots.figure(charts.cost_charts(run), caption if run.baselines else "There is no baseline to compare with.")
    outcomes = {charts.THIS_LOOP: run.outcome, **run.baselines}
    rows = [(name, number(each.total, ".6g"), number(each.total / len(each.costs))) for name, each in outcomes.items()]
    yield table(("controller", "total cost", "mean a step"), rows)


def _signals(run: Run, plots: Plots, events: list[Episodes]) -> Iterator[Html]:
    if events:
        rows = [
            (each.status, each.meaning, f"{len(each.starts):,}", f"{each.lengths.max():,.0f}", f"{each.starts[0]:,.0f}")
            for each in events
        ]
        yield table(("status", "meaning", "times", "longest, in steps", "first at step"), rows, kind="facts events")
    else:
        yield tag("p", 'Every reply had the status "ok".')
    lanes = [Chart("Events", run.clock_label, [], TIME)] * bool(events)
    traces = [*charts.signal_charts(run, inputs=False), *charts.signal_charts(run, inputs=True)]
    caption = "All charts on the time axis zoom together. A band spans the least and the greatest of many steps."
    if (width := charts.span_width(run)) > 1:
        caption += f" To keep the file small, it holds only those two of every {width:,} steps; a shorter run has all."
    if len(traces) < run.design.n_y + run.design.n_u:
        caption += f" These are the {len(traces)} signals that moved most, of {run.design.n_y + run.design.n_u}."
    yield plots.figure([*lanes, *traces], caption)
    yield _signal_table(run)


def _signal_table(run: Run) -> Html:
    design, alone, rows = run.design, run.baselines.get(run.base), []
    for inputs, field, centre in ((False, "x", design.y_op), (True, "u", design.u_op)):
        names, values = signal_names(design)[inputs], getattr(run.outcome.trajectory, field)
        ours = rms(values - centre)
        theirs = rms(getattr(alone.trajectory, field) - centre) if alone else np.full(len(names), np.nan)
        limited = ((values <= design.u_min) | (values >= design.u_max)).mean(axis=0) if inputs else [None] * len(names)
        for i, name in enumerate(names):
            change = f"{ours[i] / theirs[i] - 1:+.0%}" if theirs[i] > 0 and ours[i] < 1e3 * theirs[i] else "–"
            extremes = (number(extreme, ".5g") for extreme in (values[:, i].min(), values[:, i].max()))
            rows.append((name, number(ours[i]), number(theirs[i]), change, *extremes, number(limited[i], ".1%")))
    heading = ("signal", "rms deviation", f"under {run.base}", "change", "least", "greatest", "at a limit")
    return _long_table(heading, rows, "Every signal")


def _disturbance(run: Run, plots: Plots) -> Iterator[Html]:
    if run.design.config.plant.is_unknown:
        yield tag("p", "Without a model, the disturbance cannot be told from the plant's response.")
        return
    found = disturbances(run.w, run.outcome.trajectory.x)
    if not found:
        reason = "The run is too short" if len(run.w) < FEWEST_SAMPLES else "The disturbance did not vary enough"
        yield tag("p", f"{reason} for a spectrum or tails.")
        return
    noun, meaning = reading_noun(run.design), "w = x' − Ax − Bu"
    if run.is_innovation:
        meaning = "shown as the innovation, which is what each reading holds beyond the filter's prediction"
    caption = (
        f"The disturbance is {meaning}, so it holds any error of the model too. "
        "A spectrum that is not flat can be foreseen, and that is the part that learning can cancel. "
        "A tail above the grey curve is heavier than a Gaussian's."
    )
    if len(found) > charts.MOST_LINES:
        caption += f" These are the {charts.MOST_LINES} of {len(found)} that are largest beside their {noun}'s motion."
    yield plots.figure(charts.disturbance_charts(run, found), caption)
    names = signal_names(run.design)[0]
    rows = [
        (
            names[each.state],
            *map(number, (each.mean, each.deviation)),
            f"{each.correlation:.3f}",
            f"{each.kurtosis:.1f}",
            f"{np.abs(each.scores).max():.1f} σ",
        )
        for each in sorted(found, key=lambda each: each.state)
    ]
    heading = (f"on the {noun}", "mean", "σ", "lag-1 correlation", "kurtosis (Gaussian: 3)", "largest")
    yield _long_table(heading, rows, f"Every {noun}'s disturbance")


def _policy(run: Run, plots: Plots) -> Iterator[Html]:
    is_plain = run.design.config.is_plain and not run.rehearsal
    test = ", but for the test signal" * ("identifying" in run.status)
    if not run.policy.any():
        yield tag("p", f"M stayed at zero, so the loop was {'K' if is_plain else 'its base'} alone throughout{test}.")
        return
    law = "The input is −Kx plus M times" if is_plain else "What is added to the base's input comes from M times"
    caption = f"{law} the recent disturbances. Level lines mean that the policy has settled."
    yield plots.figure(charts.policy_charts(run), caption)


def _latency(run: Run, plots: Plots) -> Iterator[Html]:
    latencies = run.latency_us[run.latency_us > 0]
    if not latencies.size:
        yield tag("p", "No latency was recorded.")
        return
    yield plots.figure(charts.latency_charts(run), run.latency_meaning)
    cells = {name: f"{value:,.1f}" for name, value in latency_percentiles(latencies).items()}
    if budget := run.design.config.budget_us:
        cells[f"steps over {budget:g} µs"] = f"{np.count_nonzero(latencies > budget):,}"
    yield table(("", *cells), [("µs", *cells.values())])


def _set_up(run: Run) -> Iterator[Html]:
    design = run.opened
    yield table((), design_rows(design), kind="facts")
    if design.A.size <= _MOST_CONFIG_ENTRIES:
        if design.config.base is None:
            gains = [(name, *map(number, row)) for name, row in zip(signal_names(design)[1], design.K, strict=True)]
            title = f"The gain K, for {gain_law(design).replace('-', '−')}"
            yield folded(title, table(("", *state_names(design)), gains))
        lines = config_text(config_as_given(design), "TOML").split("\n")
        yield folded("The config, as TOML", tag("pre", *(part for line in lines for part in (line, Html("\n")))))


def _long_table(heading: tuple[str, ...], rows: list[tuple[str, ...]], summary: str) -> Html:
    return table(heading, rows) if len(rows) <= _LONGEST_OPEN_TABLE else folded(summary, table(heading, rows))
