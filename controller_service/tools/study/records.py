"""A study's finished trials on disk, so that an interrupted study loses none. Version 1 is a JSON object a line."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

from controller_service.files.source import mistake
from controller_service.service.system.locks import take_lock
from controller_service.tools.study.trials import Result

VERSION = 1


class Records:
    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._file = file
        self.results: dict[str, Result] = {}
        file.seek(0)
        line = b"\n"
        for line in file:
            match _parsed(line):
                case {"version": 1, "key": str(key), "best_linear_cost": float(best), "costs": dict(costs), **rest}:
                    self.results[key] = Result(key, best, costs, str(rest.get("release", "0.1.0")))
                case {"version": int(version)} if version > VERSION:
                    raise mistake(path, f"has format {version}, and this release reads {VERSION}; upgrade it")
        if not line.endswith(b"\n"):  # torn by a kill; that trial runs again
            file.write(b"\n")

    def add(self, result: Result) -> None:
        self.results[result.key] = result
        self._file.write(json.dumps({"version": VERSION} | asdict(result)).encode() + b"\n")
        self._file.flush()


def _parsed(line: bytes) -> object:
    with suppress(ValueError, RecursionError):
        return json.loads(line)
    return None


@contextmanager
def open_records(folder: Path) -> Iterator[Records]:
    if folder.exists() and not folder.is_dir():
        raise mistake(folder, "is a file; name a folder with --output")
    folder.mkdir(parents=True, exist_ok=True)
    with (path := folder / "trials.jsonl").open("a+b") as file, ExitStack() as held:
        try:
            held.callback(take_lock(path, folder / "trials.lock"))
        except BlockingIOError:
            raise mistake(folder, "another study is writing there; wait for it, or choose another --output") from None
        yield Records(path, file)
