"""The sides of a benchmark that are written in C. They need a compiler, and the rig needs the C client's libraries."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CLIENT = HERE.parent / "clients" / "c"


def _start(stack, name, flags=(), arguments=()):
    program = Path(stack.enter_context(tempfile.TemporaryDirectory())) / name
    subprocess.run(["cc", "-O2", HERE / f"{name}.c", *flags, "-o", program], check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = stack.enter_context(subprocess.Popen([program, *arguments], **pipes, text=True))
    stack.callback(process.kill)
    return process


def udp_echo(stack):
    return f"udp://127.0.0.1:{int(_start(stack, 'udp_echo').stdout.readline())}"


class PacedRig:
    def __init__(self, stack, endpoint, loop, workload, rate_hz):
        libraries = subprocess.check_output(["pkg-config", "--cflags", "--libs", "libzmq", "msgpack"], text=True)
        flags = [*CLIENT.glob("src/*.c"), f"-I{CLIENT / 'include'}", *libraries.split(), "-lm"]
        plant = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "plant"
        np.concatenate([each.ravel() for each in (workload.design.A, workload.design.B, workload.gusts)]).tofile(plant)
        self._process, self._rate_hz = _start(stack, "paced_rig", flags, [endpoint, loop, plant]), rate_hz

    def run(self, seconds, tally):
        print(round(seconds * self._rate_hz), round(1e9 / self._rate_hz), file=self._process.stdin, flush=True)
        for latency_ns in map(int, self._process.stdout.readline().split()):
            tally.record("ok", latency_ns, latency_ns)
