"""What the supervisor has found, in a user's words."""

from typing import Any

from controller_service.control.plant_config import PlantConfig
from controller_service.control.supervisor.supervisor import CAUSES, Supervisor

_REMEMBERED = 1000  # steps for which a finding stays among the warnings
_WORDS = {
    "jump": "{reading} jumped far beyond anything seen, as when a sensor glitches or the plant is moved by hand",
    "stuck": "the reading of {reading} stopped changing, as when a sensor sticks or the plant is held",
    "no_effect": "input {input} lost its effect, as when the plant is held or a drive is off",
    "saturated": "K asked input {input} for more than its limits allow",
}
RECURRING = "faults keep coming, so the reply is K's alone until they thin out; call restart() if you move the plant"


def in_words(supervisor: Supervisor, plant: PlantConfig) -> str:
    """The latest finding."""

    def name(names: list[str] | None) -> str:
        place = supervisor.latest_place
        return repr(names[place]) if names and place < len(names) else str(place + 1)

    reading = f"{'output' if plant.n_outputs else 'state'} {name(plant.reading_names())}"
    return _WORDS[CAUSES[supervisor.latest_cause]].format(reading=reading, input=name(plant.input_names))


def warnings(supervisor: Supervisor, plant: PlantConfig) -> list[str]:
    if not supervisor.latest_cause or supervisor.since_event > _REMEMBERED:
        return []
    outcome = "learning stands aside until that ends" if supervisor.cause else "that has ended, and learning is back"
    return [f"{in_words(supervisor, plant)}; {outcome}"]


def summary(supervisor: Supervisor) -> dict[str, Any]:
    return {
        "cause": CAUSES[supervisor.cause] if supervisor.cause else None,
        "events": dict(zip(CAUSES[1:], supervisor.events.tolist()[1:], strict=True)),
        "probed_steps": supervisor.probed_steps,
    }
