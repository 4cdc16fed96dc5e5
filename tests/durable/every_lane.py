"""A real server with a plant on each lane, whose plain steps compiled code answers."""

import time
from contextlib import ExitStack, contextmanager, suppress

from controller_client import Connection
from controller_service.service.journal import layout
from fuzz.forks import PATIENCE_S, disregard_latency, forked_server
from fuzz.lanes import Plant, connect, shm_name
from fuzz.plants import CONFIGS
from tests.server_hooks import keep_loops_light

LANES = ("ipc", "udp", "shm")  # each loop has its lane's name


def steady():
    disregard_latency()
    keep_loops_light()


class Site:
    def __init__(self, folder, state, config=CONFIGS["limited"]):
        self.folder, self.state, self.config = folder, state, config
        self.plants = {lane: Plant(config, moves_from=20) for lane in LANES}

    @contextmanager
    def serving(self, *options, first=steady):
        """The server is killed when the block ends."""
        with ExitStack() as stack:
            options += ("--bind", f"ipc://{self.folder}/socket", "--udp", 0, "--shm", stack.enter_context(shm_name()))
            server = forked_server(*options, "--state-dir", self.state, log=self.folder / "log", first=first)
            addresses = (server := stack.enter_context(server)).wait()
            self._link = stack.enter_context(Connection(addresses["ipc"], timeout=PATIENCE_S))
            self.clients = {lane: stack.enter_context(connect(addresses, lane, lane, self.config)) for lane in LANES}
            for lane, client in self.clients.items():
                assert client.t == self.plants[lane].t, f"{lane} has lost steps"
            yield server

    def stats(self, lane):
        return self._link.request({"type": "stats", "loop": lane})

    def run_of(self, lane):
        (run,) = self.state.glob(f"run-*-{lane}")
        return run

    def step(self, lane, count=1):
        """Returns the statuses that were seen. Each input is compared with the twin's."""
        return {self.plants[lane].step(self.clients[lane]) for _ in range(count)}

    def step_until(self, lane, is_so, pause_s=0.0):
        seen, give_up = set(), time.monotonic() + 120
        while True:
            seen |= self.step(lane)
            if is_so():
                return seen
            assert time.monotonic() < give_up, f"{lane} has waited in vain: {self.stats(lane)}"
            time.sleep(pause_s)

    def step_until_status(self, lane, status, pause_s=0.0):
        self.step_until(lane, lambda: self.clients[lane].status == status, pause_s)
        return self.stats(lane)["journal"]

    def step_until_compiled(self, lane):
        before = self.stats(lane)["compiled_steps"]
        return self.step_until(lane, lambda: self.stats(lane)["compiled_steps"] > before + 2)

    def segment_in_use(self, lane):
        run = self.run_of(lane)
        for number in reversed(layout.list_segments(run)):
            with suppress(FileNotFoundError), layout.segment_path(run, number).open("rb") as file:
                if any(file.read(8)):
                    return number

    def step_until_safe(self, lane):
        """Until a checkpoint lies beyond the records that were lost."""
        run, number = self.run_of(lane), self.segment_in_use(lane)
        return self.step_until(lane, lambda: layout.list_checkpoints(run)[-1].segment >= number, pause_s=0.01)
