"""Who may reach the server: where it binds, and which client keys it admits.

CURVE alone encrypts, and admits every client. The allow-list is enforced by a ZAP handler, which libzmq consults once
for each connection, so it costs a step nothing.
"""

import errno
import ipaddress
import logging
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq

from controller_service.errors import InputError
from controller_service.service.monitoring.logs import log_event
from controller_service.service.system.disk import is_open_to_all
from controller_service.service.system.sockets import claim_ipc_path
from controller_service.service.transports import zap
from controller_service.service.transports.keys import (
    PUBLIC_SUFFIX,
    read_public_key,
    read_secret_key,
    write_key_pair,
    write_public_key,
)

ZAP_DOMAIN = "controller-service"
_BIND_ADVICE = {  # on Windows, ZeroMQ's numbers for the network's errors are not Python's
    zmq.EADDRINUSE: "another program is listening there; stop it, or choose another endpoint with --bind",
    errno.ENODEV: "give an IP address of this machine or an interface's name, not a host name",
    zmq.EADDRNOTAVAIL: "give an IP address of this machine",
    errno.EACCES: "choose a port above 1023, or a folder that you may write to",
}


class Access:
    def __init__(self, key: Path | None = None, allow: Sequence[Path] = (), insecure: bool = False) -> None:
        if key is None and allow:
            raise InputError("--allow needs --key, the server's NAME.key_secret from `controller-service keygen`")
        if key is not None and not allow:
            raise InputError("--key needs --allow: a client's NAME.key, or a folder of them")
        self._secret_key = None if key is None else read_secret_key(key)
        self._allow_list = AllowList(allow)
        self._insecure = insecure
        self._held = ExitStack()
        if key is not None and is_open_to_all(key):
            log_event("key_exposed", "anyone here can read the secret key; run chmod 600", logging.WARNING, file=key)

    def protect(self, socket: zmq.Socket[bytes]) -> None:
        """Require an allowed key on every endpoint that `socket` binds from now on."""
        if self._secret_key is None:
            return
        self._held.enter_context(zap.answering(socket.context, self._allow_list.admits))
        socket.curve_server = True
        socket.curve_secretkey = self._secret_key
        socket.zap_domain = ZAP_DOMAIN.encode()
        with suppress(zmq.ZMQError):  # a draft option: refuse, rather than admit, should the handler be gone
            socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)

    def bind(self, socket: zmq.Socket[bytes], endpoint: str) -> str:
        """Bind, and return the endpoint with any wildcard resolved."""
        transport, _, address = endpoint.partition("://")
        try:
            if transport == "tcp":
                address = self._permit_tcp(address)
                socket.ipv6 = address.startswith("[")
            elif transport == "ipc" and address:
                claim_ipc_path(address, self._held)
            else:
                raise InputError(f"{endpoint!r} is not an endpoint; write tcp://127.0.0.1:5555 or ipc:///path/to/file")
            socket.bind(f"{transport}://{address}")
        except (OSError, zmq.ZMQError) as error:
            number = error.errno or errno.EINVAL
            advice = _BIND_ADVICE.get(number, "check the address, and that an ipc path's folder exists")
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(number)}; {advice}") from None
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def admit_helper(self, socket: zmq.Socket[bytes], folder: Path) -> tuple[str, list[Path]]:
        """For a process of our own, where there is no ipc: an endpoint, and its `server_key` and `client_key`, if any.

        Every user of the machine can reach a loopback port, so it asks for keys whenever the other endpoints do.
        """
        keys = []
        if self._secret_key is not None:
            public, secret = write_key_pair(folder / "helper")
            self._allow_list.helpers.add(read_public_key(public))
            keys = [write_public_key(folder / "server", zmq.curve_public(self._secret_key)), secret]
        return self.bind(socket, "tcp://127.0.0.1:*"), keys

    def close(self) -> None:
        self._held.close()

    def _permit_tcp(self, address: str) -> str:
        host, _, port = address.rpartition(":")
        if not host or not (port == "*" or (port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536)):
            raise InputError(f"tcp://{address} needs an address and a port up to 65535, as in tcp://127.0.0.1:5555")
        if host == "localhost":  # libzmq resolves no names when it binds
            host = "127.0.0.1"
        if self._secret_key is None and not _is_loopback(host):
            if not self._insecure:
                raise InputError(
                    f"tcp://{address} is open to other machines, and anyone who reaches it could drive your plants; "
                    "add --key and --allow (see `controller-service keygen --help`), or --insecure on a trusted network"
                )
            log_event("insecure", "anyone who reaches this address can drive the loops", logging.WARNING, on=address)
        return f"{host}:{port}"


class AllowList:
    """Clients' public keys. The files are read again for each connection, so a change needs no restart."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = tuple(paths)
        self.helpers: set[bytes] = set()  # the keys of the server's own processes
        if paths and not [read_public_key(file) for file in self._files()]:
            raise InputError(f"--allow names no key; copy each client's NAME{PUBLIC_SUFFIX} into {paths[0]}")

    def admits(self, key: bytes) -> bool:
        """Called on the ZAP thread."""
        if key in self.helpers:
            return True
        for file in self._files():
            try:
                if read_public_key(file) == key:
                    log_event("client_admitted", "a client connected", logging.DEBUG, file=file)
                    return True
            except InputError as error:
                log_event("key_unreadable", str(error), logging.WARNING)
        log_event("client_refused", "a client's key is not on the allow-list", logging.WARNING, key=key.decode())
        return False

    def _files(self) -> list[Path]:
        files = []
        for path in self._paths:
            try:
                files += sorted(file for file in path.iterdir() if _is_public_key_name(file.name))
            except OSError:  # not a folder: it is a key, or reading it will say what is wrong
                files.append(path)
        return files


def _is_public_key_name(name: str) -> bool:
    return name.lower().endswith(PUBLIC_SUFFIX) and not name.startswith(".")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("lo", "lo0")
