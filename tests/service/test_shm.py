"""The shared-memory lane, driven by the client and by a writer that follows only proto/README.md."""

import mmap
import os
import secrets
import struct
import time
import zlib
from contextlib import ExitStack
from pathlib import Path

import msgpack
import numpy as np
import pytest

from controller_client import Client, Connection, ServiceError
from controller_service import Controller, InputError
from controller_service.service.express.thread import IS_SUPPORTED
from controller_service.service.launch import launch
from tests.server_hooks import keep_loops_light
from tests.servers import PLANT, eventually, serving
from tests.service.plants import waves

pytestmark = pytest.mark.skipif(not IS_SUPPORTED, reason="the shared-memory lane needs 64-bit Linux")


class Lane:
    def __init__(self):
        self.name = f"test-{secrets.token_hex(4)}"
        self.endpoint, self.folder = (
            f"shm://{self.name}",
            Path(f"/dev/shm/controller-service-{os.geteuid()}-{self.name}"),
        )

    def counts(self):
        with Connection(self.endpoint) as connection:
            return connection.request({"type": "list"})["server"]


@pytest.fixture(scope="module")
def lane():
    lane = Lane()
    with serving("--shm", lane.name, first=keep_loops_light) as lane.server:
        yield lane
    assert not lane.folder.exists()


def box(token, frame, seed):
    body = struct.pack("<qI", token, len(frame)) + frame
    return body + struct.pack("<I", zlib.crc32(body, seed))


