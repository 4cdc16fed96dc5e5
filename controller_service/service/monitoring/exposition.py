"""The process behind `serve --metrics`: turns the server's statistics into Prometheus's text format."""

import os
import shutil
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller_client import Connection, ServerTimeout, ServiceError
from controller_service.service.monitoring.metrics import listen
from controller_service.service.monitoring.survey import Margins, Stats, Survey, known, survey
from controller_service.service.system.processes import run_when_idle
from controller_service.service.system.yielding import Yielding, install_handler

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
ANSWER_TIMEOUT_S = 2.0
FRESH_FOR_S = 0.05  # however many scrape, and however often, the server is asked no more often than this

_US = 1e-6
_QUANTILES = {"0.5": "p50", "0.99": "p99", "0.999": "p999", "1": "max"}

# The metric's name, the key in the statistics, and the help text. A name that ends in _total is a counter.
_SERVER = (
    ("uptime_seconds", "uptime_s", "Time since the server started"),
    ("memory_bytes", "memory_bytes", "Memory that the open loops have allocated"),
    ("requests_refused_total", "requests_refused", "Requests answered with an error"),
    ("replies_dropped_total", "replies_dropped", "Replies that a client was not there to take"),
)
_LOOP = (
    ("steps_total", "steps", "Steps answered"),
    ("misses_total", "misses", "Steps that took the server longer than the budget"),
    ("stale_steps_total", "stale_steps", "Steps answered while learning was behind"),
    ("lost_steps_total", "lost_steps", "Steps that never arrived"),
    ("fallbacks_total", "fallbacks", "Falls back to K alone"),
    ("longest_miss_run", "longest_miss_run", "Most misses in a row"),
    ("budget_seconds", "budget_us", "Latency budget"),
    ("rate_hertz", "rate_hz", "Recent steps a second"),
    ("idle_seconds", "idle_s", "Time since the last step"),
    ("silent", "silent", "1 if the watchdog finds the plant silent"),
    ("unapplied", "unapplied", "1 while the rig reports that it does not apply the replies"),
    ("cost", "cost", "Sum of the cost"),
    ("k_alone_cost", "k_alone_cost", "Sum of what K alone would have cost"),
    ("recent_cost", "recent_cost", "Recent mean of the cost"),
    ("recent_k_alone_cost", "recent_k_alone_cost", "Recent mean of what K alone would have cost"),
    ("k_alone_known", "k_alone_known", "0 if what K alone would have cost of late cannot be known"),
    ("trust", "trust", "Weight given to the learned policy, from 0 to 1"),
    ("disturbance_rms", "disturbance_rms", "Size of the recovered disturbance"),
    ("disturbance_kurtosis", "disturbance_kurtosis", "Tail weight of the recovered disturbance; 3 if Gaussian"),
)
_MARGINS = (
    ("peak_sensitivity", "peak_sensitivity", "Peak sensitivity of the law in force, on the model"),
    ("disk_margin", "disk_margin", "Its disk margin"),
    ("gain_margin", "gain_margin", "The factor on the gain, nearest to 1, that would make it unstable"),
    ("phase_margin_degrees", "phase_margin", "Its phase margin"),
    ("delay_margin_steps", "delay_margin_steps", "Its delay margin"),
)
_JOURNAL = (
    ("recording", "recording", "1 if steps are being recorded"),
    ("unrecorded_steps_total", "unrecorded_steps", "Steps answered but not recorded"),
    ("disk_bytes", "disk_bytes", "Disk used by the state folder"),
)


class Exposition(Collector):
    """The metrics of one survey, or of a server that did not answer."""

    def __init__(self, found: Survey | None) -> None:
        self._found = found

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("controller_up", "1 if the server answered this scrape", self._found is not None)
        if self._found is None:
            return
        server, loops = self._found
        yield GaugeMetricFamily("controller_loops", "Open loops", len(loops))
        yield from _scalars("controller", _SERVER, [({}, server)])
        labelled = [({"loop": name}, known(stats)) for name, stats in loops.items()]
        yield from _scalars("controller_loop", _LOOP, labelled)
        yield from _scalars("controller_loop", _MARGINS, [(by, stats.get("margins") or {}) for by, stats in labelled])
        yield from _scalars("controller_journal", _JOURNAL, [(by, stats["journal"] or {}) for by, stats in labelled])

        yield from _identification(loops)

        warnings = GaugeMetricFamily("controller_loop_warnings", "Warnings in force", labels=["loop"])
        aside = GaugeMetricFamily("controller_loop_aside", "1 while learning stands aside", labels=["loop", "cause"])
        events = CounterMetricFamily("controller_loop_aside_events", "Times it did", labels=["loop", "cause"])
        drops = CounterMetricFamily("controller_udp_dropped", "Datagrams not answered", labels=["loop", "reason"])
        recent = Metric("controller_loop_recent_latency_seconds", "Time in the server, over recent steps", "gauge")
        latency = Metric("controller_loop_latency_seconds", "Time in the server, since the loop opened", "summary")
        stages = Metric("controller_loop_stage_seconds", "Time in each stage, since the loop opened", "summary")
        for name, stats in loops.items():
            warnings.add_metric([name], len(stats["warnings"]))
            for cause, count in stats["supervisor"]["events"].items():
                aside.add_metric([name, cause], stats["supervisor"]["cause"] == cause)
                events.add_metric([name, cause], count)
            for lane in stats["udp"]:
                for reason, count in lane["dropped"].items():
                    drops.add_metric([name, reason], count)
            _add_times(latency, {"loop": name}, stats["latency_us"])
            for stage, times in stats["stages_us"].items():
                _add_times(stages, {"loop": name, "stage": stage}, times)
            for statistic, value in stats["recent_latency_us"].items():
                if stats["latency_us"]["count"]:
                    recent.add_sample(recent.name, {"loop": name, "statistic": statistic}, value * _US)
        yield from (warnings, aside, events, drops, recent, latency, stages)


