"""A store and its loops in this process, called in the order that the server calls them."""

import shutil
import threading
from contextlib import closing, contextmanager

from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.loop import Loop
from controller_service.formats.policy import read_policy
from controller_service.service.journal import Store
from fuzz.plants import Rig


def new_loop(config):
    return Loop(design(parse_config(config)))


def answer(loop, rig, wait=True):
    loop.x[:] = rig.x
    return loop.respond(rig.t, rig.news.get("cost"), rig.news.get("u_applied"), None, wait)


class Bench:
    """One loop with its plant. `rows` holds the truth of each step: t, x, u, the input taken, and w."""

    def __init__(self, store, config, name="rig"):
        self.journal, self.rig, self.rows = store.create(name, new_loop(config)), Rig(config), []

    @property
    def loop(self):
        return self.journal.loop

    def step(self, count=1, *, wait=True, checkpoints=False):
        """Return whether every step was recorded."""
        rig, journal, recorded = self.rig, self.journal, True
        for _ in range(count):
            status = answer(self.loop, rig, wait)
            recorded &= journal.step(rig.t, status, wait, rig.news.get("cost"), rig.news.get("u_applied"), None)
            journal.answered(1000 * rig.t)
            self.loop.prepare() if wait else self.loop.advance()
            if checkpoints and journal.due:
                journal.checkpoint()
            t, x, u = rig.t, rig.x, self.loop.u.copy()
            rig.apply(u)
            self.rows.append((t, x, u, rig.news.get("u_applied", u), rig.w))
        return recorded

    def call(self, method, *arguments):
        given = [read_policy(self.loop.design, *arguments)] if method == "load_policy" else arguments
        getattr(self.loop, method)(*given)
        self.journal.call(method, *arguments)

    def lose(self, count):
        for _ in range(count):
            self.rig.apply(self.loop.u)
        self.rig.news = {}


@contextmanager
def disk_at_rest(store):
    """Let the disk thread finish its jobs, and hold it still."""
    reached, released = threading.Event(), threading.Event()
    store._jobs.put(lambda: (reached.set(), released.wait()))
    assert reached.wait(120)
    try:
        yield
    finally:
        released.set()


def settle(store, journal=None):
    """Wait for the disk thread, and for one round of its maintenance of `journal`."""
    with disk_at_rest(store):
        if journal is not None:
            journal.maintain()


def as_if_killed(store, copy):
    """A kill leaves just what another process could read at that instant."""
    with disk_at_rest(store):
        return shutil.copytree(store._folder, copy)


@contextmanager
def restarted(folder, limit_mb=1024):
    with closing(Store(folder, limit_mb)) as store:
        yield store, {journal.name: journal for journal in store.recover()}


def assert_goes_on_alike(bench, other, steps=40):
    assert other.t == bench.loop.t
    assert other.u.tobytes() == bench.loop.u.tobytes()
    for _ in range(steps):
        answer(other, bench.rig)
        bench.step()
        assert other.u.tobytes() == bench.loop.u.tobytes()
