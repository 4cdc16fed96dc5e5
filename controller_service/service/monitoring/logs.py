"""Structured logs that never hold up a reply.

Logging an event appends it to a bounded queue, and nothing more. A thread formats and writes the queue, so a slow or
blocked reader of standard error loses log lines, which are counted, rather than delaying a step.
"""

import json
import logging
import math
import os
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple

FORMATS = ("text", "json")
LEVELS = ("debug", "info", "warning", "error")

QUEUE_LENGTH = 4096
LONGEST_TEXT = 4000
REPEATS = 10  # of one event for one loop in a window; the rest are only counted
REPEAT_WINDOW_S = 10.0
WRITE_INTERVAL_S = 0.1
FLUSH_TIMEOUT_S = 2.0


class _Entry(NamedTuple):
    time: float
    level: int
    event: str
    message: str
    fields: dict[str, object]


def log_event(event: str, message: str, level: int = logging.INFO, **fields: object) -> None:
    """Log without blocking. `event` is a fixed name for programs to match, and `message` is for people."""
    if _writer is None:
        logging.getLogger("controller_service").log(level, "%s", _describe(message, fields))
    elif level >= _writer.level:
        _writer.add(_Entry(time.time(), level, event, message, fields))


@contextmanager
def writing_logs(format: str = "text", level: str = "info") -> Iterator[None]:
    """Write events, the standard library's log records and warnings to standard error until the block ends."""
    global _writer
    writer = _Writer(format, logging.getLevelNamesMapping()[level.upper()])
    handler, root = _Forwarder(), logging.getLogger()
    ours = logging.getLogger("controller_service")
    _writer = writer
    root.addHandler(handler)
    ours.setLevel(writer.level)
    logging.captureWarnings(True)
    writer.start()
    try:
        yield
    finally:
        logging.captureWarnings(False)
        ours.setLevel(logging.NOTSET)
        root.removeHandler(handler)
        _writer = None
        writer.stopping.set()
        writer.join(FLUSH_TIMEOUT_S)


def printable(text: str) -> str:
    """Escape whatever a terminal would act on: line breaks, escape sequences and direction overrides."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Forwarder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        fields = {"loop": record.loop} if hasattr(record, "loop") else {}
        if record.exc_info:
            fields["error"] = record.exc_info[1]
        log_event(getattr(record, "event", record.name), record.getMessage(), record.levelno, **fields)


class _Writer(threading.Thread):
    def __init__(self, format: str, level: int) -> None:
        super().__init__(name="logs", daemon=True)
        self.level = level
        self.stopping = threading.Event()
        self._render = _as_json if format == "json" else _as_text
        self._queue: deque[_Entry] = deque()
        self._lost = 0
        self._seen: dict[tuple[str, str | None], int] = {}

    def add(self, entry: _Entry) -> None:
        if len(self._queue) >= QUEUE_LENGTH:
            self._lost += 1
            return
        loop = entry.fields.get("loop")
        key = (entry.event, loop if isinstance(loop, str) else None)
        self._seen[key] = seen = self._seen.get(key, 0) + 1
        if seen <= REPEATS:
            self._queue.append(entry)

    def run(self) -> None:
        window_start = time.monotonic()
        while not self.stopping.wait(WRITE_INTERVAL_S):
            self._drain()
            if time.monotonic() - window_start >= REPEAT_WINDOW_S:
                window_start = time.monotonic()
                self._report_omissions()
        self._drain()
        self._report_omissions()

    def _drain(self) -> None:
        while self._queue:
            self._write(self._queue.popleft())

    def _report_omissions(self) -> None:
        seen, self._seen = self._seen, {}
        lost, self._lost = self._lost, 0
        for (event, loop), count in list(seen.items()):
            if count > REPEATS:
                fields = {"of": event, "count": count - REPEATS} | ({} if loop is None else {"loop": loop})
                self._write(_Entry(time.time(), self.level, "log_repeats", "repeats of an event were left out", fields))
        if lost:
            message = "events came faster than they could be written"
            self._write(_Entry(time.time(), logging.WARNING, "log_overflow", message, {"count": lost}))

    def _write(self, entry: _Entry) -> None:
        # Unbuffered: a thread stuck inside sys.stderr would hold its lock and abort the interpreter's exit.
        # One write a line also gives the GIL back to the server after each.
        text = self._render(entry) + "\n"
        with suppress(OSError, ValueError, AttributeError):  # a closed or full standard error must not stop control
            line = text.encode(os.device_encoding(sys.stderr.fileno()) or "utf-8", "backslashreplace")
            while line:
                line = line[os.write(sys.stderr.fileno(), line) :]


def _plain(value: object) -> bool | int | float | str | list[object] | None:
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, BaseException):
        return "".join(traceback.format_exception(value)).rstrip()[-LONGEST_TEXT:]
    text = str(value)
    return text if len(text) <= LONGEST_TEXT else text[:LONGEST_TEXT] + "..."


def _describe(message: str, fields: dict[str, object]) -> str:
    pairs = (f"{key}={json.dumps(_plain(value), ensure_ascii=False)}" for key, value in fields.items())
    return printable(" ".join([str(_plain(message)), *pairs]))


def _stamp(entry: _Entry) -> tuple[str, str]:
    moment = datetime.fromtimestamp(entry.time, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return moment, logging.getLevelName(entry.level).lower()


def _as_text(entry: _Entry) -> str:
    moment, level = _stamp(entry)
    return f"{moment} {level:<7} {entry.event}: {_describe(entry.message, entry.fields)}"


def _as_json(entry: _Entry) -> str:
    moment, level = _stamp(entry)
    head = {"time": moment, "level": level, "event": entry.event, "message": _plain(entry.message)}
    return json.dumps(head | {key: _plain(value) for key, value in entry.fields.items() if key not in head})


_writer: _Writer | None = None
