import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from controller_service.cli.main import main
from controller_service.formats import state as snapshots
from controller_service.tools.flight.recording import read_recording
from fuzz.plants import CONFIGS, PLANT, streamed_cost
from tests.durable.bench import Bench


def run(capsys, *words):
    status = main([str(word) for word in words])
    return status, *capsys.readouterr()


@pytest.mark.parametrize("name", ["auto", "limited"])
def test_a_recording_holds_what_the_plant_saw_and_no_w_spans_a_gap(store, state, name):
    bench = Bench(store, CONFIGS[name])
    bench.step(30)
    bench.lose(5)
    bench.step(30)
    t, x, u, applied, w = map(np.array, zip(*bench.rows, strict=True))
    recording = read_recording(state)
    for got, truth in ((recording.t, t), (recording.x, x), (recording.u, u), (recording.latency_us, t)):
        assert np.array_equal(got, truth)
    assert np.array_equal(recording.u_applied[:-1], applied[:-1])
    assert list(recording.status) == ["ok"] * 30 + ["gap"] + ["ok"] * 29
    unknown = np.isnan(recording.w).any(axis=1)
    assert list(t[unknown]) == ([29, 64] if name == "auto" else [29, 35, 36, 64])  # the delay hides two more
    assert recording.w[~unknown] == pytest.approx(w[~unknown], abs=1e-12)
    cost = ((x - bench.rig.x_op) ** 2).sum(axis=1) + ((applied - bench.rig.u_op) ** 2).sum(axis=1)
    assert recording.cost[:-1] == pytest.approx(cost[:-1])

    part = read_recording(state, first=10, last=19, policies=2)
    assert part.w == pytest.approx(w[10:20], abs=1e-12)
    assert list(part.policy_t) == [10, 19]


def test_streamed_costs_and_policies_are_those_of_their_own_step(store, state):
    bench = Bench(store, CONFIGS["streamed"])
    bench.step(21)
    bench.call("reveal", 20, streamed_cost(20))
    recording = read_recording(state, policies=99)
    x, u, applied = recording.x, recording.u, recording.u_applied
    for t in range(1, 21):
        cost = streamed_cost(t if t % 2 or t == 20 else t - 1)
        assert recording.cost[t] == pytest.approx(x[t] @ cost["Q"] @ x[t] + applied[t] @ cost["R"] @ applied[t])
    assert recording.policy[-1].any()
    for t in range(4, 21):
        past = np.concatenate([bench.rows[t - lag][4] for lag in range(1, 5)])
        assert u[t] == pytest.approx(recording.policy[t] @ past - recording.design.K @ x[t], abs=1e-12)


def test_a_rollback_shows_as_steps_taken_again(store, state, capsys):
    bench = Bench(store, CONFIGS["auto"])
    bench.step(3)
    saved = snapshots.pack(snapshots.take_snapshot(bench.loop))
    bench.step(2)
    snapshots.restore(bench.loop, snapshots.unpack(saved))
    bench.journal.call("restore", saved)
    bench.rig.t = 3
    bench.step(2)
    recording = read_recording(state)
    assert list(recording.t) == list(recording.policy_t) == [0, 1, 2, 3, 4, 3, 4]
    assert list(np.flatnonzero(np.isnan(recording.w[:, 0]))) == [4, 6]
    assert run(capsys, "replay", state)[0] == 0


