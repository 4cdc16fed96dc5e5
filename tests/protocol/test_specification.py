"""`proto/` says what the server does."""

import json
import re
import runpy
from typing import get_args

import jsonschema
import msgpack
import pytest

from controller_service.protocol import limits
from controller_service.protocol.refusals import Code
from controller_service.protocol.replies import REPLIES, Status
from controller_service.protocol.requests import REQUESTS
from tests.conftest import ROOT
from tests.servers import PLANT, Wire, server  # noqa: F401

PROTO = ROOT / "proto"
PAGE = (PROTO / "README.md").read_text()


def schema(name):
    return json.loads((PROTO / "schemas" / f"{name}.json").read_text())


def table_after(heading):
    rows = PAGE.split(heading, 1)[1].split("\n\n")[0].splitlines()[2:]
    return [[re.findall(r"`(.+?)`", cell) for cell in row.split("|")[1:-1]] for row in rows]


def test_the_stored_files_are_what_the_code_generates():
    generated = runpy.run_path(str(PROTO / "generate.py"))["generate"]()
    stored = {str(path.relative_to(PROTO)): path.read_bytes() for path in PROTO.glob("[sf]*/**/*.*")}
    assert stored.keys() == generated.keys(), "run `python -m proto.generate`"
    for name, content in stored.items():
        read = json.loads if name.endswith(".json") else bytes
        assert read(content) == read(generated[name]), f"{name} is out of date; run `python -m proto.generate`"


def test_a_real_server_gives_the_example_frames_byte_for_byte(server):  # noqa: F811
    with Wire(server.endpoint) as wire:
        for exchange in json.loads((PROTO / "frames" / "index.json").read_text()):
            request, reply = exchange["request"], exchange["reply"]
            wire.send((PROTO / "frames" / request["file"]).read_bytes())
            assert wire.socket.recv() == (PROTO / "frames" / reply["file"]).read_bytes()
            jsonschema.validate(request["message"], schema(f"requests/{request['message']['type']}"))
            jsonschema.validate(reply["message"], schema(f"replies/{reply['message']['type']}"))
            if "config" in request["message"]:
                jsonschema.validate(request["message"]["config"], schema("config"))


def test_the_pages_hex_is_that_of_the_frames():
    listings = re.findall(r"```hex (\S+)\n(.*?)```", PAGE, re.DOTALL)
    assert len(listings) == 2
    for name, listing in listings:
        digits = "".join(line.split("   ")[0] for line in listing.splitlines())
        assert bytes.fromhex(digits) == (PROTO / "frames" / name).read_bytes()


def test_the_page_lists_every_message_with_its_keys():
    def keys(model):
        return {name + "?" * (not field.is_required()) for name, field in model.model_fields.items()} - {"type"}

    rows = table_after("| request | its other keys")
    assert {request for (request,), *_ in rows} == set(REQUESTS)
    for (request,), request_keys, (reply,), reply_keys in rows:
        assert set(request_keys) == keys(REQUESTS[request])
        assert reply == "stats" or set(reply_keys) == keys(REPLIES[reply])


def test_the_page_lists_every_status_code_and_limit():
    assert [row[0][0] for row in table_after("| `status` | meaning")] == list(get_args(Status))
    assert [row[0][0] for row in table_after("| `code` | cause")] == list(get_args(Code))
    section = PAGE.split("## Limits")[1].split("\n## ")[0]
    figures = [value for name, value in vars(limits).items() if name.isupper() and name not in ("LAST_STEP",)]
    for figure in figures:
        assert (f"{figure // 2**20} MiB" if figure == limits.MESSAGE_BYTES else f"{figure:,}") in section


@pytest.mark.parametrize("extras", [{}, {"learner": {"kind": "paper", "horizon": 100}, "cost_mode": "oracle"}])
def test_every_reply_fits_its_model_and_every_statistic_is_described(server, extras):  # noqa: F811
    replies = {}
    with Wire(server.endpoint) as wire:

        def ask(kind, **fields):
            reply = wire.ask(type=kind, **({} if kind in ("ping", "list") else {"loop": "all"}), **fields)
            model = REPLIES[reply["type"]].model_validate(reply)
            assert reply["type"] == "stats" or not model.model_extra
            assert kind == "nonsense" or reply["type"] != "error", reply
            replies[reply["type"]] = reply

        ask("open", version=1, config=PLANT | extras)
        ask("history")
        for t in range(3):
            ask("step", t=t, x=[1, t])
        ask("open", version=1)
        for kind in (
            "ping",
            "list",
            "stats",
            "history",
            "model",
            "linear_law",
            "margins",
            "restart",
            "save_policy",
            "save_state",
            "freeze",
            "reset_policy",
        ):
            ask(kind)
        ask("load_policy", policy=replies["policy"]["policy"])
        ask("restore_state", state=replies["state"]["state"])
        ask("close")
        ask("nonsense")
    assert replies.keys() == REPLIES.keys()
    assert {key for row in table_after("| keys of `stats`") for key in row[0]} == replies["stats"].keys() - {"type"}
    assert msgpack.packb(replies["control"]["u"])[1] == 0xCB  # float64