def test_only_a_whole_and_fresh_slot_is_taken_for_a_step(lane, no_resends):
    with open(lane.folder / "slots", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        _, _, seed = struct.unpack_from("<8sqq", memory)
        request, reply = 4096 * (1 + 2 * 100), 4096 * (2 + 2 * 100)

        def post(content, token):
            memory[request : request + len(content)] = content
            struct.pack_into("<q", memory, 8 * (16 + 100), token)
            (lane.folder / "bell").write_bytes(b"!")
            eventually(lambda: struct.unpack_from("<q", memory, reply) == (token,))
            frame = memory[reply + 12 :][: struct.unpack_from("<I", memory, reply + 8)[0]]
            assert memory[reply:].startswith(box(token, frame, seed))
            return frame

        with Connection(lane.endpoint) as connection:
            connection.request({"type": "open", "version": 1, "loop": "raw", "config": PLANT})
            steps, twin = [{"type": "step", "loop": "raw", "t": t, "x": [1.0, t]} for t in range(3)], Controller(PLANT)
            connection.request(steps[0]), twin.step(steps[0]["x"]), connection.request({"type": "ping"})
            assert msgpack.unpackb(post(box(50, msgpack.packb(steps[1]), seed), 50))["u"] == twin.step([1, 1]).tolist()
            frame = msgpack.packb(steps[2])
            spoilt = {
                51: box(51, frame, seed)[:30],  # torn: the rest is the last step's
                40: box(40, frame, seed),
                52: box(52, frame, seed ^ 1),
                53: box(54, frame, seed),
                55: struct.pack("<qI", 55, 2**32 - 1),
                56: np.random.default_rng(0).bytes(4096),
            }
            assert [post(content, token) for token, content in spoilt.items()] == [b""] * 6
            assert (lane.counts()["shm_damaged"], connection.request({"type": "stats", "loop": "raw"})["t"]) == (6, 2)
            assert msgpack.unpackb(post(box(57, frame, seed), 57))["u"] == twin.step([1, 2]).tolist()


def test_what_is_unusual_gets_the_usual_replies_and_errors(lane):
    twin = Controller(PLANT)
    with Client(lane.endpoint, "unusual", PLANT) as client:
        for t in (0, 1, 2, 2, 7, 8):
            assert client.step([1, t], t=t).tolist() == twin.step([1, t], t=t).tolist()
            assert client.status == twin.status
        with pytest.raises(ServiceError, match="older than the latest"):
            client.step([1, 2], t=3)
        with pytest.raises(ServiceError, match="got 600 numbers"):
            client.step(np.ones(600))


def test_a_step_does_not_overtake_the_repeats_of_a_restart(lane, monkeypatch):
    """A client repeats a request to a server that is slow. Here the repeat is as late as it can be."""
    twin, states, restart = Controller(PLANT), waves(40), {"type": "restart", "loop": "repeated"}
    with Client(lane.endpoint, "repeated", PLANT, timeout=120) as client:
        for x in states[:20]:
            client.step(x), twin.step(x)
        client.restart(), twin.restart()
        client.stats()  # as an onlooker might
        collect = client._connection._slot.collect

        def collect_and_repeat(until):
            monkeypatch.undo()
            answer = collect(until + 120)
            client._connection._post(restart)
            return answer

        monkeypatch.setattr(client._connection._slot, "collect", collect_and_repeat)
        for x in states[20:]:
            client.step(x), twin.step(x), client.stats()
        assert client.save_state() == twin.save_state()


def test_clients_beyond_the_slots_are_served_too(lane):
    with ExitStack() as stack:
        for _ in range(128):
            stack.enter_context(Connection(lane.endpoint)).request({"type": "ping"})
        before, twin = lane.counts()["shm_answered"], Controller(PLANT)
        client = stack.enter_context(Client(lane.endpoint, "late", PLANT))
        assert [client.step(x).tolist() for x in waves(20)] == [twin.step(x).tolist() for x in waves(20)]
        assert lane.counts()["shm_answered"] == before


def test_an_idle_lane_does_not_wake(lane):
    (task,) = (
        path.parent
        for path in Path(f"/proc/{lane.server.process.pid}").glob("task/*/comm")
        if "shm" in path.read_text()
    )
    with Client(lane.endpoint, "idle", PLANT) as client:
        for x in waves(50):
            client.step(x)

        def has_rested():
            before = (task / "schedstat").read_text()
            time.sleep(0.3)
            return (task / "schedstat").read_text() == before

        eventually(has_rested)


@pytest.mark.parametrize("content", [b"", b"\xff" * 4096 * 257], ids=["truncated", "overwritten"])
def test_a_spoilt_file_is_made_anew(lane, content):
    inode, twin = (lane.folder / "slots").stat().st_ino, Controller(PLANT)
    (lane.folder / "slots").write_bytes(content)
    with open(lane.folder / "bell", "r+b", buffering=0) as bell:
        bell.write(b"!")
    eventually(lambda: (lane.folder / "slots").stat().st_ino != inode)
    with Client(lane.endpoint, f"after-{len(content)}", PLANT) as client:
        assert [client.step(x).tolist() for x in waves(200)] == [twin.step(x).tolist() for x in waves(200)]
        assert client.stats()["compiled_steps"]


def test_a_client_falls_back_while_the_server_is_dead_and_finds_the_next(tmp_path):
    lane, x = Lane(), np.array([1.0, 0.0])
    with ExitStack() as stack:
        first = stack.enter_context(serving("--shm", lane.name, "--state-dir", tmp_path))
        client = stack.enter_context(Client(lane.endpoint, "rig", PLANT, deadline_us=20_000, max_misses=None))
        eventually(lambda: client.step(x).size and client.t > 10)
        first.kill()
        np.testing.assert_allclose(client.step(x), -client.K @ x)
        assert client.status == "missed"
        stack.enter_context(serving("--shm", lane.name, "--state-dir", tmp_path))
        eventually(lambda: client.step(x).size and lane.counts()["shm_answered"] > 3)


def test_the_lane_is_one_users_and_one_servers(lane):
    assert [path.stat().st_mode & 0o077 for path in (lane.folder, lane.folder / "slots")] == [0, 0]
    with pytest.raises(InputError, match="another server offers"), launch("--shm", lane.name):
        pass
    assert lane.counts()["pid"] == lane.server.process.pid
    (exposed := Lane()).folder.mkdir()
    try:
        exposed.folder.chmod(0o777)
        with pytest.raises(ServiceError, match="only you can open"):
            Client(exposed.endpoint)
    finally:
        exposed.folder.rmdir()
    with pytest.raises(ServiceError, match="cannot name a shared-memory lane"):
        Client("shm://../etc")
