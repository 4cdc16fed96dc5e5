"""What each release stored opens whole. `auto`'s inputs are pinned within a release, and the others' for ever."""

import json
import shutil

import numpy as np
import pytest
import scipy.io

from controller_client import Client
from controller_service import Controller, InputError, __version__
from controller_service.cli.main import main
from controller_service.control.config import LoopConfig, parse_config
from controller_service.formats import state as states
from controller_service.formats.config import fingerprint
from controller_service.tools.flight import replay
from tests.released.conftest import RELEASES
from tests.released.record import EVERY, JOURNALS, SAVED_AT, STEPS
from tests.released.runs import CONFIGS, LATER, Rig, options
from tests.servers import serving

ROUNDING = {"rtol": 0, "atol": 1e-8}
every_run = pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in RELEASES for name in CONFIGS if each != "0.1.0" or name not in LATER]
)


def is_pinned(name, release):
    return release == __version__ or "kind" in CONFIGS[name].get("learner", {})


def rig_when_saved(sample, name):
    rig, inputs = Rig(name), iter(np.load(sample / "inputs.npz")[f"{name} until saved"])
    rig.run(lambda *_, **__: next(inputs), SAVED_AT)
    return rig


def assert_goes_on(controller, sample, name, release):
    policy = json.loads((sample / f"{name}.policy.json").read_text())
    rig = rig_when_saved(sample, name)
    assert controller.t == rig.t
    np.testing.assert_allclose(controller.save_policy()["M"], policy["M"], **ROUNDING)
    found = rig.run(controller.step, STEPS - SAVED_AT)[::EVERY]
    recorded, steps = np.load(sample / "inputs.npz")[f"{name} later"], None if is_pinned(name, release) else 1
    np.testing.assert_allclose(found[:steps], recorded[:steps], **ROUNDING)


def test_this_release_is_recorded():
    assert __version__ in RELEASES


@every_run
def test_a_run_gives_the_recorded_inputs_and_a_state_of_the_same_form(sample, release, name):
    controller = Controller(CONFIGS[name], **options(name))
    found, recorded = Rig(name).run(controller.step, SAVED_AT), np.load(sample / "inputs.npz")[f"{name} until saved"]
    steps = None if is_pinned(name, release) else 16  # until `auto` has learned anything
    np.testing.assert_allclose(found[:steps], recorded[:steps], **ROUNDING)
    ours, theirs = states.unpack(controller.save_state()), states.unpack((sample / f"{name}.state").read_bytes())
    assert (ours["config"] == theirs["config"]).all()
    assert release != __version__ or list(ours) == list(theirs)


@every_run
def test_a_state_is_restored_whole(sample, release, name):
    controller, state = Controller(CONFIGS[name], **options(name)), (sample / f"{name}.state").read_bytes()
    controller.restore_state(state)
    assert controller.stats()["steps"] == SAVED_AT
    if release == __version__:
        before, after = states.unpack(state), states.unpack(controller.save_state())
        assert {key for key in before if before[key].tobytes() != after[key].tobytes()} <= {"policy.history.oldest"}
    assert_goes_on(controller, sample, name, release)


@every_run
def test_a_policy_loads(sample, name):
    controller, policy = Controller(CONFIGS[name]), json.loads((sample / f"{name}.policy.json").read_text())
    controller.load_policy(policy)
    assert controller.save_policy()["M"] == policy["M"]


def test_a_stopped_server_resumes_its_open_loops(sample, release):
    with serving("--state-dir", sample / "stopped") as server:
        for name, ending in JOURNALS.items():
            with Client(server.endpoint, name, CONFIGS[name], timeout=120) as client:
                assert client.resumed == (ending == "open")
                if client.resumed:
                    assert client.stats()["journal"]["damage"] == []
                    assert_goes_on(client, sample, name, release)


@pytest.mark.parametrize("folder", ["stopped", "killed"])
def test_journals_export_and_report(sample, folder):
    recorded = np.load(sample / "export.npz")
    for kind in ("npz", "mat", "csv"):
        words = ["export", str(sample / folder), str(sample / f"new.{kind}"), "--loop", "gaps", "--policies", "3"]
        assert main(words) == 0
    found = np.load(sample / "new.npz")
    for key in set(recorded) - {"policy", "w", "cost"}:
        np.testing.assert_array_equal(found[key], recorded[key])
    for key in ("w", "cost"):
        np.testing.assert_allclose(found[key], recorded[key], **ROUNDING)
    assert found["policy"].shape == recorded["policy"].shape
    assert scipy.io.loadmat(sample / "new.mat").keys() >= scipy.io.loadmat(sample / "export.mat").keys()
    assert len({(sample / f"{stem}.csv").read_text().splitlines()[0] for stem in ("new", "export")}) == 1
    assert main(["report", str(sample / folder), "--loop", "limits", "-o", str(sample / "report.html")]) == 0


def test_replay_names_another_release_and_finds_no_damage(sample, release, capsys, monkeypatch):
    status = main(["replay", str(sample / "killed"), "--tolerance", "1e-8"])
    assert release != __version__ or (status, "another release" in capsys.readouterr().out) == (0, False)
    monkeypatch.setattr(replay, "__version__", "9.0")
    main(["replay", str(sample / "killed")])
    printed = capsys.readouterr()
    assert f"another release, {release}, wrote {SAVED_AT}" in printed.out
    assert "damage" not in printed.out + printed.err


def test_a_study_keeps_its_trials(sample, capsys):
    shutil.copy(sample / "study" / "trials.jsonl", sample / "before")
    assert main(["study", str(sample / "study.json"), "--output", str(sample / "study")]) == 0
    assert "4 of 4 trials were done already" in capsys.readouterr().err
    assert (sample / "study" / "trials.jsonl").read_bytes() == (sample / "before").read_bytes()


def test_a_state_is_migrated_through_each_later_version(sample, release, monkeypatch):
    """The next version is supposed to store `training.share` as `training.portion`."""

    def migrate(snapshot, fresh):
        return snapshot | {"training.portion": snapshot["training.share"]}

    renamed = {key.replace("training.share", "training.portion"): path for key, path in states.FIELDS["auto"].items()}
    monkeypatch.setitem(states.FIELDS, "auto", renamed)
    monkeypatch.setitem(states.MIGRATIONS, states.VERSION, migrate)
    monkeypatch.setattr(states, "VERSION", states.VERSION + 1)
    controller = Controller(CONFIGS["plain"])
    controller.restore_state((sample / "plain.state").read_bytes())
    assert_goes_on(controller, sample, "plain", release)
    newer = controller.save_state()
    monkeypatch.undo()
    with pytest.raises(InputError, match="newer controller-service"):
        controller.restore_state(newer)


def test_the_fingerprint_ignores_the_order_of_pythons_fields(monkeypatch):
    config, dump = parse_config(CONFIGS["limits"]), LoopConfig.model_dump
    before = fingerprint(config)
    monkeypatch.setattr(LoopConfig, "model_dump", lambda self: dict(reversed(dump(self).items())))
    assert fingerprint(config) == before
