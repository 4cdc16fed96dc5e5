"""The top of a report: what the loop did and how much room it has, in a few sentences, and the table of margins."""

from collections.abc import Iterator

import numpy as np

from controller_service.tools.description import counted, margin_rows, signal_names
from controller_service.tools.report.charts import LEARNED, USUAL_PEAK
from controller_service.tools.report.events import Episodes
from controller_service.tools.report.laws import Laws
from controller_service.tools.report.markup import Html, number, table, tag
from controller_service.tools.report.run import Run
from controller_service.tools.simulation import latency_percentiles

_SAME = 0.005  # of the baseline's cost
_OFTEN_LIMITED, _OFTEN_PROBED = 0.01, 0.1  # of the steps


def header(run: Run, laws: Laws | None, events: list[Episodes]) -> Iterator[Html]:
    steps, dt = len(run.t), run.design.config.plant.dt
    yield tag("p", "Control report", kind="kicker")
    yield tag("h1", run.name)
    length = counted(steps, "step") + (f" of {dt:g} s" if dt else "")
    findings = [_robustness(run, laws), _supervision(run, events), _probes(run), _limits(run)]
    is_wary = any(wary for _, wary in findings) or run.outcome.trajectory.diverged or (run.ratio() or 0) > 1 + _SAME
    yield tag(
        "div",
        tag("p", f"{_comparison(run)} over {length}.", kind="lead"),
        *_no_saving(run),
        tag("p", findings[0][0]),
        tag("p", " ".join(words for words, _ in findings[1:] if words)),
        kind="verdict" + " wary" * bool(is_wary or run.no_saving),
    )
    yield tag("p", run.origin, kind="quiet")
    if laws:
        yield from _margins(run, laws)
    yield _cards(run)
    if run.rehearsal:
        yield table((), run.rehearsal.rows(), kind="facts")
    if run.warnings:
        yield tag("ul", *(tag("li", warning[:1].upper() + warning[1:]) for warning in run.warnings), kind="warnings")


def _comparison(run: Run) -> str:
    if run.outcome.trajectory.diverged:
        return "The loop diverged"
    if (ratio := run.ratio()) is None:
        return f"The loop's cost was {run.outcome.total:.4g}"
    if abs(ratio - 1) < _SAME:
        return f"The loop cost the same as {run.base}, to half a percent,"
    return f"The loop cost {abs(ratio - 1):.1%} {'less' if ratio < 1 else 'more'} than {run.base}"


def _no_saving(run: Run) -> Iterator[Html]:
    if run.no_saving:
        command = run.no_saving["try"]
        advice = (" Try ", tag("code", command)) if command else ()
        yield tag("p", f"There is no saving to speak of: {run.no_saving['reason']}.", *advice)


def _robustness(run: Run, laws: Laws | None) -> tuple[str, bool]:
    """Like the other findings: its words, and whether it calls for care."""
    if laws is None and (run.design.config.plant.is_unknown or run.rehearsal):
        return "The loop has no model yet, so nothing has been learned and its margins are unknown.", True
    if laws is None:
        return "The margins are unknown, since no policy on a model could be rebuilt for these steps.", True
    before, after = (law.margins["peak_sensitivity"] for law in (laws.base, laws.learned))
    is_peaked, delay = round(after, 2) > USUAL_PEAK, laws.learned.margins["delay_margin_steps"]
    bound = f"{'above' if is_peaked else 'within'} the usual bound of {USUAL_PEAK:g}"
    if not laws.policy.M.any():
        return f"No learned action is in force. The base's peak sensitivity is {before:.2f}, {bound}.", is_peaked
    words = f"On the model, learning took the peak sensitivity from {before:.2f} to {after:.2f}, {bound}."
    if is_hurried := delay is not None and delay < 1:
        words += " Less than one step of unmodelled delay would make the learned law unstable."
    if is_peaked or is_hurried:
        words += " Rely on it only if the model is that good"
        words += "; learner.max_sensitivity trades saving for margin." if after > before else "."
    return words, is_peaked or is_hurried


def _supervision(run: Run, events: list[Episodes]) -> tuple[str, bool]:
    if faults := [each for each in events if each.is_fault]:
        causes = "; ".join(f"{each.meaning} ({counted(len(each.starts), 'time')})" for each in faults)
        steps = int(np.isin(run.status, [each.status for each in faults]).sum())
        return f"Learning stood aside for {counted(steps, 'step')}: {causes}.", True
    if (kind := run.design.config.learner.kind) != "auto":
        return f'The learner "{kind}" has no supervisor.', False
    return "The supervisor reported no fault." * (run.last_policy is not None), False


def _probes(run: Run) -> tuple[str, bool]:
    words = f"An input was in doubt, and the supervisor probed it, for {counted(run.probed_steps, 'step')}."
    return words * bool(run.probed_steps), run.probed_steps > _OFTEN_PROBED * len(run.t)


def _limits(run: Run) -> tuple[str, bool]:
    design, u = run.design, run.outcome.trajectory.u
    if not np.isfinite([design.u_min, design.u_max]).any():
        return "", False
    counts = ((u <= design.u_min) | (u >= design.u_max)).sum(axis=0)
    if not counts.any():
        return "No input reached the end of its range.", False
    name, most = signal_names(design)[1][counts.argmax()], int(counts.max())
    words = f"The input {name} was at a limit for {counted(most, 'step')}, where linear margins do not hold."
    return words, most > _OFTEN_LIMITED * len(u)


def _margins(run: Run, laws: Laws) -> Iterator[Html]:
    config = run.design.config
    before, after = (dict(margin_rows(law.margins, config.plant.dt)) for law in (laws.base, laws.learned))
    rows = [(label, before.get(label, "–"), after.get(label, "–")) for label in before | after]
    yield table(("at the plant's input", run.own_base, LEARNED), rows, kind="facts margins")
    model = "the config's model" if laws.policy.design.config.plant == run.opened.config.plant else "the model found"
    note = f"The learned law is the base with the policy of step {laws.policy.t:,}, held fixed, on {model}."
    if config.base is not None and config.base.kind == "external":
        note += " The rig's own controller is inside that model, so its margins are not shown."
    yield tag("p", f"{note} The page cannot tell how near the plant is to that model.", kind="quiet")


def _cards(run: Run) -> Html:
    latencies = run.latency_us[run.latency_us > 0]
    statuses = zip(*np.unique(run.status[run.status != "ok"], return_counts=True), strict=True)
    degraded = ", ".join(f"{count:,} {status}" for status, count in statuses)
    cards = [
        (number(run.ratio(), ".3f"), f"of {run.base}'s cost, whole run"),
        (number(run.ratio(len(run.t) // 2), ".3f"), f"of {run.base}'s cost, second half"),
        (f"{latency_percentiles(latencies)['p99']:,.0f} µs" if latencies.size else "–", "latency, 99th percentile"),
        (f"{np.count_nonzero(run.status != 'ok'):,}", "degraded replies" + (f": {degraded}" if degraded else "")),
    ]
    return tag("div", *(tag("div", tag("strong", value), label) for value, label in cards), kind="cards")
