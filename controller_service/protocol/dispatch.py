"""The table of loops, and the rules for opening, finding and closing them.

`Dispatcher.handle` is a whole lock-step server without a socket. The service uses the same `Directory`, and spreads
the same steps over time and threads.
"""

from collections.abc import Container
from typing import Any, Generic

from controller_service.control.config import parse_config
from controller_service.control.design import design
from controller_service.control.loop import Loop
from controller_service.control.validation import Model
from controller_service.errors import InputError
from controller_service.protocol import limits, requests
from controller_service.protocol.codec import SMALL_FRAME, decode, encode
from controller_service.protocol.named_loop import NamedLoop, Reply, fingerprint
from controller_service.protocol.plain_steps import Named, read_plain_step
from controller_service.protocol.refusals import Refusal, error_reply
from controller_service.protocol.step_forms import StepForms


class Directory(Generic[Named]):
    def __init__(
        self, max_loops: int = limits.LOOPS, max_memory_mb: float = limits.MEMORY_MB, held: Container[object] = ()
    ) -> None:
        self.loops: dict[str, Named] = {}
        self.forms: StepForms[Named] = StepForms(held)
        self._claims: dict[str, int] = {}
        self._max_loops = max_loops
        self._max_memory_mb = max_memory_mb
        self._refused = 0

    def find(self, name: str) -> Named:
        if name not in self.loops:
            raise Refusal("unknown_loop", f"loop: no loop is named {name!r}; send `open` first")
        return self.loops[name]

    @property
    def free_bytes(self) -> float:
        return self._max_memory_mb * 2**20 - sum(self._claims.values())

    def check_room(self, memory_bytes: int = 0) -> None:
        if len(self._claims) >= self._max_loops:
            cause = f"the server holds its limit of {self._max_loops} loops"
            raise Refusal("limit", f"{cause}; close one, or raise `serve --max-loops`")
        if memory_bytes > (free := max(self.free_bytes, 0)):
            cause = f"the loop needs {memory_bytes / 2**20:.4g} MB and the server has {free / 2**20:.4g} MB left"
            raise Refusal("limit", f"{cause}; close a loop, or raise `serve --max-memory-mb`")

    def claim(self, name: str, memory_bytes: int) -> None:
        """Keep room for a loop that is about to be allocated."""
        self.check_room(memory_bytes)
        self._claims[name] = memory_bytes

    def add(self, named: Named) -> None:
        self.loops[named.name] = named
        self._claims[named.name] = named.loop.design.memory_bytes

    def remove(self, name: str) -> None:
        self.loops.pop(name, None)
        self.forms.forget(name)
        self._claims.pop(name, None)

    def statistics(self) -> dict[str, Any]:
        return {"requests_refused": self._refused, "memory_bytes": sum(self._claims.values())}

    def answer(self, request: Model) -> Reply:
        """Answer anything but `open`."""
        if isinstance(request, requests.Close):
            self.remove(self.find(request.loop).name)
            return {"type": "closed"}
        if isinstance(request, requests.LoopRequest):
            return self.find(request.loop).answer(request)
        if isinstance(request, requests.List):
            return {"type": "loops", "loops": list(self.loops), "server": self.statistics()}
        return {"type": "pong", "version": requests.VERSION}

    def refuse(self, error: BaseException, message: dict[str, Any] | None) -> Reply:
        self._refused += 1
        name = message.get("loop") if message else None
        if isinstance(name, str) and name in self.loops:
            self.loops[name].refused += 1
        return error_reply(error, message)


def no_config() -> Refusal:
    return Refusal("invalid", "config: it is missing and the server has none; send one, or start `serve CONFIG`")


def check_same_config(name: str, live_fingerprint: bytes, asked_fingerprint: bytes) -> None:
    if asked_fingerprint != live_fingerprint:
        cause = f"config: loop {name!r} is live with another config"
        raise Refusal("config_conflict", f"{cause}; use another name, or close that loop first")


class Dispatcher(Directory[NamedLoop]):
    def __init__(self, default_config: dict[str, Any] | None = None) -> None:
        super().__init__()
        self._default_config = default_config

    def handle(self, frame: bytes) -> bytes:
        message = None
        try:
            if len(frame) <= SMALL_FRAME and (fitted := self.forms.answer(frame)):
                return bytes(fitted[1])
            if step := read_plain_step(frame, self.loops):
                named, t, u_applied, client = step
                message = {"type": "step", "loop": named.name, "t": t}
                reply = encode(named.step(t, u_applied, client))
                if u_applied is None:
                    self.forms.learn(named, frame, t, client)
                return reply
            message = decode(frame)
            request = requests.parse_request(message)
            return encode(self._open(request) if isinstance(request, requests.Open) else self.answer(request))
        except InputError as error:
            return encode(self.refuse(error, message))

    def _open(self, request: requests.Open) -> Reply:
        live = self.loops.get(request.loop)
        raw = self._default_config if request.config is None else request.config
        if raw is None:
            if live is None:
                raise no_config()
            return live.opened(resumed=True)
        config = parse_config(raw)
        if live is not None:
            check_same_config(live.name, live.fingerprint, fingerprint(config))
            return live.opened(resumed=True)
        self.check_room()
        designed = design(config)
        self.check_room(designed.memory_bytes)
        self.add(named := NamedLoop(request.loop, Loop(designed), fingerprint(config)))
        return named.opened(resumed=False)
