"""Find the plant or the controller in a file: matrices at its top or in a struct, or a MATLAB object."""

from pathlib import Path

from controller_service.files.source import listed, mistake
from controller_service.files.variables import (
    Numbers,
    SavedModel,
    Unreadable,
    Variables,
    contents,
    export_advice,
    find,
    is_model,
)
from controller_service.files.workspace import PAIRS, Workspace


def choose(path: Path, variables: Variables, name: str | None, section: str, notes: list[str]) -> str | Workspace:
    """The name of a `SavedModel`, or the place of the matrices. Without a `name`, there must be only one."""
    if name is not None:
        return _named(path, variables, name, section)
    models = [key for key, value in variables.items() if isinstance(value, SavedModel) and _serves(value, section)]
    spaces, misfits = _spaces(path, variables)
    if section == "plant" and len(spaces) == 1:  # plain matrices come first, as they did before objects were read
        notes += unused_models(path, variables)
        return spaces[0]
    names = [space.struct for space in spaces] + models
    if section == "base" and models and spaces and not any(space.struct for space in spaces):
        spaces, names = [], models  # loose matrices beside an object are the plant's, or its own
    if len(names) == 1:
        return spaces[0] if spaces else models[0]
    if names:
        words = listed(name or "its own A and B" for name in names)
        mend = f'name one as {path.name}:{names[-1]}, or in a text config as {section}.system = "{path.name}:NAME"'
        raise mistake(path, f"holds several {'plants' if section == 'plant' else 'systems'} ({words}); {mend}")
    for key, value in variables.items():
        if isinstance(value, Unreadable) and is_model(value):
            return _named(path, variables, key, section)  # which says what is wrong with it
    if misfits:
        return misfits[0]  # the config's check says which shape is wrong
    mend = "save them under those names (num and den for a transfer function), or name others in a text config"
    mend += f', as in A = "{path.name}:NAME"'
    mend += f'; for a PID\'s gains, write kind = "pid" and kp = "{path.name}:NAME"' * (section == "base")
    raise mistake(path, f"has no pair of matrices A and B, only {contents(variables)}; {mend}")


def unused_models(path: Path, variables: Variables) -> list[str]:
    models = [key for key, value in variables.items() if isinstance(value, SavedModel) and _serves(value, "plant")]
    mend = f'to use one, name it, as in plant.system = "{path.name}:{"".join(models[:1])}"'
    return [f"the plant is from plain matrices, and not the object(s) {listed(models)}; {mend}"] if models else []


def _serves(model: SavedModel, section: str) -> bool:
    return section == "base" or not model.matlab_class.startswith("pid")


def _named(path: Path, variables: Variables, name: str, section: str) -> str | Workspace:
    if key := find(path, variables, name):
        value = variables[key]
        if isinstance(value, SavedModel):
            if _serves(value, section):
                return key
            raise mistake(path, f'{key} is {value.what}, which is a controller; give it as base = "{path.name}:{key}"')
        if isinstance(value, Unreadable) and is_model(value):
            raise mistake(
                path, f"{key} is {value.what}, of a class or an age that is not read; {export_advice(key, value)}"
            )
    structs = dict.fromkeys(key.rpartition(".")[0] for key in variables)
    for struct in [name] if name in structs else [each for each in structs if each.lower() == name.lower()]:
        if (space := Workspace(path, variables, struct)).pair():
            return space
    cause = f"{name} is no ss, tf or zpk object in it, nor a struct with A and B or with num and den"
    raise mistake(path, f"{cause}; choose from {contents(variables)}")


def _spaces(path: Path, variables: Variables) -> tuple[list[Workspace], list[Workspace]]:
    """The places with A and B, or failing those with num and den; and those whose A and B can be no plant's."""
    leaves = {key: key.rpartition(".")[2].lower().replace("_", "") for key in variables}
    structs = dict.fromkeys(key.rpartition(".")[0] for key, leaf in leaves.items() if leaf in ("a", "num"))
    places = [Workspace(path, variables, struct) for struct in structs]
    state_space = [space for space in places if space.pair() == PAIRS[0]]
    misfits = [space for space in state_space if not _fits(space)]
    ratios = [Workspace(path, variables, space.struct, PAIRS[1:]) for space in places]
    return [space for space in state_space if space not in misfits] or list(filter(Workspace.pair, ratios)), misfits


def _fits(space: Workspace) -> bool:
    """A transposed B fits, so that it gets its own error."""
    A, B = (space.variables[str(space.find(name, outside=False))] for name in "AB")
    if not (isinstance(A, Numbers) and isinstance(B, Numbers)):
        return False
    n = max(A.shape, default=1)
    return A.size == n * n and (n in B.shape if n > 1 else B.size == max(B.shape[1:] or B.shape, default=1))
