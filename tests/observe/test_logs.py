import json
import logging
import subprocess
import sys

import pytest

from controller_service.service.monitoring import logs
from controller_service.service.monitoring.logs import log_event, writing_logs

AWKWARD_NAME = 'rig "1"\n2026 error forged: \x1b[2J\u202e\u2028 é'


@pytest.fixture(autouse=True)
def patient_flush(monkeypatch):
    monkeypatch.setattr(logs, "FLUSH_TIMEOUT_S", 120)


def json_lines(capfd):
    return [json.loads(line) for line in capfd.readouterr().err.splitlines()]


def test_json_gives_back_the_fields(capfd):
    with writing_logs("json"):
        log_event("loop_opened", "opened", loop=AWKWARD_NAME, n_x=4, cost=float("nan"), time="mine")
    [line] = json_lines(capfd)
    assert line.pop("time").endswith("Z")
    assert line == {
        "level": "info",
        "event": "loop_opened",
        "message": "opened",
        "loop": AWKWARD_NAME,
        "n_x": 4,
        "cost": "nan",
    }


def test_text_keeps_a_name_on_one_printable_line(capfd):
    with writing_logs("text"):
        log_event("loop_opened", f"opened {AWKWARD_NAME}", loop=AWKWARD_NAME + "\ud800")
    [line] = capfd.readouterr().err.splitlines()
    assert line.isprintable()
    assert "é" in line


def test_level_filters_and_library_records_are_included(capfd):
    with writing_logs("json", "warning"):
        log_event("quiet", "not shown")
        try:
            raise KeyError("lost")
        except KeyError:
            logging.getLogger("elsewhere").exception("failed %d times", 2)
    [line] = json_lines(capfd)
    assert (line["event"], line["level"], line["message"]) == ("elsewhere", "error", "failed 2 times")
    assert "KeyError: 'lost'" in line["error"]


def test_repeats_are_counted_without_hiding_another_loop(capfd, monkeypatch):
    monkeypatch.setattr(logs, "REPEAT_WINDOW_S", 1e6)
    with writing_logs("json"):
        for _ in range(1000):
            log_event("gap", "lost samples", loop="noisy")
        log_event("gap", "lost samples", loop="calm")
    *shown, summary = json_lines(capfd)
    assert [line["loop"] for line in shown] == ["noisy"] * logs.REPEATS + ["calm"]
    assert (summary["event"], summary["loop"], summary["count"]) == ("log_repeats", "noisy", 1000 - logs.REPEATS)


def test_every_event_of_a_flood_is_written_or_counted(capfd, monkeypatch):
    monkeypatch.setattr(logs, "QUEUE_LENGTH", 10)
    monkeypatch.setattr(logs, "WRITE_INTERVAL_S", 1e6)
    with writing_logs("json"):
        for number in range(100):
            log_event("loop_opened", "opened", loop=str(number))
    *shown, summary = json_lines(capfd)
    assert (len(shown), summary["event"], summary["count"]) == (10, "log_overflow", 90)


def test_a_reader_that_never_reads_blocks_neither_logging_nor_exit():
    program = """
import time
from controller_service.service.monitoring import logs
logs.FLUSH_TIMEOUT_S = 0.1
with logs.writing_logs():
    for number in range(20000):
        logs.log_event("loop_opened", "x" * 500, loop=str(number))
        if number == 2000:
            time.sleep(0.3)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as process:
        try:
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_without_a_writer_events_reach_the_standard_logger(caplog):
    log_event("disk_full", "the disk is full", logging.WARNING, loop="rig")
    assert caplog.messages == ['the disk is full loop="rig"']
