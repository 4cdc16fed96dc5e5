"""The learners. A new one follows `interface`, and is named in `LearnerConfig`."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from controller_service.control.learners.auto import AutoConfig
from controller_service.control.learners.none import NoneConfig
from controller_service.control.learners.paper import PaperConfig


def _with_kind(raw: Any) -> Any:
    if isinstance(raw, dict) and "kind" not in raw:
        if raw.keys() - {"authority", "probe", "excitation"}:
            raise ValueError('needs a "kind"; choose from auto, none, paper')
        return {"kind": "auto"} | raw
    return raw


LearnerConfig = Annotated[
    AutoConfig | NoneConfig | PaperConfig, Field(discriminator="kind"), BeforeValidator(_with_kind)
]
