import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

from controller_service.errors import InputError
from controller_service.formats import state as snapshots
from controller_service.formats.policy import stored_policy
from controller_service.service.journal import Store, layout
from controller_service.service.journal.checkpoints import read_checkpoint
from controller_service.service.journal.recovery import recover
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from fuzz.plants import CONFIGS, PAPER, PLANT, streamed_cost
from tests.durable.bench import Bench, answer, as_if_killed, assert_goes_on_alike, disk_at_rest, restarted, settle

AUTO = CONFIGS["auto"]


def step_ends(data):
    """The offset after each step record, read as docs/durability.md describes the format."""
    offset, ends = 24, []
    while length := int.from_bytes(data[offset : offset + 4], "little"):
        assert zlib.crc32(data[offset : offset + length]).to_bytes(4, "little") == data[offset + length :][:4]
        kind, offset = data[offset + 4], offset + length + 4
        if kind == 1:
            ends.append(offset)
    return ends


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
@pytest.mark.parametrize("checkpoints", [False, True])
def test_a_killed_loop_goes_on_bit_for_bit(store, tmp_path, config, checkpoints):
    bench = Bench(store, config)
    assert bench.step(701)
    if checkpoints:
        bench.journal.checkpoint()
    assert bench.step(799, checkpoints=checkpoints)
    bench.lose(4)
    assert bench.step(50)
    with restarted(as_if_killed(store, tmp_path / "copy")) as (_, journals):
        figures = journals["rig"].statistics()
        assert figures["damage"] == []
        assert figures["recovered_steps"] < 1000 if checkpoints else figures["recovered_steps"] == 1550
        assert_goes_on_alike(bench, journals["rig"].loop)


def test_every_kind_of_call_survives(store, tmp_path):
    bench = Bench(store, CONFIGS["streamed"])
    bench.step(21)
    policy, saved = (
        stored_policy(bench.loop.design, bench.loop.policy_matrix()),
        snapshots.pack(snapshots.take_snapshot(bench.loop)),
    )
    bench.step(20)
    snapshots.restore(bench.loop, snapshots.unpack(saved))
    bench.journal.call("restore", saved)
    bench.rig.t = 21
    calls = [
        ("reveal", 20, streamed_cost(5)),
        ("reset_policy",),
        ("freeze", True),
        ("load_policy", policy),
        ("freeze", False),
    ]
    for number, call in enumerate(calls):
        bench.call(*call)
        with restarted(as_if_killed(store, tmp_path / str(number))) as (_, journals):
            assert_goes_on_alike(bench, journals["rig"].loop, steps=6)


def test_learning_that_was_under_way_is_finished_and_recorded(store, tmp_path):
    bench = Bench(store, {"plant": PLANT, "learner": PAPER, "budget_us": 100})
    for adopts in (True, True, False):
        bench.step(9, wait=False)
        bench.call("hand_over", 4)
        bench.journal.checkpoint()  # must decline: the learner may be half way
        bench.step(3, wait=False)
        if adopts:
            bench.loop.learn()
            bench.call("adopt")
    copy = as_if_killed(store, tmp_path / "copy")
    bench.loop.learn()
    bench.call("adopt")
    with restarted(copy) as (_, journals):
        assert journals["rig"].statistics()["recovered_steps"] == 36
        assert np.array_equal(journals["rig"].loop.policy_matrix(), bench.loop.policy_matrix())
        assert bench.loop.policy_matrix().any()
        bench.journal = journals["rig"]
        bench.step(5, wait=False)
    verdict = verify(find_runs(copy)[0])
    assert (verdict.passes(0), verdict.steps) == (True, 41)


def test_a_clean_stop_leaves_nothing_to_replay(store, state):
    bench = Bench(store, AUTO)
    bench.step(30)
    store.close()
    with restarted(state) as (_, journals):
        assert journals["rig"].statistics()["recovered_steps"] == 0
        assert_goes_on_alike(bench, journals["rig"].loop)


