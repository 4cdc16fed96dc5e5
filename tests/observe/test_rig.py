"""The profiler's arithmetic, on a clock that the tests move by hand."""

import numpy as np
import pytest

from controller_service.tools.profile import rig
from controller_service.tools.profile.latency import PERCENTILES, Latencies, Tally
from controller_service.tools.profile.study import is_held, split_by_stage, verdict
from controller_service.tools.profile.workload import Workload, generated_plant


class ScriptedServer:
    """Both the clock and the link. Step t takes `delays_us[t]`, or else `usual_us`; None loses it."""

    def __init__(self, usual_us, delays_us):
        self.now, self.usual_us, self.delays_us = 0, usual_us, delays_us
        self.steps = []

    def perf_counter_ns(self):
        return self.now

    def wait_until(self, due_ns):
        self.now = max(self.now, due_ns)

    def encode(self, t, x):
        self.steps.append(t)
        return b""

    def exchange(self, frame):
        delay = self.delays_us.get(self.steps[-1], self.usual_us)
        self.now += 1000 * (delay or 0)
        return None if delay is None else b"reply"

    def decode(self, reply, x):
        return np.zeros(1), "ok"


@pytest.fixture
def drive(monkeypatch):
    def run(usual_us, delays_us, deadline_us=1000, seconds=1.0):
        server, tally = ScriptedServer(usual_us, delays_us), Tally(deadline_us)
        monkeypatch.setattr(rig, "time", server)
        monkeypatch.setattr(rig, "wait_until", server.wait_until)
        timeline = rig.Rig(server, Workload.of({"plant": generated_plant(2, 1)}, rows=300), 1000).run(seconds, tally)
        return tally.figures(), timeline

    return run


def test_a_stall_is_charged_to_every_step_that_it_delays(drive):
    figures, timeline = drive(100, {500: 50_000})
    # Step 500 + k ends at 50,000 + 100 k and was due at 1,000 k: it is late while 900 k < 49,000.
    assert figures["misses"] == figures["longest_miss_run"] == 55
    assert figures["steps"] == 1000
    assert figures["latency_us"]["max"] == 50_000
    assert figures["latency_us"]["p99"] == pytest.approx(50_000 - 900 * 10, rel=2e-3)
    assert figures["round_trip_us"]["p99"] == pytest.approx(100, rel=2e-3)  # what a naive profiler would report
    assert max(timeline, key=lambda point: point[1]) == [pytest.approx(0.5), 50_000]
    assert not is_held(figures, 1000)


def test_misses_apart_are_not_a_run_and_a_lost_step_is_a_miss(drive):
    figures, _ = drive(100, {10: 600, 11: 600, 20: 600, 30: None}, deadline_us=500)
    assert (figures["misses"], figures["longest_miss_run"]) == (4, 2)
    assert figures["statuses"] == {"ok": 999, "lost": 1}
    assert is_held(figures, 1000)


def test_an_overloaded_run_ends_and_counts_what_it_could_not_send(drive):
    figures, _ = drive(100_000, {})
    assert figures["statuses"] == {"ok": 31, "unsent": 969}
    assert figures["misses"] == figures["steps"] == 1000
    assert figures["latency_us"]["p50"] > 2e6


def test_a_generous_budget_does_not_excuse_falling_behind(drive):
    figures, _ = drive(1100, {}, deadline_us=1e6)
    assert figures["misses"] == 0
    assert not is_held(figures, 1000)


def test_the_histogram_agrees_with_numpy():
    samples = np.random.default_rng(0).lognormal(11, 1.5, 20_000).astype(int)
    latencies = Latencies()
    for ns in samples.tolist():
        latencies.record(ns)
    us = samples / 1e3
    expected = {name: np.sort(us)[round(share / 100 * len(us)) - 1] for name, share in PERCENTILES.items()}
    expected |= {"max": us.max(), "mean": us.mean(), "jitter": us.std()}
    assert latencies.summary() == pytest.approx(expected, rel=1e-3)
    shares, values = np.transpose(latencies.curve())
    assert [np.mean(us <= value) for value in values] == pytest.approx(shares / 100, abs=1e-3)


def test_transport_is_what_the_stages_before_the_reply_leave(drive):
    figures, _ = drive(100, {})
    took = {"decode": 4, "respond": 3, "journal": 2, "encode": 1, "send": 20, "prepare": 50}
    stages = {name: dict.fromkeys(("count", "mean", "p50", "p99", "max"), us) for name, us in took.items()}
    assert split_by_stage(figures, {"stages_us": stages})["transport"] == {
        "mean": 90,
        "p50": 90,
        "p99": None,
        "max": None,
    }


def test_the_verdict_is_the_fastest_rate_held_with_budgets_rounded_up():
    def run(rate_hz, held):
        latency = {"p99": 99.2, "p99.9": 181.0, "max": 2_000_000 / rate_hz}
        return {"n_x": 2, "n_u": 1, "rate_hz": rate_hz, "held": held, "latency_us": latency, "echo": {"held": True}}

    found = verdict([run(3000, True), run(100, True), run(5000, False)])
    assert (found["rate_hz"], found["budget_us"]) == (3000, {"p99": 100, "p99.9": 190, "max": 670})
    assert verdict([run(100, False)])["rate_hz"] is None
