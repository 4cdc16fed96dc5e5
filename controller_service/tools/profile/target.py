"""What a rig is connected to: a server of our own, a running one, or the echo."""

import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import zmq

from controller_client import Connection, ServerTimeout, ServiceError
from controller_client.slots import SCHEME, Slot
from controller_client.sockets import connect
from controller_service.errors import InputError
from controller_service.service.launch import Launched, launch
from controller_service.tools.profile.echo import echo_server
from controller_service.tools.profile.links import (
    PATIENCE_S,
    BySlot,
    BySocket,
    Carrier,
    EchoLink,
    Link,
    MessageLink,
    UdpLink,
)
from controller_service.tools.profile.workload import Workload

LANE_LOOP = "profile"  # a lane serves one name, which the server was given when it started
ANSWER_TIMEOUT_S = 5.0


@dataclass(frozen=True)
class Target:
    """A server. With `udp`, steps go to its lane for LANE_LOOP, and all else to `endpoint`."""

    endpoint: str
    udp: bool = False
    server_key: Path | None = None
    client_key: Path | None = None

    @property
    def transport(self) -> str:
        return "udp" if self.udp else self.endpoint.partition(":")[0]

    def dealer(self) -> "zmq.Socket[bytes]":
        return connect(self.endpoint, PATIENCE_S, self.server_key, self.client_key)

    @contextmanager
    def carrier(self, has_socket: bool = True) -> Iterator[Carrier]:
        with ExitStack() as stack:
            if self.transport != "shm":
                yield BySocket(stack.enter_context(self.dealer()))
                return
            slot = stack.enter_context(closing(Slot(self.endpoint.removeprefix(SCHEME))))
            socket = BySocket(stack.enter_context(Target(slot.socket_endpoint()).dealer())) if has_socket else None
            yield BySlot(slot, socket)

    def ask(self, **message: Any) -> dict[str, Any]:
        keys = {"server_key": self.server_key, "client_key": self.client_key}
        with Connection(self.endpoint, timeout=ANSWER_TIMEOUT_S, **keys) as connection:
            return connection.request(message)

    @contextmanager
    def fresh_loop(self, workload: Workload) -> Iterator["OpenLoop"]:
        """A new loop, closed afterwards. One that is open already may be a real rig's, and is never touched."""
        name = LANE_LOOP if self.udp else f"profile-{secrets.token_hex(4)}"
        if name in self.ask(type="list")["loops"]:
            raise InputError(
                f"the server has a loop named {name!r} open, and profile drives only its own; "
                "close that loop if nothing uses it, or leave out --server"
            )
        self.ask(type="open", version=1, loop=name, config=workload.config)
        try:
            if self.udp:
                with closing(UdpLink(self._lane(name))) as link:
                    yield OpenLoop(self, name, link)
            else:
                with self.carrier() as carrier:
                    yield OpenLoop(self, name, MessageLink(carrier, name, workload.design))
        finally:
            with suppress(ServerTimeout, ServiceError):  # the first fault is the one to report
                self.ask(type="close", loop=name)

    def _lane(self, name: str) -> str:
        lanes = self.ask(type="stats", loop=name)["udp"]
        if not lanes:
            raise InputError(f"the server has no UDP lane to profile; start it with --udp PORT,loop={LANE_LOOP}")
        lane = urlsplit(lanes[0]["address"])
        reached_at = urlsplit(self.endpoint).hostname if self.endpoint.startswith("tcp:") else "127.0.0.1"
        if lane.hostname and lane.hostname.startswith("127.") and not _is_local(reached_at):
            raise InputError(f"the lane listens only on the server's own machine, at {lane.netloc}; run profile there")
        return f"udp://{reached_at if lane.hostname == '0.0.0.0' else lane.hostname}:{lane.port}"


@dataclass(frozen=True)
class OpenLoop:
    target: Target
    name: str
    link: Link

    def stats(self) -> dict[str, Any]:
        return self.target.ask(type="stats", loop=self.name)


@contextmanager
def own_server(transport: str, journal: bool = False, options: Sequence[str] = ()) -> Iterator[tuple[Target, Launched]]:
    """Start `serve` with these extra options. Gives the target, and the launched server."""
    with tempfile.TemporaryDirectory(prefix="profile-", ignore_cleanup_errors=True) as folder:
        lane = ["--udp", f"0,loop={LANE_LOOP}"] if transport == "udp" else []
        state = ["--state-dir", f"{folder}/state"] if journal else []
        shared = _free_endpoint(transport, folder) if transport == "shm" else None
        bind = _free_endpoint("ipc" if transport == "ipc" else "tcp", folder)
        with launch(*lane, *state, *(["--shm", shared] if shared else []), *options, bind=bind) as server:
            yield Target(shared or server.endpoint, udp=transport == "udp"), server


@contextmanager
def own_echo(transport: str) -> Iterator[Target]:
    """The floor for a transport."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="profile-"))
        yield Target(stack.enter_context(echo_server(_free_endpoint(transport, folder))))


@contextmanager
def echo_link(echo: Target, workload: Workload) -> Iterator[Link]:
    design = workload.design
    if echo.transport == "udp":
        with closing(UdpLink(echo.endpoint)) as link:
            yield EchoLink(link, design)
    else:
        with echo.carrier(has_socket=False) as carrier:
            yield EchoLink(MessageLink(carrier, "profile-00000000", design), design)


def _free_endpoint(transport: str, folder: str) -> str:
    endpoints = {"ipc": f"ipc://{folder}/socket", "shm": f"{SCHEME}profile-{secrets.token_hex(4)}", "udp": "udp://"}
    return endpoints.get(transport, "tcp://127.0.0.1:*")


def _is_local(host: str | None) -> bool:
    return host is not None and (host in ("localhost", "::1") or host.startswith("127."))
