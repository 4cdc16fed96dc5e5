import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from controller_client import Client
from controller_service.service.launch import launch
from controller_service.tools.runner import Plant, run_closed_loop

ODD_NAMES = ["<script>alert(1)</script>", "_$\\frac{$ & 温度\x01"]


class Page(HTMLParser):
    def __init__(self, path="report.html"):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def ratio(self):
        return float(re.search(r"(\S+) of LQR's cost, whole run", self.text)[1])


def test_a_simulation_is_one_page_in_which_names_stay_text(cli, config):
    words = (config({"state_names": ODD_NAMES, "input_names": ["</svg><b>"]}), "--steps", 1500)
    result = cli("report", *words)
    assert (result.status, result.err) == (0, "")
    page = Page()
    assert page.ratio == pytest.approx(cli("simulate", *words, "--json").json["ratio"], abs=5e-4)
    assert page.tags.count("svg") == 6
    assert not {"script", "b", "img", "link"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert {ODD_NAMES[0], "_$\\frac{$ & 温度\\x01", "</svg><b>"} <= set(page.texts)


def test_a_journal_gives_the_ratio_that_a_simulation_does(cli, config):
    plant = {"A": [[0.9]], "B": [[1.0]], "x_op": [3.0], "input_delay": 1}
    w = np.sin(0.1 * np.arange(1200))[:, None]
    with launch("--state-dir", "state") as server, Client(server.endpoint, "<i>rig</i>", {"plant": plant}) as client:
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


@pytest.mark.parametrize(
    ("plant", "others", "options", "words"),
    [
        ({}, {}, "--steps 1", "too short"),
        ({}, {"learner": {"kind": "none"}}, "--steps 100 --scale 0", "K alone throughout"),
        ({"A": [[2, 1], [0, 2]], "u_min": [-0.1], "u_max": [0.1]}, {}, "", "The loop diverged"),
    ],
)
def test_runs_with_little_to_show(cli, config, plant, others, options, words):
    assert cli("report", config(plant, **others), *options.split()).status == 0
    assert words in Page().text
    assert not re.search(r"\bnan\b", Page().text)


def test_the_page_cannot_replace_its_source(cli, config):
    assert ".html" in cli("report", config(), "-o", "c.json").err
    assert cli("check", "c.json").status == 0
