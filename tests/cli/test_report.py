import base64
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import control
import numpy as np
import pytest

from controller_client import Client
from controller_service import Controller
from controller_service.tools.runner import Plant, run_closed_loop
from tests.servers import (
    server,  # noqa: F401
    serving,
)

ODD_NAMES = ["<script>alert(1)</script>", "_$\\frac{$ & 温度\x01"]


class Page(HTMLParser):
    def __init__(self, path="report.html"):
        super().__init__()
        self.tags, self.links, self.texts, self.titles = [], [], [], []
        self.feed(source := Path(path).read_text(encoding="utf-8"))
        self.data = json.loads(re.search(r'id="charts">(.*?)</script>', source)[1])
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        if self.tags[-1:] not in (["script"], ["style"]):
            self.texts.append(data)
        if self.tags[-1:] == ["h3"]:
            self.titles.append(data)

    def curves(self, title):
        """The x and y of each line of a chart, by name."""

        def array(index):
            stored = self.data["arrays"][index]
            values = np.frombuffer(base64.b64decode(stored["bytes"]), "<f8" if stored["wide"] else "<f4")
            return values.astype(float) * stored["scale"] + stored["centre"]

        lines = self.data["charts"][self.titles.index(title)]["lines"]
        return {line["name"]: (array(line["x"]), array(line["y"])) for line in lines}

    def row(self, label):
        return self.texts[self.texts.index(label) + 1 :][:2]

    @property
    def ratio(self):
        return float(re.search(r"(\S+) of LQR's cost, whole run", self.text)[1])


def test_a_simulation_is_one_page_in_which_names_stay_text(cli, config):
    words = (config({"state_names": ODD_NAMES, "input_names": ["</svg><b>"]}), "--steps", 1500)
    result = cli("report", *words)
    assert (result.status, result.err) == (0, "")
    page = Page()
    assert page.ratio == pytest.approx(cli("simulate", *words, "--json").json["ratio"], abs=5e-4)
    assert page.tags.count("script") == 2
    assert not {"b", "img", "link"} & set(page.tags)
    assert not page.links
    assert {ODD_NAMES[0], "_$\\frac{$ & 温度\\x01", "</svg><b>"} <= set(page.texts)


def test_a_journal_gives_the_ratio_that_a_simulation_does(cli, config):
    plant = {"A": [[0.9]], "B": [[1.0]], "x_op": [3.0], "input_delay": 1}
    w = np.sin(0.1 * np.arange(1200))[:, None]
    with serving("--state-dir", "state") as own, Client(own.endpoint, "<i>rig</i>", {"plant": plant}) as client:
        run_closed_loop(Plant(np.array([[0.9]]), np.eye(1), x_op=3.0, input_delay=1), client.step, w)
        client.step([3.0], t=1300)
        assert cli("report", "state", "--last", 1199).status == 0
        assert cli("report", "state", "--first", 1000, "-o", "gap.html").status == 0
    np.save("w.npy", w)
    expected = cli("simulate", config(plant), "--disturbance", "w.npy", "--json").json["ratio"]
    assert Page().ratio == pytest.approx(expected, abs=5e-4)
    assert "<i>rig</i>" in Page().texts
    assert "1 gap" in Page("gap.html").text
    assert "is for a simulation" in cli("report", "state", "--seed", 1).err


def test_the_bases_curves_are_python_controls_and_the_learned_laws_agree_with_each_other(cli, config):
    A, B, C, dt = [[0.9, 0.1], [0, 0.8]], [[0], [0.2]], [[1, 0]], 0.1
    path = config(
        {"A": A, "B": B, "C": C, "dt": dt, "input_delay": 1},
        base={"num": [0.9, -0.8], "den": [1, -1], "time": "discrete"},
    )
    assert cli("report", path, "--steps", 2000).status == 0
    page, plant, delay = Page(), control.ss(A, B, C, 0, dt), control.tf(1, [1, 0], dt)
    law = control.tf([0.9, -0.8], [1, -1], dt) * delay
    sensitivity = page.curves("Sensitivity at the plant's input")
    hertz, shown = sensitivity["base"]
    exact = abs(1 / (1 + (law * control.tf(plant))(np.exp(2j * np.pi * hertz * dt))))
    np.testing.assert_allclose(shown, exact, rtol=1e-5)
    t, shown = page.curves("y1, after a load on u1")["base"]
    np.testing.assert_allclose(shown, control.step_response(control.feedback(plant, law), t).outputs, atol=1e-6)

    # The load and the delayed command that answers it add up to the step response of S.
    command = page.curves("u1, after a load on u1")["learned law"][1]
    hertz, shown = sensitivity["learned law"]
    pulse = np.diff(1 + np.append(0, command), prepend=0)
    transform = np.exp(-2j * np.pi * dt * np.outer(hertz, np.arange(len(pulse)))) @ pulse
    np.testing.assert_allclose(shown, abs(transform), atol=0.05)
    assert abs(shown - exact).max() > 0.2
    peaks = [float(cell.split()[0]) for cell in page.row("peak sensitivity")]
    assert peaks == pytest.approx([exact.max(), shown.max()], abs=0.01)
    assert ("above the usual bound" in page.text) == (shown.max() > 2)


