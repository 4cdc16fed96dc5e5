"""A transport with no socket, so that fuzzers and tests drive the server's own path in their own process."""

import threading
from time import perf_counter_ns

from controller_service.protocol import limits
from controller_service.service.directory import Directory, plan_default
from controller_service.service.reply import Replier
from controller_service.service.scheduler import Scheduler
from controller_service.service.workers import Workers


class Direct:
    def __init__(self, default_config=None, store=None):
        self._bell = threading.Event()
        default = None if default_config is None else plan_default(default_config, limits.MEMORY_MB)
        self.scheduler = Scheduler(Workers(self._bell.set, lambda: None))
        self.directory = Directory(self.scheduler, default, store, limits.LOOPS, limits.MEMORY_MB)
        self.loops, self.replier = self.directory.loops, Replier(self.directory)

    def handle(self, frame):
        replies = []
        self.replier.answer(frame, perf_counter_ns(), lambda _, reply: replies.append(bytes(reply)), [])
        while not replies or any(isinstance(key, str) for key in self.scheduler.held):
            assert self._bell.wait(600), "a request got no reply"
            self._bell.clear()
            self.scheduler.workers.collect()
        (reply,) = replies
        return reply

    def close(self):
        self.directory.stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
