"""Writes `schemas/` and `frames/` from the code. Run `python -m proto.generate` after changing a message."""

import json
from pathlib import Path

import msgpack

from controller_service.control.config import LoopConfig
from controller_service.protocol.replies import REPLIES
from controller_service.protocol.requests import REQUESTS
from fuzz.direct import Direct

# No learning, and only binary fractions, so that the replies have the same bits on every machine.
CONFIG = {
    "plant": {"A": [[1.0, 0.5], [0.0, 1.0]], "B": [[0.125], [0.5]], "u_min": [-4.0], "u_max": [4.0], "du_max": [8.0]},
    "K": [[0.5, 1.25]],
    "cost_mode": "streamed",
    "learner": {"kind": "none"},
}
COST = {"kind": "quadratic", "Q": [[2.0, 0.0], [0.0, 1.0]], "R": [[0.5]]}
CONVERSATION = [
    {"type": "ping"},
    {"type": "open", "version": 1, "loop": "rig-1", "config": CONFIG},
    {"type": "step", "loop": "rig-1", "t": 0, "x": [1.0, 0.5]},
    {"type": "cost", "loop": "rig-1", "t": 0, "cost": COST},
    {"type": "step", "loop": "rig-1", "t": 1, "x": [1.125, 0.25], "u_applied": [-1.0]},
    {"type": "step", "loop": "rig-1", "t": 4, "x": [16.0, 0.5], "cost": COST},
    {"type": "step", "loop": "rig-1", "t": 2, "x": [1.0, 0.5]},
    {"type": "close", "loop": "rig-1"},
]


def generate() -> dict[str, bytes]:
    """Each file's path in this folder, and its content."""
    models = {"config": LoopConfig}
    models |= {f"requests/{name}": model for name, model in REQUESTS.items()}
    models |= {f"replies/{name}": model for name, model in REPLIES.items()}
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    files = {f"schemas/{name}.json": _json(dialect | model.model_json_schema()) for name, model in models.items()}

    server, index = Direct(), []
    for number, request in enumerate(CONVERSATION, 1):
        frames = {"request": msgpack.packb(request)}
        frames["reply"] = server.handle(frames["request"])
        index.append({})
        for role, frame in frames.items():
            message = msgpack.unpackb(frame)
            name = f"{number:02}-{message['type']}.msgpack"
            files[f"frames/{name}"] = frame
            index[-1][role] = {"file": name, "message": message}
    server.close()
    return files | {"frames/index.json": _json(index)}


def _json(value: object) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()


if __name__ == "__main__":
    for name, content in generate().items():
        path = Path(__file__).parent / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
