"""The paths that Linux does not take by itself."""

import errno
import os
import subprocess
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
import zmq

from controller_client import Connection, ServerTimeout
from controller_client.sockets import connect
from controller_service.service.system import disk, host, locks, processes
from controller_service.service.transports.access import Access
from controller_service.service.transports.keys import write_key_pair

OWNER = """
import pathlib, sys
from controller_service.service.system import locks
locks.IS_POSIX = False
release = locks.take_lock(pathlib.Path(), pathlib.Path("lock"))
print("held", flush=True)
sys.stdin.read()
"""


@pytest.fixture
def take(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "IS_POSIX", False)
    monkeypatch.setattr(locks, "_SETTLING_S", 0.02)
    return lambda: locks.take_lock(tmp_path, tmp_path / "lock")


def test_a_portable_lock_has_one_owner_and_ends_with_it(take, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", OWNER], cwd=tmp_path, **pipes) as owner:
        assert owner.stdout.readline().strip() == b"held"
        with pytest.raises(BlockingIOError):
            take()
        owner.kill()
    release = take()
    with pytest.raises(BlockingIOError):
        take()
    release()
    take()()
    assert [(path.name, path.stat().st_size) for path in tmp_path.iterdir()] == [("lock", 0)]


def test_a_users_file_in_the_locks_place_is_named_and_kept(take, tmp_path):
    (tmp_path / "lock").write_bytes(b"my notes")
    with pytest.raises(OSError, match="lock must be empty"):
        take()
    assert (tmp_path / "lock").read_bytes() == b"my notes"


@pytest.mark.parametrize(
    ("fault", "expected"), [(None, ["drive"]), (errno.ENOTSUP, ["drive", "fsync"]), (errno.EIO, ["drive", "raised"])]
)
def test_macos_flushes_the_drive_and_falls_back_only_where_it_cannot(tmp_path, monkeypatch, fault, expected):
    def control(descriptor, request):
        calls.append({51: "drive"}[request])
        if fault:
            raise OSError(fault, os.strerror(fault))

    calls = []
    monkeypatch.setattr(disk, "fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=control))
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    (tmp_path / "file").touch()
    try:
        disk.flush_to_disk(tmp_path / "file")
    except OSError:
        calls.append("raised")
    assert calls == expected


def test_a_file_that_another_program_holds_is_waited_for_but_not_for_ever(monkeypatch):
    def delete():
        if holds.pop():
            raise PermissionError
        return "gone"

    monkeypatch.setattr(disk, "_PAUSES_S", (0, 0))
    holds = [False, True, True]
    assert disk.patiently(delete) == "gone"
    holds = [False, True, True, True]
    with pytest.raises(PermissionError):
        disk.patiently(delete)


def test_work_is_not_timed_by_a_clock_that_only_ticks(monkeypatch):
    monkeypatch.setattr(time, "thread_time_ns", lambda: time.perf_counter_ns() // 15_625_000 * 15_625_000)
    assert host._work_clock() is time.perf_counter_ns
    monkeypatch.setattr(time, "thread_time_ns", iter(range(10**6)).__next__)
    assert host._work_clock() is time.thread_time_ns


def test_a_windows_path_survives_a_command_line(monkeypatch):
    monkeypatch.setattr(processes, "IS_WINDOWS", True)
    words, line = ["--state-dir", r"C:\rigs\#1", r"C:\my rig\a.toml"], r'--state-dir C:\rigs\#1 "C:\my rig\a.toml"'
    assert (processes.join_words(words), processes.split_words(line)) == (line, words)


def test_no_other_fault_on_windows_passes_for_a_closed_pipe(monkeypatch):
    monkeypatch.setattr(processes, "IS_WINDOWS", True)
    error = OSError(errno.EINVAL, "Invalid argument")
    assert processes.is_closed_pipe(error)
    error.winerror = 1455  # the paging file is too small
    assert not processes.is_closed_pipe(error)


def test_the_port_for_the_metrics_process_is_no_way_round_the_keys(tmp_path):
    (server, server_secret), (rig, _), (_, stranger) = (write_key_pair(tmp_path / n) for n in ("s", "rig", "other"))
    with (
        zmq.Context() as context,
        context.socket(zmq.ROUTER) as router,
        closing(Access(server_secret, [rig])) as access,
    ):
        router.linger = 0
        access.protect(router)
        endpoint, keys = access.admit_helper(router, tmp_path)
        for others in ({}, {"server_key": server, "client_key": stranger}):
            with Connection(endpoint, timeout=0.2, **others) as connection, pytest.raises(ServerTimeout):
                connection.request({"type": "ping"})
        with connect(endpoint, 60, *keys) as helper:
            helper.send(b"first")
            assert router.poll(60_000)
            assert router.recv_multipart()[-1] == b"first"