def test_each_export_format_holds_the_same_numbers_and_names_stay_text(store, state, tmp_path, capsys):
    names = {"state_names": ["=1+1", 'a,"b";@c', "θ"], "input_names": ["-2", "+x"]}
    bench = Bench(store, {"plant": PLANT | names}, "=cmd")
    bench.step(150)
    for suffix in ("csv", "npz", "MAT"):
        assert run(capsys, "export", state, tmp_path / f"out.{suffix}", "--policies", 5)[0] == 0
    npz, mat = np.load(tmp_path / "out.npz", allow_pickle=False), scipy.io.loadmat(tmp_path / "out.MAT")
    assert np.array_equal(npz["x"], [row[1] for row in bench.rows])
    assert npz["policy"][-1].any()
    for name in ("t", "time", "x", "u", "u_applied", "w", "cost", "latency_us", "policy_t", "policy"):
        assert np.array_equal(npz[name], mat[name].reshape(npz[name].shape), equal_nan=True)
    assert [status.rstrip() for status in mat["status"]] == list(npz["status"]) == ["ok"] * 150
    assert [cell[0][0] for cell in mat["state_names"]] == list(npz["state_names"]) == names["state_names"]

    heading, *rows = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert heading[:10] == ["t", "time", "status", "latency_us", "cost", "x_=1+1", 'x_a,"b"_@c', "x_θ", "u_-2", "u_+x"]
    table = np.column_stack([npz[name] for name in ("latency_us", "cost", "x", "u", "u_applied", "w")])
    assert np.array_equal(np.array(rows)[:, 3:].astype(float), table, equal_nan=True)
    policies = np.loadtxt(tmp_path / "out.policy.csv", delimiter=",", skiprows=1)
    assert np.array_equal(policies, np.column_stack([npz["policy_t"], npz["policy"].reshape(5, -1)]))


def test_replay_verifies_every_loop_and_fails_on_damage(store, state, capsys):
    for name, config in CONFIGS.items():
        Bench(store, config, name + "\x1b[2J").step(40)
    status, out, _ = run(capsys, "replay", state)
    assert (status, out.count("40 (0 to 39)"), out.count("identical"), "\x1b" in out) == (0, 3, 3, False)
    store.close()
    path = next(state.glob("*auto*/00000001.journal"))
    path.write_bytes(path.read_bytes()[:1000])
    status, out, err = run(capsys, "replay", state, "--json")
    assert (status, json.loads(out)["verified"], "cut short" in err) == (1, False, True)
    assert run(capsys, "replay", next(state.glob("*limited*")))[0] == 0


def test_another_config_is_tried_on_the_recovered_disturbances(store, state, tmp_path, capsys):
    bench = Bench(store, CONFIGS["auto"])
    bench.step(400)
    A, B = bench.rig.A, bench.rig.B
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), np.eye(2))
    lqr = np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)

    def total(K):
        x, cost = np.zeros(3), 0
        for *_, w in bench.rows[:-1]:
            cost, x = cost + x @ x + x @ K.T @ K @ x, (A - B @ K) @ x + w
        return cost

    other = tmp_path / "other.json"
    for extra in ({}, {"plant": PLANT}):
        other.write_text(json.dumps({"K": (0.8 * lqr).tolist(), "learner": {"kind": "none"}} | extra))
        result = json.loads(run(capsys, "replay", state, "--config", other, "--json")[1])
        assert (result["steps"], result["cost"], result["lqr_cost"]) == pytest.approx(
            (399, total(0.8 * lqr), total(lqr))
        )
    assert "as recorded" in run(capsys, "replay", state, "--config", other)[1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("replay missing", "does not exist"),
        ("replay .", "holds no recording"),
        ("replay state --loop c", "it has 'a', 'b'"),
        ("replay state --loop b", "nothing to verify"),
        ("replay state --loop a --config small.json", "1 states and 1 inputs"),
        ("export state out.csv", "--loop"),
        ("export state out.xlsx --loop a", ".csv or .npz or .mat"),
        ("export state out.csv --loop b", "no steps"),
        ("export state out.csv --loop a --first 50", "only steps 0 to 4"),
        ("export state out.csv --loop a --first 3 --last 1", "swap"),
    ],
)
def test_a_mistake_is_named(store, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    Bench(store, CONFIGS["auto"], "a").step(5)
    Bench(store, CONFIGS["auto"], "b")
    Path("small.json").write_text('{"plant": {"A": [[0.5]], "B": [[1]]}}')
    status, _, err = run(capsys, *words.split())
    assert (status, cause in err) == (1, True), err
    assert not list(tmp_path.glob("out*"))
