"""The manual is true: its Python runs, its commands run, and its links lead somewhere."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from controller_client import Client, Connection
from controller_service.cli import main as command_line
from tests.conftest import ROOT
from tests.servers import serving, unhurried

PAGES = [ROOT / "README.md", ROOT / "proto" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
# These listen on fixed ports, wait for Ctrl-C or take long. Other tests run them; here they are only parsed.
ONLY_PARSED = {"serve", "watch", "profile", "demo", "fmu", "study"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """The starter config, a server of it, and the journal of one loop."""
    folder = tmp_path_factory.mktemp("docs")
    assert command_line.main(["init", str(folder / "plant.toml")]) == 0
    with (
        serving(folder / "plant.toml", "--state-dir", folder / "state") as first,
        Client(first.endpoint, "rig-1", timeout=120) as client,
    ):
        for x in np.random.default_rng(0).normal(size=(100, client.n_x)):
            client.step(x)
        first.kill()
    with serving(folder / "plant.toml", "--state-dir", folder / "live") as server:
        yield folder, server.endpoint


@pages_with("python")
def test_python_runs(page, world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names = {"endpoint": world[1]}
    for block in blocks(page, "python"):
        with unhurried():
            exec(block.replace(DEFAULT_ENDPOINT, world[1]), names)
    assert np.isfinite(names["u"]).all()
    with Connection(world[1]) as connection:  # the pages use the same names
        for name in connection.request({"type": "list"})["loops"]:
            connection.request({"type": "close", "loop": name})


@pages_with("sh")
def test_commands_run(page, world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    shutil.copytree(world[0] / "state", "state")
    text = "".join(blocks(page, "sh"))
    if "controller-service init" not in text:
        shutil.copy(world[0] / "plant.toml", ".")
    for line in text.splitlines():
        match shlex.split(line.removesuffix(" &"), comments=True):
            case ["python", script, ">", output]:
                (tmp_path / output).write_bytes(subprocess.check_output([sys.executable, script]))
            case ["controller-service", name, *words] if name in ONLY_PARSED or "--scheduler" in words:
                parser = command_line._parser(name, "", "")
                importlib.import_module(f"controller_service.cli.{name}").configure(parser)
                parser.parse_args(words)
            case ["controller-service", *words]:
                assert command_line.main(words) == 0, line


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
