"""A state folder that an earlier release left behind, on another machine. Nothing here needs equal rounding."""

import json
import shutil

import numpy as np
import pytest

from controller_service.tools.flight.recording import read_recording
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from fuzz.journal import SAMPLE
from tests.durable.bench import restarted

EXPECTED = json.loads((SAMPLE / "expected.json").read_text())


def test_its_open_loops_resume_with_what_they_had_learned(state):
    with restarted(shutil.copytree(SAMPLE, state)) as (_, journals):
        assert list(journals) == [name for name, expected in EXPECTED.items() if expected["open"]]
        for name, journal in journals.items():
            loop, expected = journal.loop, EXPECTED[name]
            assert journal.statistics()["damage"] == []
            assert (loop.t, loop.u.tolist()) == (expected["t"], expected["u"][-1])
            error = np.linalg.norm(loop.policy_matrix() - expected["policy"]) / np.linalg.norm(expected["policy"])
            assert error < 1e-9
            assert loop.respond(loop.t) == "ok"


@pytest.mark.parametrize("name", EXPECTED)
def test_its_recordings_read_and_replay(name):
    recording = read_recording(SAMPLE, name)
    assert recording.u.tolist() == EXPECTED[name]["u"]
    verdict = verify(find_runs(SAMPLE, name)[0])
    assert (verdict.steps, verdict.damage) == (len(recording.t), [])
    assert verdict.other_release == "0.1.0"
    assert verdict.passes(1e-9) or verdict.first_difference > 16  # `auto` has changed since, once it has learned
