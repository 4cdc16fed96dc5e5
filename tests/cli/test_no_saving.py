import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

STAGE = Path(__file__).parents[2] / "examples/rigs/stage.toml"


def follow(cli, command):
    program, *words = shlex.split(command)
    assert program == "controller-service"
    return cli(*words, "--json").json


def test_a_bare_run_at_the_limits_says_what_was_applied_and_suggests_one_that_saves(cli):
    out = cli("simulate", STAGE).out
    assert "1.000 of LQR's" in out
    assert re.search(r"force was at a limit in 100% .* rms 1, added to each state at every step", out)
    result = follow(cli, re.search(r"^try +(.*)", out, re.MULTILINE)[1])
    assert result["ratio"] < 0.7
    assert result["no_saving"] is None


@pytest.mark.parametrize(
    ("plant", "options", "reason"),
    [
        ({"u_op": [7], "u_min": [6.999], "u_max": [9]}, "--states 2 --steps 3000", "at a limit"),
        ({"du_max": [0.001]}, "--through-inputs --steps 3000 --scale=-2", "at a limit"),
        ({"A": [[1.1, 0.1], [0, 1.1]], "u_min": [-0.1], "u_max": [0.1]}, "--steps 3000", "at a limit"),
        ({}, "--correlation 0 --steps 3000", "can hardly be foreseen"),
        ({}, "--scale 0 --steps 3000", "disturbance is zero"),
        ({}, "--steps 5", "too short"),
    ],
)
def test_each_cause_is_named_and_its_suggestion_saves(cli, config, plant, options, reason):
    path = Path(config(plant)).rename("my plant.json")
    why = json.loads(cli("simulate", path, *options.split(), "--json").out)["no_saving"]
    assert reason in why["reason"]
    assert follow(cli, why["try"])["ratio"] < 0.9


def test_nothing_is_suggested_in_place_of_a_recording_or_of_a_learner(cli, config):
    np.save("w.npy", np.ones((300, 2)))
    why = cli("simulate", config({"u_max": [0.1], "u_min": [-0.1]}), "--disturbance", "w.npy", "--json").json
    assert "the recording" in why["no_saving"]["reason"]
    assert why["no_saving"]["try"] is None
    out = cli("simulate", config(learner={"kind": "none"}), "--steps", 10).out
    assert 'learner.kind is "none"' in out
    assert "\ntry " not in out
