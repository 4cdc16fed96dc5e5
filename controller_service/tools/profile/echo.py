"""A lane's floor: a process that sends back what it gets and does nothing else. For ZeroMQ it is a pyzmq ROUTER."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import zmq

from controller_service.errors import InputError
from controller_service.service.system.processes import APART


@contextmanager
def echo_server(endpoint: str) -> Iterator[str]:
    """Run an echo bound to `endpoint`, which may have a wildcard port, and give the endpoint to connect to."""
    command = [sys.executable, "-P", "-m", __name__, endpoint]
    # It ends when its input closes, even if this process is killed.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **APART) as process:
        assert process.stdout is not None
        bound = os.fsdecode(process.stdout.readline()).strip()
        if not bound:
            raise InputError(f"the echo could not bind {endpoint}; try another --transport, or a shorter TMPDIR")
        yield bound


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


def _echo(endpoint: str) -> None:
    router = zmq.Context().socket(zmq.ROUTER)
    try:
        router.bind(endpoint)
    except zmq.ZMQError as error:
        sys.exit(str(error))
    print(router.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # Single frames and plain flags: the multipart helpers and enums would raise the floor and flatter the server.
    receive, send, more = router.recv, router.send, int(zmq.SNDMORE)
    while True:
        sender = receive()
        frame = receive()
        send(sender, more)
        send(frame)


def _echo_from_compiled_code(endpoint: str) -> None:
    from controller_service.service.express.thread import IS_SUPPORTED
    from controller_service.tools.profile.compiled_echo import echo_datagrams, echo_slots

    with ExitStack() as stack:
        print(
            echo_slots(stack, endpoint) if endpoint.startswith("shm:") else echo_datagrams(stack, IS_SUPPORTED),
            flush=True,
        )
        sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    (_echo_from_compiled_code if sys.argv[1].startswith(("udp:", "shm:")) else _echo)(sys.argv[1])
