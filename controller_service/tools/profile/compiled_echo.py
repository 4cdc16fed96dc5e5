"""The floors of the UDP and shared-memory lanes: compiled code that sends back what it gets."""

import socket
import threading
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from controller_service.compiled.jit import entry, machine_code
from controller_service.compiled.native import libc
from controller_service.service.express.thread import Express
from controller_service.service.system.realtime import RealTime
from controller_service.service.transports.shm import SharedMemory
from controller_service.service.transports.udp import LARGEST_DATAGRAM

_recvfrom, _sendto = libc("recvfrom"), libc("sendto")


def echo_slots(stack: ExitStack, endpoint: str) -> str:
    lane = SharedMemory(stack, endpoint, Express(1, RealTime(None, None, False, False), False), echoes=True)
    stack.callback(lane.stop)
    lane.start()
    return lane.address


def echo_datagrams(stack: ExitStack, is_compiled: bool) -> str:
    bound = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    bound.bind(("127.0.0.1", 0))
    arguments = (bound.fileno(), np.zeros(LARGEST_DATAGRAM, np.uint8), np.zeros(16, np.uint8), np.zeros(1, np.int32))

    def interpreted(*_: object) -> None:
        while bound.fileno() >= 0:
            with suppress(OSError):  # the socket was closed, or Windows reports that an earlier reply found no port
                bound.sendto(*bound.recvfrom(LARGEST_DATAGRAM))

    echo = machine_code(_echo, *arguments) if is_compiled else interpreted
    threading.Thread(target=echo, args=arguments, daemon=True).start()
    return "udp://{}:{}".format(*bound.getsockname())


@entry
def _echo(descriptor: int, datagram: Any, sender: Any, length: Any) -> None:
    size = 0
    while size >= 0:
        length[0] = len(sender)
        size = _recvfrom(descriptor, datagram, len(datagram), 0, sender, length)
        _sendto(descriptor, datagram, max(size, 0), 0, sender, len(sender))
