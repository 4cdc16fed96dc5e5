"""Fuzz targets: whatever a compiled parser accepts, Python accepts with the same values.

    NUMBA_BOUNDSCHECK=1 python -m fuzz.parsers step|datagram|box|control [libFuzzer's options]

Machine code gives Atheris no coverage, so each kernel's source also runs as plain Python, and must agree with it.
"""

import struct
import sys
from types import FunctionType, SimpleNamespace
from zlib import crc32

import msgpack
import numpy as np

from controller_client.slots import BOX, LARGEST_FRAME
from controller_service.control.step import STATUSES
from controller_service.control.validation import LARGEST
from controller_service.protocol import limits, requests
from controller_service.protocol.codec import decode
from controller_service.protocol.order import ANONYMOUS
from controller_service.protocol.plain import ABSENT, MOST_NUMBERS, REPLY_OVERHEAD, PlainStep, read_step, write_control
from controller_service.service.transports.shm import read_box
from controller_service.service.transports.udp import Lane
from controller_service.service.transports.udp_express import read_datagram
from fuzz.engine import run_guided

STEP = PlainStep.blank()
_twins = {}


def interpreted(kernel):
    """Its source as a plain function, which calls the like of each inner kernel."""
    if kernel not in _twins:
        source = kernel.py_func
        names = dict(source.__globals__)
        _twins[kernel] = FunctionType(source.__code__, names)
        for name in source.__code__.co_names:
            if hasattr(names.get(name), "py_func"):
                names[name] = interpreted(names[name])
    return _twins[kernel]


def bits(numbers):
    return None if numbers is None else np.array(numbers, np.float64).tobytes()


def vectors_of(step):
    sized = (step.x, step.n_x), (step.u_applied, step.n_applied), (step.reference, step.n_reference)
    return [None if size == ABSENT else numbers[:size].tobytes() for numbers, size in sized]


def as_array(data):
    return np.frombuffer(bytearray(data), np.uint8)


def agreed(results):
    assert all(result == results[0] for result in results), results
    return results[0]


def step_seeds():
    step = {"type": "step", "loop": "a", "t": 3, "x": [0.5, -1, 2.0]}
    wholes = [sign * 2**power for sign in (1, -1) for power in (0, 5, 7, 8, 15, 16, 31, 32, 62)] + [2**63, -(2**63)]
    messages = [
        step,
        step | {"client": 2**47, "u_applied": [0.5, 1], "reference": [1e100, -0.0, 5e-324]},
        step | {"client": None, "u_applied": None, "reference": None, "t": limits.LAST_STEP},
        step | {"loop": "é" * 20, "t": 300, "x": wholes[:-2]},
        step | {"loop": "€" * 128, "t": 70_000, "x": []},
        step | {"x": wholes[-2:]},
        step | {"x": [1] * MOST_NUMBERS},
        step | {"x": [1] * (MOST_NUMBERS + 1)},
    ]
    long_forms = b"\xde\x00\x04\xd9\x04type\xda\x00\x04step\xa4loop\xa1a\xa1t\xd3" + bytes(8) + b"\xa1x\xdc\x00\x01\x01"
    return [*map(msgpack.packb, messages), msgpack.packb(step, use_single_float=True), long_forms]


def check_step(data):
    def read(reader, frame):
        if reader(STEP, frame):
            return STEP.name[: STEP.name_size].tobytes(), STEP.t, STEP.client, vectors_of(STEP)

    # Python's thread gives it bytes, and the compiled threads an array, so there are two compilations.
    found = agreed([read(read_step, data), read(read_step, as_array(data)), read(interpreted(read_step), data)])
    if found is None:
        return "declined"
    name, *values = found
    text = name.decode(errors="replace")
    if is_possible := text.encode() == name and 0 < len(text) <= limits.NAME_LENGTH:
        message = decode(data)
    else:  # the reader leaves names to the search for the loop, and no loop has this one
        message = msgpack.unpackb(data, unicode_errors="surrogateescape")
        assert message["loop"].encode(errors="surrogateescape") == name
        message["loop"] = text = "a"
    parsed = requests.parse_request(message)
    assert (parsed.type, parsed.loop, parsed.cost, parsed.evaluations) == ("step", text, None, None)
    vectors = parsed.x, parsed.u_applied, parsed.reference
    assert values == [parsed.t, ANONYMOUS if parsed.client is None else parsed.client, list(map(bits, vectors))]
    assert all(abs(number) <= LARGEST for vector in vectors for number in vector or ())
    return "accepted" if is_possible else "nameless"


_SIZES = (1, 2, 3, 4, 5, 17, MOST_NUMBERS, MOST_NUMBERS + 1)
_NOWHERE = SimpleNamespace(getsockname=lambda: ("", 0))


