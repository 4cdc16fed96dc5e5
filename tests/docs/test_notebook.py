"""The notebook is plain Python, so it runs here without a Jupyter kernel."""

import json

import matplotlib.pyplot as plt

from tests.conftest import ROOT

CELLS = json.loads((ROOT / "examples" / "servo.ipynb").read_text(encoding="utf-8"))["cells"]
CODE = [cell for cell in CELLS if cell["cell_type"] == "code"]


def test_the_notebook_is_stored_without_outputs():
    assert all(cell["outputs"] == [] and cell["execution_count"] is None for cell in CODE)


def test_the_notebook_runs_and_draws(tmp_path, monkeypatch):
    def show():
        plt.savefig(f"{len(list(tmp_path.iterdir()))}.png")
        plt.close()

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in CODE:
        exec("".join(cell["source"]), names)
    assert len(list(tmp_path.iterdir())) == 2
