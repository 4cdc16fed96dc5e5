"""What the supervisor has found, in a user's words."""

from typing import Any

from controller_service.control.plant_config import PlantConfig
from controller_service.control.supervisor.supervisor import CAUSES, Supervisor
from controller_service.control.supervisor.uptake import BEHIND, HELD, REPLACED, UNMOVED

_REMEMBERED = 1000  # steps for which a finding stays among the warnings
_WORDS = {
    "jump": "{reading} jumped far beyond anything seen, as when a sensor glitches or the plant is moved by hand",
    "stuck": "the reading of {reading} stopped changing, as when a sensor sticks or the plant is held",
    "no_effect": "input {input} lost its effect, as when the plant is held or a drive is off",
    "saturated": "K asked input {input} for more than its limits allow",
}
RECURRING = "faults keep coming, so the reply is K's alone until they thin out; call restart() if you move the plant"
_CATCH_UP = "have it read all the replies that wait at each sample, and check its deadline"
_MISSES = {
    UNMOVED: "has never moved, as in manual mode, when replies come late or queue up at the rig, or when all are "
    f"below its resolution; {_CATCH_UP}",
    HELD: f"stays where it is, as in manual mode or when replies come late or queue up at the rig; {_CATCH_UP}",
    BEHIND: "is the reply before the last, as when replies queue up at the rig; have it read all that wait, or "
    "set plant.input_delay and report each input as it is chosen, before that delay",
    REPLACED: f"is another input, as when the rig falls back because replies come late or queue up; {_CATCH_UP}",
}
_EXTERNAL = "; under an external base, report only what was added to your own controller's input"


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


def unapplied(misses: dict[int, int], names: list[str] | None, is_external: bool) -> list[str]:
    """Of the inputs that the rig does not apply, each with its kind of miss."""
    found = []
    for kind in sorted(set(misses.values())):
        inputs = [repr(names[i]) if names else str(i + 1) for i in misses if misses[i] == kind]
        which = f"input{'s' * (len(inputs) > 1)} {', '.join(inputs)}"
        advice = _MISSES[kind] + _EXTERNAL * (is_external and kind == REPLACED)
        found.append(f"the rig is not applying the replies for {which}: u_applied {advice}")
    return found


def summary(supervisor: Supervisor) -> dict[str, Any]:
    return {
        "cause": CAUSES[supervisor.cause] if supervisor.cause else None,
        "events": dict(zip(CAUSES[1:], supervisor.events.tolist()[1:], strict=True)),
        "probed_steps": supervisor.probed_steps,
    }
