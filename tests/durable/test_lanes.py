"""The journal as compiled threads write it, on every lane of a real server."""

import errno
import os
import threading
from functools import partial

import pytest

from controller_service.formats import records
from controller_service.service.express.thread import IS_SUPPORTED
from controller_service.service.journal import journal, layout, store
from controller_service.service.system.mapping import Mapping
from controller_service.tools.flight.replay import verify
from controller_service.tools.flight.runs import find_runs
from fuzz.plants import PAPER
from tests.durable.every_lane import LANES, Site, steady
from tests.servers import eventually

pytestmark = [
    pytest.mark.skipif(not IS_SUPPORTED, reason="needs compiled threads"),
    pytest.mark.usefixtures("no_resends"),
]

THREADS = ["steps-shm", "steps-udp", "steps-zeromq"]


def fit_faults(folder):
    """In the server: the disk is full while `full` exists, `flush-LANE` fails one flush, and bus errors tell.

    So does a loop's first spare segment, whose file exists before it can be used.
    """
    make_spare = journal.Journal._make_spare
    reserve, flush, detach = os.posix_fallocate, journal.flush_to_disk, Mapping._detach

    def reserve_unless_full(*arguments):
        if (folder / "full").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        reserve(*arguments)

    def flush_unless_told(path):
        if (order := folder / f"flush-{path.parent.name.rpartition('-')[2]}").exists():
            order.unlink()
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        flush(path)

    def detach_and_tell(mapping):
        (folder / f"sigbus-{threading.current_thread().name}").touch()
        return detach(mapping)

    def make_spare_and_tell(self):
        make_spare(self)
        if self._spares:
            (folder / f"spare-{self.name}").touch()

    steady()
    journal.Journal._make_spare = make_spare_and_tell
    os.posix_fallocate, journal.flush_to_disk, Mapping._detach = reserve_unless_full, flush_unless_told, detach_and_tell
    store.MAINTENANCE_INTERVAL_S = 0.03


@pytest.fixture
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("l")  # short, for the socket's sake
    return Site(folder, folder / "state")


def faulty(site, *options):
    return site.serving(*options, first=partial(fit_faults, site.folder))


def threads_with_bus_errors(site):
    return sorted(path.name.removeprefix("sigbus-") for path in site.folder.glob("sigbus-steps-*"))


def assert_records_again(site):
    (site.folder / "full").unlink(missing_ok=True)
    for lane in LANES:
        assert site.step_until_status(lane, "ok", pause_s=0.01)["recording"]
    for lane in LANES:
        assert site.step_until_safe(lane) | site.step_until_compiled(lane) == {"ok"}


def assert_restart_recovers(site):
    with site.serving():
        for lane in LANES:
            assert site.step(lane, 30) == {"ok"}


def test_a_full_disk_changes_no_input_on_any_lane(site):
    with faulty(site, "--state-limit-mb", 1):  # the cap keeps the segments short
        for lane in LANES:
            eventually((site.folder / f"spare-{lane}").exists)
            assert site.step_until_compiled(lane) == {"ok"}
        (site.folder / "full").touch()
        for lane in LANES:
            assert site.step_until_status(lane, "unrecorded")["error"] == os.strerror(errno.ENOSPC)
            assert site.step(lane, 20) == {"unrecorded"}
            assert site.stats(lane)["journal"]["unrecorded_steps"] == 21
        assert_records_again(site)
    assert_restart_recovers(site)


def test_a_bus_error_with_no_segment_to_move_to_is_unrecorded_at_once(site):
    with faulty(site):
        for lane in LANES:
            eventually((site.folder / f"spare-{lane}").exists)
            site.step_until_compiled(lane)
        (site.folder / "full").touch()
        for lane in LANES:
            for path in site.run_of(lane).glob("*.journal"):
                os.truncate(path, 0)
            assert site.step(lane, 20) == {"unrecorded"}
            assert site.stats(lane)["journal"]["unrecorded_steps"] == 20
        assert threads_with_bus_errors(site) == THREADS
        assert_records_again(site)
    assert_restart_recovers(site)


@pytest.mark.parametrize("udp_offset", [0, 1000])
def test_a_bus_error_with_a_spare_segment_costs_no_step(site, udp_offset):
    with faulty(site) as server:
        if udp_offset:  # a rig that starts its count anew, and joins its loop after a gap
            plant, client = site.plants["udp"], site.clients["udp"]
            site.step("udp", 10)
            client.t, plant.t = 0, plant.t + 1
            plant.twin.step(plant.x, t=plant.t)
            plant.apply(client.step(plant.x))
            assert client.status == "gap"
        for lane in LANES:
            eventually((site.folder / f"spare-{lane}").exists)
            site.step_until_compiled(lane)
            os.truncate(layout.segment_path(site.run_of(lane), site.segment_in_use(lane)), 0)
            assert site.step(lane, 20) == {"ok"}
            assert site.stats(lane)["t"] == site.plants[lane].t
        assert threads_with_bus_errors(site) == THREADS
        assert_records_again(site)
        site.step_until("udp", lambda: "changed from outside" in server.log_text())  # the log has a thread of its own
    assert_restart_recovers(site)


def test_a_flush_that_fails_leaves_a_journal_that_replays_whole(site):
    with faulty(site):
        for lane in LANES:
            site.step_until_compiled(lane)
            first = site.segment_in_use(lane)
            (site.folder / f"flush-{lane}").touch()
            site.step_until(lane, lambda lane=lane, first=first: site.segment_in_use(lane) > first, pause_s=0.005)
        assert_records_again(site)
    for run in find_runs(site.state):
        verdict = verify(run)
        assert (verdict.first_difference, verdict.last_step) == (None, site.plants[run.name].t - 1)
        assert (verdict.steps, verdict.damage) == (site.plants[run.name].t, [])
    assert_restart_recovers(site)


def records_without_times(run):
    found = []
    for number in layout.list_segments(run):
        data, offset = layout.segment_path(run, number).read_bytes(), records.HEADER_SIZE
        while any(data[offset:]):
            kind, frame, offset = records.read_frame(data, offset)  # which checks the CRC
            end = {records.STEP: records.STEP_HEAD, records.LATENCY: records.LATENCY_RECORD}[kind].size
            found.append(bytes(frame[: end - 8]) + bytes(frame[end:]))
    return found


@pytest.mark.parametrize("size", [3, 17])  # msgpack has another form for an array of 16 or more
def test_kernels_write_the_records_that_python_writes(tmp_path_factory, size):
    diagonal = [[0.5 * (row == column) for column in range(size)] for row in range(size)]
    config, written = {"plant": {"A": diagonal, "B": diagonal}, "learner": PAPER}, []
    for options in ((), ("--interpreted",)):
        folder = tmp_path_factory.mktemp("b")
        site = Site(folder, folder / "state", config)
        with site.serving(*options) as server:
            for lane in LANES:
                for _ in range(70):
                    site.step(lane)
                    figures = site.stats(lane)  # by its reply, Python has lent the loop
                assert figures["compiled_steps"] == 0 if options else figures["compiled_steps"] > 60
            assert server.stop() == 0
        written.append([records_without_times(site.run_of(lane)) for lane in LANES])
    assert written[0] == written[1]
    for found in written[0]:  # a latency, and steps with and without each of u_applied and a reference
        assert (len(found), len(set(map(len, found)))) == (140, 5)