def _identification(loops: dict[str, Stats]) -> Iterator[Metric]:
    stage = GaugeMetricFamily("controller_loop_identification", "1 for the stage in force", labels=["loop", "stage"])
    tested = GaugeMetricFamily("controller_loop_tested_steps", "Steps of the latest test signal", labels=["loop"])
    for name, stats in loops.items():
        state = stats.get("identification") or {"stage": "off", "tested_steps": 0}
        stage.add_metric([name, state["stage"]], 1)
        tested.add_metric([name], state["tested_steps"])
    yield from (stage, tested)


def _scalars(
    prefix: str, table: tuple[tuple[str, str, str], ...], sources: list[tuple[dict[str, str], Stats]]
) -> Iterator[Metric]:
    for name, key, text in table:
        kind = "counter" if name.endswith("_total") else "gauge"
        metric = Metric(f"{prefix}_{name.removesuffix('_total')}", text, kind)
        for labels, stats in sources:
            if stats.get(key) is not None:
                metric.add_sample(f"{prefix}_{name}", labels, stats[key] * (_US if key.endswith("_us") else 1))
        yield metric


def _add_times(metric: Metric, labels: dict[str, str], times: Stats) -> None:
    count = times["count"]
    metric.add_sample(f"{metric.name}_count", labels, count)
    metric.add_sample(f"{metric.name}_sum", labels, count * times["mean"] * _US)
    for quantile, key in _QUANTILES.items():
        metric.add_sample(metric.name, labels | {"quantile": quantile}, times[key] * _US if count else float("nan"))


class _Page:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock, self._margins = threading.Lock(), Margins()
        self._body, self._stale_at = b"", 0.0

    def body(self) -> bytes:
        with self._lock:
            if time.monotonic() >= self._stale_at:
                try:
                    found = self._margins.add_to(survey(self._connection), self._connection)
                except (ServerTimeout, ServiceError):
                    found = None
                with Yielding():
                    self._body, self._stale_at = generate_latest(Exposition(found)), time.monotonic() + FRESH_FOR_S
            return self._body


class _Handler(BaseHTTPRequestHandler):
    timeout = 10.0

    def __init__(self, page: _Page, *connection: Any) -> None:
        self._page = page
        with suppress(OSError):  # a scraper that hangs up is no fault of the server's, and must not fill its log
            super().__init__(*connection)

    def do_GET(self) -> None:
        if self.path.partition("?")[0] != "/metrics":
            self.send_error(HTTPStatus.NOT_FOUND, "The metrics are at /metrics")
            return
        try:
            body = self._page.body()
        except Exception as error:  # told to the scraper, since a traceback would spoil the server's JSON log
            self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR, explain=repr(error))
            return
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", CONTENT_TYPE)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


def _serve(descriptor: str, host: str, port: str, folder: str, endpoint: str, *keys: str) -> None:
    listener = socket.socket(fileno=int(descriptor)) if int(descriptor) >= 0 else listen(host, int(port))
    install_handler()
    print("serving", flush=True)  # the server waits for this, so it comes before the low priority
    run_when_idle()
    server_key, client_key = keys or (None, None)
    page = _Page(Connection(endpoint, timeout=ANSWER_TIMEOUT_S, server_key=server_key, client_key=client_key))
    http = ThreadingHTTPServer(("", 0), partial(_Handler, page), bind_and_activate=False)
    http.socket.close()
    http.socket = listener
    threading.Thread(target=http.serve_forever, args=[None], daemon=True).start()
    sys.stdin.read()  # returns if the server dies
    listener.close()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