def test_work_brings_on_a_checkpoint_and_idleness_does_not(store, monkeypatch):
    monkeypatch.setattr("controller_service.service.journal.journal.CHECKPOINT_CPU_S", 0)
    bench = Bench(store, AUTO)
    settle(store, bench.journal)
    assert not bench.journal.due
    bench.step(3)
    settle(store, bench.journal)
    assert bench.journal.due
    bench.journal.checkpoint()
    settle(store, bench.journal)
    assert not bench.journal.due


def test_damage_at_any_byte_recovers_exactly_the_steps_before_it(store, tmp_path):
    Bench(store, {"plant": PLANT, "learner": {"kind": "none"}}).step(3)
    (run,) = layout.list_runs(as_if_killed(store, tmp_path / "copy"))
    path, checkpoint = layout.segment_path(run, 1), read_checkpoint(run, layout.list_checkpoints(run)[0])
    data = path.read_bytes()[:400]
    ends = step_ends(data)
    assert len(ends) == 3
    for offset in range(24, ends[-1]):
        flipped = data[:offset] + bytes([data[offset] ^ 0x10]) + data[offset + 1 :]
        for spoilt in (flipped, data[:offset]):
            path.write_bytes(spoilt)
            recovered = recover(checkpoint)
            assert recovered.loop.t == sum(end <= offset for end in ends)
            assert len(recovered.damage) == 1


def test_a_torn_tail_is_reported_and_the_run_goes_on(store, tmp_path, caplog):
    bench = Bench(store, AUTO)
    bench.step(20)
    copy = as_if_killed(store, tmp_path / "copy")
    (run,) = layout.list_runs(copy)
    data = layout.segment_path(run, 1).read_bytes()
    layout.segment_path(run, 1).write_bytes(data[: step_ends(data)[-1] - 20].ljust(len(data), b"\0"))
    with restarted(copy) as (second, journals):
        journal, (t, x, u, *_) = journals["rig"], bench.rows[-1]
        assert journal.loop.t == t == 19
        assert "torn or corrupt; the next step was 19" in caplog.text
        assert "damaged" in journal.statistics()["warnings"][0]
        journal.loop.x[:] = x
        journal.step(t, journal.loop.respond(t), True)
        assert np.array_equal(journal.loop.u, u)
        again = as_if_killed(second, tmp_path / "again")
    with restarted(again) as (_, journals):
        assert_goes_on_alike(bench, journals["rig"].loop)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(store, tmp_path):
    bench = Bench(store, AUTO)
    for _ in range(5):
        bench.step(20)
        bench.journal.checkpoint()
    copy = as_if_killed(store, tmp_path / "copy")
    *older, newest = sorted(copy.glob("*/*.checkpoint"))
    assert len(older) == 2  # the first, where a replay starts, and the one before
    newest.write_bytes(newest.read_bytes()[:-100])
    unfinished = newest.with_name("00000001-0000099999.checkpoint.partial")
    unfinished.write_bytes(b"half")
    with restarted(copy) as (_, journals):
        assert journals["rig"].statistics()["recovered_steps"] == 20
        assert newest.name in journals["rig"].statistics()["damage"][0]
        assert_goes_on_alike(bench, journals["rig"].loop)
    assert not unfinished.exists()


def test_a_loop_with_no_intact_checkpoint_is_left_alone_and_the_others_resume(store, state, caplog):
    for name in ("lost", "fine"):
        Bench(store, AUTO, name).step(5)
    store.close()
    for path in state.glob("*lost/*.checkpoint"):
        path.write_bytes(b"rubbish")
    before = {path: path.read_bytes() for path in state.glob("*lost/*")}
    with restarted(state) as (_, journals):
        assert list(journals) == ["fine"]
    assert "cannot be resumed" in caplog.text
    assert {path: path.read_bytes() for path in state.glob("*lost/*")} == before