def datagram_seeds():
    """Two bytes choose the loop's size, and the rest is the datagram."""
    x, blank = [0.5, -1.0, 1e100], [np.nan] * 3
    rows = [[1, 7, *x], [1, 2**53, *x, 1, 2], [2, 0, 0, *x, *blank], [2, 9, 0, *x, *x, 1, 2], [2, 9, 1, *x, *x]]
    seeds = [b"\2\1" + struct.pack(f"{order}{len(row)}d", *row) for order in "<>" for row in rows]
    return seeds + [bytes([size, 0]) + bits([1.0] * (2 + _SIZES[size])) for size in (0, 6, 7)]


def check_datagram(data):
    n_x, n_u = (_SIZES[byte % len(_SIZES)] for byte in data[:2].ljust(2, b"\0"))
    datagram, calls = data[2:], []

    def read(reader):
        if reader(STEP, as_array(datagram), n_x, n_u):
            return STEP.t, vectors_of(STEP)

    def step(t, client, u_applied, reference):
        calls.append((t, [bits(loop.x), bits(u_applied), bits(reference)]))
        assert all(abs(vector).max() <= LARGEST for vector in map(np.frombuffer, filter(None, calls[-1][1])))
        return "ok"

    if (found := agreed([read(read_datagram), read(interpreted(read_datagram))])) is None:
        return "declined"
    loop = SimpleNamespace(n_x=n_x, n_u=n_u, t=found[0], x=np.zeros(n_x), u=np.zeros(n_u))
    live = SimpleNamespace(name="a", loop=loop, step=step, answer=calls.append)
    Lane(_NOWHERE, "a", None, [])._reply_to(datagram, live)
    assert calls == [found]
    return "accepted"


_BEFORE_BOX = struct.Struct("<BqI")  # whether to mend the checksum, which no fuzzer could; the bell's token; the seed


def box_seeds():
    seeds = []
    for token, seed, size in ((1, 0, 0), (2**62, 2**32 - 1, 40), (-5, 7, LARGEST_FRAME), (9, 7, LARGEST_FRAME + 1)):
        body = struct.pack("<qI", token, size) + b"x" * size
        seeds += [
            _BEFORE_BOX.pack(mends, token, seed) + body + struct.pack("<I", crc32(body, seed)) for mends in (0, 1)
        ]
    return seeds


def check_box(data):
    data = data.ljust(_BEFORE_BOX.size + BOX, b"\0")
    (mends, token, seed), box = _BEFORE_BOX.unpack_from(data), bytearray(data[_BEFORE_BOX.size :][:BOX])
    own_token, size = struct.unpack_from("<qI", box)
    checksum, end = struct.pack("<I", crc32(box[: 12 + size], seed)), 12 + size
    if mends & 1 and end + 4 <= BOX:
        box[end : end + 4] = checksum

    def read(reader):
        own = np.full(BOX, 0xAA, np.uint8)
        if (length := reader(as_array(box), own, token, seed)) != -1:
            return length, own[12 : 12 + length].tobytes()

    expected = (size, box[12:end]) if own_token == token and box[end : end + 4] == checksum else None
    assert agreed([read(read_box), read(interpreted(read_box))]) == expected
    return "declined" if expected is None else "accepted"


_BEFORE_U = struct.Struct("<BBQ")  # the status, and t as a shift and a number, so that every width is likely


def control_seeds():
    steps = [2**power - less for power in (7, 8, 16, 32, 53) for less in (0, 1)]
    return [_BEFORE_U.pack(i, 0, t) + bits([0.1] * (i + 10)) for i, t in enumerate(steps)]


def check_control(data):
    status, shift, t = _BEFORE_U.unpack_from(data := data.ljust(_BEFORE_U.size, b"\0"))
    status, t, rest = status % len(STATUSES), min(t >> shift % 64, limits.LAST_STEP), data[_BEFORE_U.size :]
    u = np.frombuffer(rest, np.float64, min(len(rest) // 8, MOST_NUMBERS)).copy()
    expected = msgpack.packb({"type": "control", "t": t, "u": u.tolist(), "status": STATUSES[status]})
    for writer in (write_control, interpreted(write_control)):
        reply = np.zeros(REPLY_OVERHEAD + 9 * len(u), np.uint8)
        assert reply[: writer(reply, t, u, status)].tobytes() == expected
    return "accepted"


TARGETS = {
    "step": (step_seeds, check_step),
    "datagram": (datagram_seeds, check_datagram),
    "box": (box_seeds, check_box),
    "control": (control_seeds, check_control),
}


def checks_bounds():
    """Whether an inner kernel's read past an array is reported. The memory there is ours, so it is safe if not."""
    memory = np.zeros(BOX, np.uint8)
    try:
        read_box(memory[:0], memory[:8], 1, 0)
    except IndexError:
        return True
    return False


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS or not checks_bounds():
        sys.exit(__doc__)
    seeds, check = TARGETS[sys.argv.pop(1)]
    for seed in seeds():  # compiles the kernels, and finds their twins
        check(seed)
    run_guided(seeds(), check, _twins.values())
