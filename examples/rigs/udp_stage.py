"""What a real-time target does on the UDP lane, with nothing but packed doubles: the stage, shaken at 1.5 Hz.

controller-service serve examples/rigs/stage.toml --udp 5600 &
python examples/rigs/udp_stage.py [[HOST:]PORT]
"""

import math
import select
import socket
import struct
import sys
import time
from contextlib import suppress

DT, SUBSTEPS = 0.01, 100
REQUEST, REPLY = struct.Struct("<5d"), struct.Struct("<4d")  # ">" serves as well


def ask(lane, t, position, velocity, applied):
    """The force for this step, or None if it does not come within a sample."""
    deadline = time.monotonic() + DT
    with suppress(ConnectionError):  # the server is away, and may come back
        lane.send(REQUEST.pack(1.0, t, position, velocity, applied))
    # Read on past late replies. A rig that reads just one a step stays behind for good after the first.
    while select.select([lane], [], [], max(deadline - time.monotonic(), 0))[0]:
        with suppress(ConnectionError, struct.error):
            _, answered, _, force = REPLY.unpack(lane.recv(65536))
            if answered == t:
                return force
    return None


with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as lane:
    host, _, port = (sys.argv[1] if sys.argv[1:] else "5600").rpartition(":")
    lane.connect((host or "127.0.0.1", int(port)))
    position = velocity = force = squares = 0.0
    misses_in_a_row = 0
    for t in range(4000):
        reply = ask(lane, t, position, velocity, force)
        force, misses_in_a_row = (force, misses_in_a_row + 1) if reply is None else (reply, 0)
        if misses_in_a_row == 500:
            sys.exit("the lane does not answer; see the server's log")
        for _ in range(SUBSTEPS):
            velocity += DT / SUBSTEPS * (force + 2 * math.sin(9.42 * DT * t) - 4 * position - 0.4 * velocity)
            position += DT / SUBSTEPS * velocity
        squares += position**2
        if (t + 1) % 500 == 0:
            print(f"step {t + 1}: rms position {1000 * math.sqrt(squares / 500):.3f} mm")
            squares = 0.0
