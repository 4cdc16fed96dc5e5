"""A relay in front of a real server, which loses, delays and doubles the messages that a test chooses."""

import socket
import struct
import threading
from contextlib import ExitStack, contextmanager

import msgpack
import zmq

HOST = "127.0.0.2"  # so that the relay's lane can have the port which the server reports for its own


class Relay:
    """`faults` maps a step, or another request's type, to what befalls its first attempt by tcp.

    `udp_faults` does so for datagrams. `seen` has the way and the key of every attempt.
    """

    def __init__(self, stack, server, faults, udp_faults):
        self.faults, self.udp_faults, self.seen = faults, udp_faults, []
        self._dead, self._slow, self._late = set(), {}, []
        self.front, self._back = (stack.enter_context(zmq.Context.instance().socket(k)) for k in (zmq.ROUTER, zmq.REQ))
        self.inbox, self._lane = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
        self.front.linger, self._back.linger, self._back.rcvtimeo = 0, 0, 120_000
        self.front.bind(f"tcp://{HOST}:*")
        self._back.connect(server.endpoint)
        self.endpoint, self.port = self.front.last_endpoint.decode(), int(server.endpoints[1].rpartition(":")[2])
        self.inbox.bind((HOST, self.port))
        self._lane.connect(("127.0.0.1", self.port))
        self._lane.settimeout(120)

    def pass_message(self):
        peer, frame = self.front.recv_multipart()
        message = msgpack.unpackb(frame)
        key = message["t"] if message["type"] == "step" else message["type"]
        self.seen.append(("tcp", key))
        fault = self.faults.pop(key, None)
        if fault == "cut":  # as when the server's machine loses power: the connection stays open, and is dead
            self._dead.add(peer)
        if fault == "lose request" or peer in self._dead:
            return
        if key in self._slow:  # only the first attempt is ever answered, and not before there has been a second
            return self.front.send_multipart(self._slow[key])
        self._back.send(frame)
        reply = [peer, self._back.recv()]
        if fault == "slow":
            self._slow[key] = reply
        for _ in range({"lose reply": 0, "slow": 0, "double": 2}.get(fault, 1)):
            self.front.send_multipart(reply)

    def pass_datagram(self):
        datagram, sender = self.inbox.recvfrom(65536)
        t = int(struct.unpack_from("2d", datagram)[1])
        self.seen.append(("udp", t))
        fault = self.udp_faults.pop(t, None)
        if fault == "lose request":
            return
        self._lane.send(datagram)
        replies = [self._lane.recv(65536)] * {"lose reply": 0, "double": 2}.get(fault, 1)
        if fault == "delay reply":
            self._late += replies
            return
        for reply in [*[b"odd"] * (fault == "stray"), *self._late, *replies]:
            self.inbox.sendto(reply, sender)
        self._late.clear()


@contextmanager
def lossy(server, faults=None, udp_faults=None):
    with ExitStack() as stack:
        relay, done, poller = Relay(stack, server, faults or {}, udp_faults or {}), threading.Event(), zmq.Poller()
        poller.register(relay.front, zmq.POLLIN)
        poller.register(relay.inbox.fileno(), zmq.POLLIN)

        def run():
            while not done.is_set():
                if ready := dict(poller.poll(10)):  # datagrams first, since a client sends them first
                    relay.pass_datagram() if relay.inbox.fileno() in ready else relay.pass_message()

        thread = threading.Thread(target=run)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield relay
    assert not relay.faults | relay.udp_faults, "some faults never happened"
