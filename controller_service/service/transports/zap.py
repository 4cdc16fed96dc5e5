"""Answers libzmq when it asks whether a client may connect, by ZeroMQ's RFC 27.

pyzmq has a thread for this, but it needs asyncio, whose usual event loop on Windows cannot watch a ZeroMQ socket.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import zmq
from zmq.utils import z85

from controller_service.service.monitoring.logs import log_event

_ENDPOINT, _VERSION = "inproc://zeromq.zap.01", b"1.0"
_STOP = [b"stop"]


@contextmanager
def answering(context: "zmq.Context[zmq.Socket[bytes]]", admits: Callable[[bytes], bool]) -> Iterator[None]:
    """A thread admits the CURVE clients whose public key, as Z85, `admits` accepts. It refuses all others."""
    with context.socket(zmq.REP) as handler, context.socket(zmq.REQ) as stopper:
        handler.linger = stopper.linger = 0
        handler.bind(_ENDPOINT)
        stopper.connect(_ENDPOINT)
        thread = threading.Thread(target=_answer, args=(handler, admits), name="keys", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopper.send_multipart(_STOP)
            thread.join()


def _answer(handler: "zmq.Socket[bytes]", admits: Callable[[bytes], bool]) -> None:
    while (request := handler.recv_multipart()) != _STOP:
        is_admitted = False
        try:
            version, _, _, _, _, mechanism, *credentials = request
            is_admitted = (version, mechanism) == (_VERSION, b"CURVE") and admits(z85.encode(credentials[0]))
        except Exception as error:  # or no later client would get an answer
            log_event("internal_error", "a client's key could not be checked", logging.ERROR, error=error)
        verdict = [b"200", b"OK"] if is_admitted else [b"400", b"Unknown key"]
        handler.send_multipart([_VERSION, request[1], *verdict, b"", b""])