@pytest.mark.parametrize("pattern", ["*/*.checkpoint", "*/00000001.journal"])
def test_a_newer_format_is_refused_not_mistaken_for_damage(store, tmp_path, pattern):
    Bench(store, AUTO).step(5)
    (path,) = as_if_killed(store, tmp_path / "copy").glob(pattern)
    data = path.read_bytes()
    header = data[:8] + struct.pack("<I", 99) + data[12:20]
    path.write_bytes(header + struct.pack("<I", zlib.crc32(header)) + data[24:])
    with pytest.raises(InputError, match=r"format 99.*upgrade"), restarted(tmp_path / "copy"):
        pass


def test_recovery_takes_the_recorded_input_when_it_computes_another(store, tmp_path):
    bench = Bench(store, AUTO)
    for _ in range(200):  # as another release might, but by far more than rounding
        status = answer(bench.loop, bench.rig)
        bench.loop.u *= 1.001
        bench.journal.step(bench.rig.t, status, True, None, bench.rig.news.get("u_applied"))
        bench.rig.apply(bench.loop.u)
    copy = as_if_killed(store, tmp_path / "copy")
    with restarted(copy) as (_, journals):
        loop = journals["rig"].loop
        assert journals["rig"].statistics()["damage"] == []
        assert np.array_equal(loop.u, bench.loop.u)
        answer(loop, bench.rig)
        loop.prepare()
        assert loop.step.estimator.w == pytest.approx(bench.rig.w, abs=1e-12)
    verdict = verify(find_runs(copy)[0])
    assert (verdict.different_inputs, verdict.first_difference) == (199, 1)
    assert verdict.largest_difference == pytest.approx(1e-3, rel=0.01)
    assert (verdict.passes(0), verdict.passes(1e-4), verdict.passes(1e-2)) == (False, False, True)


def test_a_closed_loop_stays_closed_and_its_name_starts_a_new_run(store, tmp_path):
    first = Bench(store, AUTO)
    first.step(5)
    first.journal.close()
    with restarted(as_if_killed(store, tmp_path / "closed")) as (_, journals):
        assert not journals
    Bench(store, CONFIGS["limited"]).step(2)
    copy = as_if_killed(store, tmp_path / "copy")
    assert [verify(run).steps for run in find_runs(copy, "rig")] == [5, 2]
    next(copy.glob("*/closed")).unlink()  # as when the disk refused it
    with restarted(copy) as (_, journals):
        assert journals["rig"].loop.t == 2


def test_any_name_stays_inside_the_folder_and_comes_back(store, state):
    names = ["../up", "a/b", "a b", "A-B", ".", "..", "nul\0", "CON", "-rf", "line\nbreak", "é" * 128, "x" * 128]
    for steps, name in enumerate(names):
        Bench(store, AUTO, name).step(steps)
    store.close()
    assert list(state.parent.iterdir()) == [state]
    assert all(path.name.replace("-", "").isalnum() and path.name.isascii() for path in state.iterdir())
    with restarted(state) as (_, journals):
        assert [(name, journal.loop.t) for name, journal in journals.items()] == list(
            zip(names, range(99), strict=False)
        )


def test_one_server_a_folder(store, state, tmp_path):
    (tmp_path / "link").symlink_to(state)
    (tmp_path / "file").touch()
    for path, cause in (
        (state, "another server"),
        (tmp_path / "link", "another server"),
        (tmp_path / "file", "a file"),
    ):
        with pytest.raises(InputError, match=cause):
            Store(path)
    store.close()
    Store(state).close()


@pytest.mark.skipif(not Path("/proc/self/smaps").exists(), reason="needs Linux's account of mapped pages")
def test_flushed_pages_leave_resident_memory_and_stay_in_the_journal(store, tmp_path):
    def resident_kb():
        mapping = Path("/proc/self/smaps").read_text().partition(str(bench.journal._segment.path))[2]
        return int(mapping.partition("Rss:")[2].split()[0])

    bench = Bench(store, AUTO)
    with disk_at_rest(store):
        bench.step(900)
        before = resident_kb()
        bench.journal.maintain()
        assert resident_kb() <= before - bench.journal._segment.offset // 2048
    bench.step(10)
    with restarted(as_if_killed(store, tmp_path / "copy")) as (_, journals):
        assert_goes_on_alike(bench, journals["rig"].loop)
