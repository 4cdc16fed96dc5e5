import numpy as np
import pytest

from controller_service.service.monitoring.timing import FOLD_AT, STAGES, Timings
from controller_service.service.pace import Pace, Trial, allowance_ns


def test_percentiles_match_numpys_to_a_buckets_width():
    durations = (1000 + np.random.default_rng(0).lognormal(9, 1.5, (5000, 6))).astype(np.int64)
    timings = Timings()
    for step, row in enumerate(durations):
        timings.readings += (step * 2_000_000 + np.cumsum([0, *row[:5]])).tolist()
        timings.prepares.append(int(row[5]))
        if len(timings.readings) >= FOLD_AT:
            timings.fold()
    figures = timings.statistics()

    totals = durations[:, :5].sum(axis=1)
    summaries = [figures["latency_us"], *(figures["stages_us"][stage] for stage in STAGES)]
    for summary, truth in zip(summaries, [totals / 1000, *durations.T / 1000], strict=True):
        assert (summary["count"], summary["max"]) == (5000, truth.max())
        assert summary["mean"] == pytest.approx(truth.mean())
        for key, share in {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p999": 0.999}.items():
            assert 1 <= summary[key] / np.quantile(truth, share, method="inverted_cdf") <= 1.0225
    recent = figures["recent_latency_us"]
    assert 1 <= 1000 * recent["p99"] / np.quantile(totals[-1024:], 0.99, method="inverted_cdf") <= 1.0225
    assert recent["max"] == totals[-1024:].max() / 1000
    assert figures["rate_hz"] == pytest.approx(500)
    assert timings.usual_period_ns() == 2_000_000


def test_no_steps_and_an_hour_long_step_both_have_figures():
    timings = Timings()
    assert set(timings.statistics()["latency_us"].values()) == {0}
    timings.readings += [0, 0, 0, 0, 0, 3600 * 10**9]
    figures = timings.statistics()
    assert (figures["latency_us"]["max"], figures["stages_us"]["prepare"]["p99"]) == (3600e6, 0)


def test_a_recurring_spike_makes_a_loop_heavy_and_a_lone_one_does_not():
    allowance = allowance_ns([1000, None, 400])
    assert allowance == 200_000
    lone, recurring = Pace(Trial()), Pace(Trial())
    for step in range(3000):
        lone.observe(10**7 if step % 1000 == 0 else 1000, allowance)
        recurring.observe(300_000 if step % 100 == 0 else 1000, allowance)
        assert not lone.heavy
        assert recurring.heavy == (step >= 200)
    for _ in range(512):
        recurring.observe(1000, allowance)
    assert not recurring.heavy


def test_a_tighter_budget_makes_a_loop_heavy_before_it_has_overrun():
    pace = Pace(Trial(peak_ns=400_000))
    pace.expect(allowance_ns([1000]))
    assert not pace.heavy
    pace.expect(allowance_ns([500]))
    assert pace.heavy
