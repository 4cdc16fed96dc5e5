"""Runs a fuzz target: a module with `seeds()`, and `check(data)`, which raises if it finds a fault.

By hand the inputs come from Atheris, guided by coverage, and the arguments are libFuzzer's. The tests use `mutants`,
which needs nothing installed and is the same every time.
"""

import random
import sys
import tempfile
from pathlib import Path
from types import FunctionType

from controller_service.extras import require_extra

_TELLING_BYTES = (
    b"\x00\x01\x7f\x80\x90\xa0\xc0\xc1\xc2\xc3\xc4\xca\xcb\xcf\xd3\xdb\xdd\xdf\xf0\xff"  # msgpack's tags, mostly
)


def mutants(seeds, count, seed=0):
    chance = random.Random(seed)
    for _ in range(count):
        data = bytearray(chance.choice(seeds))
        for _ in range(chance.choice((1, 1, 2, 5))):
            start = int(len(data) * chance.random() ** 2)  # the structure is near the front
            donor = chance.choice(seeds)
            place = chance.randrange(len(donor))
            new = chance.choice((chance.randbytes(1), bytes([chance.choice(_TELLING_BYTES)]), donor[place : place + 9]))
            data[start : start + chance.choice((len(new), len(new), len(new), 0, 9, len(data)))] = new
        yield bytes(data)


def _readers():
    for name, module in list(sys.modules.items()):
        if name.startswith(
            ("controller_service.protocol", "controller_service.service.journal", "controller_service.tools.flight")
        ):
            for value in list(vars(module).values()):
                for function in vars(value).values() if isinstance(value, type) else [value]:
                    if isinstance(function, FunctionType) and function.__module__ == name:
                        yield function


def run_guided(seeds, check, guides=None):
    """`guides` are the functions whose coverage counts; by default, those that read frames and journals."""
    require_extra("fuzz", "atheris", "guided fuzzing")
    import atheris

    for function in guides or _readers():
        atheris.instrument_func(function)
    corpus = Path(tempfile.mkdtemp(prefix="corpus-"))
    for number, data in enumerate(seeds):
        (corpus / str(number)).write_bytes(data)
    inputs = [] if any(not word.startswith("-") for word in sys.argv[1:]) else [str(corpus)]
    atheris.Setup([sys.argv[0], "-max_total_time=600", "-timeout=60", *sys.argv[1:], *inputs], check)
    atheris.Fuzz()
