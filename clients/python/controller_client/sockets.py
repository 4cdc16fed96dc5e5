"""Makes the client's socket."""

import os
from typing import TypeAlias

import zmq

from controller_client.errors import ServiceError

KeyFile: TypeAlias = str | os.PathLike[str] | None

# How late a wait on a socket may end. Windows ends one only at a tick of its timer.
WAIT_OVERSHOOT_S = 16e-3 if os.name == "nt" else 100e-6

_RECONNECT_MS = 50
_HEARTBEAT_MS = 1000
_HEARTBEAT_TIMEOUT_MS = 5000


def connect(endpoint: str, wait_s: float, server_key: KeyFile, client_key: KeyFile) -> "zmq.Socket[bytes]":
    """A DEALER whose calls block for at most `wait_s`."""
    if (server_key is None) != (client_key is None):
        raise ServiceError("give both server_key (the server's NAME.key) and client_key (your NAME.key_secret)")
    if str(endpoint).startswith("ipc://") and not zmq.has("ipc"):
        raise ServiceError("ipc:// needs Unix sockets, as on Linux and macOS; here, use tcp://127.0.0.1:PORT")
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
    try:
        socket.linger = 0
        socket.rcvtimeo = socket.sndtimeo = max(1, round(1000 * wait_s))
        socket.immediate = True  # no old states pile up for a server that is away
        socket.reconnect_ivl = _RECONNECT_MS
        # A machine that lost power says no goodbye.
        socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, _HEARTBEAT_TIMEOUT_MS
        socket.ipv6 = "://[" in str(endpoint)
        if server_key is not None and client_key is not None:
            _use_keys(socket, server_key, client_key)
        socket.connect(endpoint)
    except BaseException as error:
        socket.close()
        if isinstance(error, zmq.ZMQError | TypeError):
            mend = "write tcp://HOST:PORT, ipc://PATH or shm://NAME, such as tcp://127.0.0.1:5555"
            raise ServiceError(f"{endpoint!r} is not an endpoint to connect to; {mend}") from None
        raise
    return socket


def _use_keys(socket: "zmq.Socket[bytes]", server_key: str | os.PathLike[str], own: str | os.PathLike[str]) -> None:
    from zmq.auth.certs import load_certificate  # brings asyncio, which a client without keys can spare

    path, wanted = server_key, "server_key must be the server's NAME.key"
    try:
        socket.curve_serverkey = load_certificate(path)[0]
        path, wanted = own, "client_key must be this client's NAME.key_secret"
        public, secret = load_certificate(path)
        if secret is None:
            raise ValueError("it holds no secret key")
        socket.curve_publickey, socket.curve_secretkey = public, secret
    except (OSError, ValueError, zmq.ZMQError) as error:
        raise ServiceError(f"cannot use {path} ({error}); {wanted}, from `controller-service keygen`") from None
