import errno
import os
import shutil
import signal
import subprocess
import sys
from contextlib import closing

import pytest

from controller_service.service.journal import Store, layout
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from fuzz.plants import CONFIGS, PAPER, PLANT
from fuzz.soak import folder_bytes
from tests.durable.bench import Bench, as_if_killed, assert_goes_on_alike, disk_at_rest, restarted, settle

SMALL = {"plant": PLANT, "learner": PAPER}


def mend(store, bench):
    """The rounds of maintenance that a running server would have in a second or two."""
    for _ in range(3):
        settle(store, bench.journal)
        bench.step(checkpoints=True)


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS, errno.EIO])
def test_control_goes_on_through_an_outage_and_recording_resumes(store, tmp_path, monkeypatch, caplog, number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    bench = Bench(store, SMALL)
    with monkeypatch.context() as broken:
        broken.setattr(os, "posix_fallocate", fail, raising=False)
        broken.setattr(os, "fsync", fail)
        assert not bench.step(9000, checkpoints=True)
        figures = bench.journal.statistics()
        assert (figures["recording"], figures["error"]) == (False, os.strerror(number))
        assert 0 < figures["unrecorded_steps"] <= 9000
        assert os.strerror(number) in caplog.text
        assert "answered but not recorded" in caplog.text
    mend(store, bench)
    assert bench.step(20)
    settle(store, bench.journal)
    assert bench.journal.statistics()["warnings"] == []
    copy = as_if_killed(store, tmp_path / "copy")
    with restarted(copy) as (_, journals):
        assert_goes_on_alike(bench, journals["rig"].loop)
    verdict = verify(find_runs(copy)[0])
    assert (verdict.first_difference, verdict.last_step) == (None, 9022)
    assert "records are missing" in verdict.damage[0]


def test_a_loop_opened_on_a_broken_disk_is_recorded_once_it_can_be(store, state, tmp_path):
    (state / "run-000001-rig").touch()  # in the way of its folder
    bench = Bench(store, SMALL)
    assert not bench.step(10)
    (state / "run-000001-rig").unlink()
    mend(store, bench)
    assert bench.step(10)
    with restarted(as_if_killed(store, tmp_path / "copy")) as (_, journals):
        assert_goes_on_alike(bench, journals["rig"].loop)


@pytest.mark.parametrize("harm", ["truncate", "delete"])
def test_files_changed_under_the_map_neither_kill_nor_go_unnoticed(store, state, tmp_path, caplog, harm):
    bench = Bench(store, SMALL)
    bench.step(10)
    with disk_at_rest(store):
        for path in state.glob("*/*.journal"):
            if harm == "truncate":
                os.truncate(path, 0)  # the next append raises a real SIGBUS
        if harm == "delete":
            shutil.rmtree(state)
    bench.step(100)
    mend(store, bench)
    mend(store, bench)
    assert "changed from outside" in caplog.text
    assert bench.step(10)
    with restarted(as_if_killed(store, tmp_path / "copy")) as (_, journals):
        assert_goes_on_alike(bench, journals["rig"].loop)


def test_a_bus_error_that_is_not_the_journals_still_ends_the_process(tmp_path):
    script = """
import mmap, resource
from controller_service.service.system.mapping import survive_bus_errors
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
survive_bus_errors()
file = open("file", "w+b")
file.truncate(4096)
memory = mmap.mmap(file.fileno(), 4096)
file.truncate(0)
memory[0] = 1
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, timeout=120).returncode == -signal.SIGBUS


def test_the_cap_holds_and_takes_the_oldest_history_first(state, tmp_path):
    with closing(Store(state, limit_mb=1)) as store:
        old = Bench(store, SMALL, "old")
        old.step(100)
        old.journal.close()
        idle, busy = Bench(store, SMALL, "idle"), Bench(store, SMALL, "busy")
        idle.step(10)
        (state / "notes.txt").write_text("mine")
        for _ in range(80):
            assert busy.step(250, checkpoints=True)
            with disk_at_rest(store):
                assert folder_bytes(state) <= busy.journal.statistics()["disk_bytes"] <= 1e6
        copy = as_if_killed(store, tmp_path / "copy")
        assert sorted(path.name for path in copy.iterdir()) == ["notes.txt", "run-000002-idle", "run-000003-busy"]
        verdict = verify(find_runs(copy, "busy")[0])
        assert verdict.passes(0)
        assert 2000 < verdict.steps < 10_000
        with restarted(copy, limit_mb=1) as (_, journals):
            assert_goes_on_alike(idle, journals["idle"].loop)
            assert_goes_on_alike(busy, journals["busy"].loop)


def test_a_cap_reached_between_checkpoints_clears_by_itself(state):
    with closing(Store(state, limit_mb=1)) as store:
        bench = Bench(store, SMALL)
        assert not bench.step(12_000)
        assert "--state-limit-mb 1" in bench.journal.statistics()["error"]
        mend(store, bench)
        assert bench.step(10)


def test_a_stalled_disk_thread_and_a_huge_record_lose_nothing(store, tmp_path):
    bench = Bench(store, CONFIGS["auto"])
    with disk_at_rest(store):
        assert bench.step(8000)
        bench.journal.call("unknown", bytes(5 << 20))
        assert bench.step(10)
    copy = as_if_killed(store, tmp_path / "copy")
    assert len(layout.list_segments(next(iter(layout.list_runs(copy))))) >= 4
    with restarted(copy) as (_, journals):
        assert "1 records did not fit" in journals["rig"].statistics()["damage"][0]
        assert_goes_on_alike(bench, journals["rig"].loop)


def test_a_real_server_on_a_disk_that_fills_and_then_is_read_only(tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    trial = [*private, "mount", "-t", "tmpfs", "none", tmp_path]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("needs a private mount namespace, which this system does not grant")
    command = [*private, sys.executable, "-m", "tests.durable.small_disk", tmp_path]
    result = subprocess.run(command, cwd=__file__.rpartition("/tests/")[0], capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