def test_the_spectrum_shows_the_tone_that_was_cancelled_and_probes_are_counted(cli, config):
    w = np.sin(2 * np.pi * 0.02 * np.arange(3000)) + np.random.default_rng(0).normal(0, 0.05, 3000)
    np.save("w.npy", w)
    path = config({"A": [[0.9]], "B": [[1]], "dt": 0.01}, cost={"Q": 1, "R": 0.01})
    cli("report", path, "--disturbance", "w.npy")
    curves = Page().curves("x1, per √Hz")
    (hertz, before), (_, after) = curves["LQR"], curves["this loop"]
    assert hertz[before.argmax()] == pytest.approx(2, abs=0.2)
    pole = 0.9 - control.dlqr(0.9, 1, 1, 0.01)[0].item()
    assert np.sum(before**2) * hertz[0] == pytest.approx(0.5 / abs(np.exp(0.04j * np.pi) - pole) ** 2, rel=0.02)
    assert after.max() < 0.2 * before.max()

    controller = Controller(json.loads(Path(path).read_text()))
    run_closed_loop(Plant(np.array([[0.9]]), np.eye(1)), controller.step, w[:, None])
    probed = controller.stats()["supervisor"]["probed_steps"]
    assert (f"probed it, for {probed:,} step" in Page().text) == ("probing" in Page().texts) == (probed > 0)


def test_a_model_found_on_a_server_gives_margins(cli, config, server):  # noqa: F811
    path = config({"A": [[0.9]], "B": [[1]], "C": [[1]]}, base={"num": [0.5], "den": [1], "time": "discrete"})
    words = ("report", path, "--hide-model", "--excitation", 3, "--correlation", 0.5, "--scale", 0.1)
    assert cli(*words, "--steps", 3900, "--server", server.endpoint).status == 0
    assert "on the model found" in Page().text
    assert float(Page().row("peak sensitivity")[0].split()[0]) == pytest.approx(1.9 / 1.4, rel=0.05)
    cli(*words, "--steps", 500)
    assert "no model yet" in Page().text
    assert "peak sensitivity" not in Page().texts


def test_a_long_run_is_thinned_and_keeps_its_peak(cli, config, monkeypatch):
    monkeypatch.setattr("controller_service.tools.report.charts._MOST_POINTS", 1200)
    np.save("w.npy", np.where(np.arange(3000) == 1234, 7.0, 0.0))
    cli("report", config({"A": [[0.5]], "B": [[1]], "x_op": [1e9]}), "--disturbance", "w.npy")
    t, x = Page().curves("x1")["this loop"]
    assert "of every 30 steps" in Page().text
    assert len(t) == 200
    assert x.max() - 1e9 == pytest.approx(7)
    assert t[x.argmax()] == pytest.approx(1235, abs=30)


@pytest.mark.parametrize(
    ("plant", "others", "options", "words"),
    [
        ({}, {}, "--steps 1", "too short"),
        ({}, {"learner": {"kind": "none"}}, "--steps 100 --scale 0", "K alone throughout"),
        ({"A": [[2, 1], [0, 2]], "u_min": [-0.1], "u_max": [0.1]}, {}, "", "The loop diverged"),
        ({"u_min": [-0.1], "u_max": [0.1]}, {}, "--steps 300", "simulate c.json --through-inputs"),
    ],
)
def test_runs_with_little_to_show(cli, config, plant, others, options, words):
    assert cli("report", config(plant, **others), *options.split()).status == 0
    assert words in Page().text
    assert not re.search(r"\bnan\b", Page().text)


def test_the_page_cannot_replace_its_source(cli, config):
    assert ".html" in cli("report", config(), "-o", "c.json").err
    assert cli("check", "c.json").status == 0
