import json
from dataclasses import dataclass

import pytest

from controller_service.cli.main import main


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def config(tmp_path):
    """Write c.json: a sampled double integrator, with changes to its plant and any other keys."""

    def write(plant=(), **others):
        double_integrator = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]]}
        (tmp_path / "c.json").write_text(json.dumps({"plant": double_integrator | dict(plant), **others}))
        return "c.json"

    return write
