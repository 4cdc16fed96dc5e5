"""Lay out a report: the verdict first, and then the evidence. The page has no script and loads nothing."""

from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from controller_service import __version__
from controller_service.files.writing import config_text
from controller_service.tools.description import (
    config_as_given,
    counted,
    design_rows,
    gain_law,
    reading_noun,
    signal_names,
    state_names,
)
from controller_service.tools.report import charts
from controller_service.tools.report.markup import Html, figure, folded, table, tag
from controller_service.tools.report.measures import FEWEST_SAMPLES, disturbances, rms
from controller_service.tools.report.run import Run
from controller_service.tools.simulation import cost_ratio, latency_percentiles

_HEAD = """<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
_LONGEST_OPEN_TABLE = 16
_MOST_CONFIG_ENTRIES = 10_000


def render(run: Run) -> str:
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = tag("head", Html(_HEAD), tag("title", f"{run.name}: control report"), tag("style", Html(style)))
    sections = {
        "Cost": _cost,
        f"{reading_noun(run.design).title()}s and inputs": _signals,
        "Disturbance": _disturbance,
        "Learned policy": _policy,
        "Latency": _latency,
        "Set-up": _set_up,
    }
    with np.errstate(over="ignore", invalid="ignore"):  # a run that diverged is still worth a page
        body = [tag("section", tag("h2", title), *parts(run)) for title, parts in sections.items()]
        top = tag("header", *_verdict(run))
    footer = tag("footer", f"Made by controller-service {__version__}.")
    return f'<!DOCTYPE html>\n<html lang="en">{head}{tag("body", tag("main", top, *body, footer))}</html>\n'


def _verdict(run: Run) -> Iterator[Html]:
    steps, dt = len(run.t), run.design.config.plant.dt
    yield tag("p", "Control report", kind="kicker")
    yield tag("h1", run.name)
    length = counted(steps, "step") + (f" of {dt:g} s" if dt else "")
    yield tag("p", f"{_comparison(run)} over {length}.", kind="lead")
    yield tag("p", run.origin, kind="quiet")
    latencies = run.latency_us[run.latency_us > 0]
    degraded = ", ".join(f"{count:,} {status}" for status, count in run.statuses.items() if status != "ok")
    cards = [
        (_number(_ratio(run, 0), ".3f"), f"of {run.base}'s cost, whole run"),
        (_number(_ratio(run, steps // 2), ".3f"), f"of {run.base}'s cost, second half"),
        (f"{latency_percentiles(latencies)['p99']:,.0f} µs" if latencies.size else "–", "latency, 99th percentile"),
        (f"{steps - run.statuses['ok']:,}", "degraded replies" + (f": {degraded}" if degraded else "")),
    ]
    yield tag("div", *(tag("div", tag("strong", value), label) for value, label in cards), kind="cards")
    if run.rehearsal:
        yield table((), run.rehearsal.rows(), kind="facts")
    if run.warnings:
        yield tag("ul", *(tag("li", warning[:1].upper() + warning[1:]) for warning in run.warnings), kind="warnings")


def _ratio(run: Run, first: int) -> float | None:
    alone = run.baselines.get(run.base)
    if alone is None or alone.trajectory.diverged or run.outcome.trajectory.diverged:
        return None
    return cost_ratio(run.outcome.costs[first:].sum(), alone.costs[first:].sum())


def _comparison(run: Run) -> str:
    if run.outcome.trajectory.diverged:
        return "The loop diverged"
    if (ratio := _ratio(run, 0)) is None:
        return f"The loop's cost was {run.outcome.total:.4g}"
    if abs(ratio - 1) < 0.005:
        return f"The loop cost the same as {run.base}, to half a percent,"
    return f"The loop cost {abs(ratio - 1):.1%} {'less' if ratio < 1 else 'more'} than {run.base}"


def _cost(run: Run) -> Iterator[Html]:
    caption = "Each controller meets the same disturbances. Below the dashed line, learning pays."
    yield figure(charts.cost_chart(run), caption if run.baselines else "There is no baseline to compare with.")
    outcomes = {charts.THIS_LOOP: run.outcome, **run.baselines}
    rows = [
        (name, _number(each.total, ".6g"), _number(each.total / len(each.costs))) for name, each in outcomes.items()
    ]
    yield table(("controller", "total cost", "mean a step"), rows)


def _signals(run: Run) -> Iterator[Html]:
    design, alone, rows = run.design, run.baselines.get(run.base), []
    measured = f"{reading_noun(design)}s"
    for inputs, field, centre, noun in ((False, "x", design.y_op, measured), (True, "u", design.u_op, "inputs")):
        names, values = signal_names(design)[inputs], getattr(run.outcome.trajectory, field)
        caption = (
            f"The {noun}: this loop in blue"
            + f", {run.base} in grey" * bool(alone)
            + ", and any limit in reach in red" * inputs
            + "."
        )
        if len(names) > charts.MOST_PANELS:
            caption += f" These are the {charts.MOST_PANELS} largest of {len(names)}."
        yield figure(charts.signal_chart(run, inputs=inputs), caption)
        ours = rms(values - centre)
        theirs = rms(getattr(alone.trajectory, field) - centre) if alone else np.full(len(names), np.nan)
        limited = ((values <= design.u_min) | (values >= design.u_max)).mean(axis=0) if inputs else [None] * len(names)
        for i, name in enumerate(names):
            change = f"{ours[i] / theirs[i] - 1:+.0%}" if theirs[i] > 0 and ours[i] < 1e3 * theirs[i] else "–"
            extremes = (_number(extreme, ".5g") for extreme in (values[:, i].min(), values[:, i].max()))
            rows.append((name, _number(ours[i]), _number(theirs[i]), change, *extremes, _number(limited[i], ".1%")))
    heading = ("signal", "rms deviation", f"under {run.base}", "change", "least", "greatest", "at a limit")
    yield _long_table(heading, rows, "Every signal")


def _disturbance(run: Run) -> Iterator[Html]:
    if run.design.config.plant.is_unknown:
        yield tag("p", "Without a model, the disturbance cannot be told from the plant's response.")
        return
    found = disturbances(run.w, run.outcome.trajectory.x)
    if not found:
        reason = "The run is too short" if len(run.w) < FEWEST_SAMPLES else "The disturbance did not vary enough"
        yield tag("p", f"{reason} for a spectrum or tails.")
        return
    noun, meaning = reading_noun(run.design), "w = x' − Ax − Bu"
    if run.design.config.plant.n_outputs:
        meaning = "shown as the innovation, which is what each reading holds beyond the filter's prediction"
    caption = (
        f"The disturbance is {meaning}, so it holds any error of the model too. "
        "A spectrum that is not flat can be foreseen, and that is the part that learning can cancel. "
        "A tail above the dashed curve is heavier than a Gaussian's."
    )
    if len(found) > charts.MOST_LINES:
        caption += f" These are the {charts.MOST_LINES} of {len(found)} that are largest beside their {noun}'s motion."
    yield figure(charts.disturbance_chart(run, found), caption)
    names = signal_names(run.design)[0]
    rows = [
        (
            names[each.state],
            *map(_number, (each.mean, each.deviation)),
            f"{each.correlation:.3f}",
            f"{each.kurtosis:.1f}",
            f"{np.abs(each.scores).max():.1f} σ",
        )
        for each in sorted(found, key=lambda each: each.state)
    ]
    heading = (f"on the {noun}", "mean", "σ", "lag-1 correlation", "kurtosis (Gaussian: 3)", "largest")
    yield _long_table(heading, rows, f"Every {noun}'s disturbance")


def _policy(run: Run) -> Iterator[Html]:
    is_plain = run.design.config.is_plain and not run.rehearsal
    test = ", but for the test signal" * bool(run.statuses["identifying"])
    if not run.policy.any():
        yield tag("p", f"M stayed at zero, so the loop was {'K' if is_plain else 'its base'} alone throughout{test}.")
        return
    law = "The input is −Kx plus M times" if is_plain else "What is added to the base's input comes from M times"
    caption = f"{law} the recent disturbances. Level lines mean that the policy has settled."
    yield figure(charts.policy_chart(run), caption)


def _latency(run: Run) -> Iterator[Html]:
    latencies = run.latency_us[run.latency_us > 0]
    if not latencies.size:
        yield tag("p", "No latency was recorded.")
        return
    yield figure(charts.latency_chart(run), run.latency_meaning)
    cells = {name: f"{value:,.1f}" for name, value in latency_percentiles(latencies).items()}
    if budget := run.design.config.budget_us:
        cells[f"steps over {budget:g} µs"] = f"{np.count_nonzero(latencies > budget):,}"
    yield table(("", *cells), [("µs", *cells.values())])


def _set_up(run: Run) -> Iterator[Html]:
    design = run.opened
    yield table((), design_rows(design), kind="facts")
    if design.A.size <= _MOST_CONFIG_ENTRIES:
        if design.config.base is None:
            gains = [(name, *map(_number, row)) for name, row in zip(signal_names(design)[1], design.K, strict=True)]
            title = f"The gain K, for {gain_law(design).replace('-', '−')}"
            yield folded(title, table(("", *state_names(design)), gains))
        lines = config_text(config_as_given(design), "TOML").split("\n")
        yield folded("The config, as TOML", tag("pre", *(part for line in lines for part in (line, Html("\n")))))


def _long_table(heading: tuple[str, ...], rows: list[tuple[str, ...]], summary: str) -> Html:
    return table(heading, rows) if len(rows) <= _LONGEST_OPEN_TABLE else folded(summary, table(heading, rows))


def _number(value: float | None, form: str = ".4g") -> str:
    return "–" if value is None or np.isnan(value) else format(value + 0.0, form)
