"""Processes that start in milliseconds, as copies of one that has loaded the kernels."""

import multiprocessing
import os
import sys
from contextlib import chdir, contextmanager
from multiprocessing import forkserver
from pathlib import Path

from benchmarks.awake import beside
from controller_service.cli import serve
from controller_service.cli.main import main

PATIENCE_S = 300

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["fuzz.warm"])


def forked(function, *arguments):
    with chdir(Path(__file__).parent.parent):  # where it finds `fuzz.warm`
        forkserver.ensure_running()
    return beside(function, *arguments, context=CONTEXT, daemon=True)


class Server:
    def __init__(self, process, news, log):
        self.process, self._news, self._log = process, news, log
        self.endpoints, self.endpoint = [], None

    def wait(self):
        """Until it answers. Returns its address for each scheme."""
        assert self._news.poll(PATIENCE_S), self.log_text()
        try:
            self.endpoints = self._news.recv()
        except EOFError:
            raise AssertionError(f"the server did not start: {self.log_text()[-2000:]}") from None
        self.endpoint = self.endpoints[0]
        return {address.partition(":")[0]: address for address in self.endpoints}

    def kill(self):
        self.process.kill()
        self.process.join()

    def stop(self):
        self.process.terminate()
        self.process.join(PATIENCE_S)
        return self.process.exitcode

    def log_text(self):
        return self._log.read_text(encoding="utf-8", errors="replace")


@contextmanager
def forked_server(*options, log, first=None):
    """`controller-service serve`, which is killed when the block ends. Its process calls `first` before it starts."""
    news, its_end = CONTEXT.Pipe(duplex=False)
    log.touch()
    with news, forked(_serve, list(map(str, options)), log, its_end, first) as process:
        its_end.close()
        yield Server(process, news, log)


def disregard_latency():
    """A worker that gives way keeps Python's lock for seconds on a busy machine, and only a budget needs a trial."""
    from controller_service.service import directory, pace, serving
    from controller_service.service.system import realtime, yielding

    realtime._WORKER_NICENESS, yielding.install_handler, serving._SWITCH_INTERVAL_S = 0, lambda: None, 5e-3
    directory.run_trial = lambda design: pace.run_trial(design) if design.config.budget_us else pace.Trial()


def _serve(options, log, news, first):
    from controller_service.service import serving

    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    serve._announce = news.send
    serving.warm_kernels = serving.keep_blas_to_one_thread = lambda: None  # both are done already
    if first:
        first()
    sys.exit(main(["serve", *options]))
