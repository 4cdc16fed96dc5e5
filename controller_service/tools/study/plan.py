"""A study file, checked in full before any work starts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from controller_service.compiled.arrays import Array
from controller_service.control.config import parse_config
from controller_service.control.costs import parse_cost
from controller_service.control.design import Design, design
from controller_service.control.validation import Model, Whole, validate
from controller_service.errors import InputError
from controller_service.files.configs import read_config, resolve_config
from controller_service.files.documents import FORMATS, parse_document
from controller_service.files.recordings import read_recording
from controller_service.files.source import decode, mistake, read_bytes
from controller_service.formats.design import stored_design
from controller_service.tools.regret.theorems import gradient_constant, strong_convexity
from controller_service.tools.runner import require_model
from controller_service.tools.study.noises import Noise, Recorded
from controller_service.tools.study.trials import Trial

MOST_TRIALS, MOST_VALUES = 1_000_000, 100_000_000  # in a study; in the states and inputs of one rollout
_NAME = re.compile(r"\w[\w .-]{0,59}")  # so that no name is a formula in a sheet


class StudyFile(Model):
    config: Any
    seeds: Annotated[Whole, Field(ge=1)]
    horizons: Annotated[list[Annotated[Whole, Field(ge=3)]], Field(min_length=1, max_length=100)]
    noises: Annotated[dict[str, Noise], Field(min_length=1, max_length=16)]
    learners: Annotated[dict[str, dict[str, Any]], Field(min_length=1, max_length=6)]


@dataclass(frozen=True)
class Study:
    file: StudyFile
    horizons: list[int]
    designs: dict[int, dict[str, Design]]  # by horizon and learner
    recordings: dict[str, Array]
    notes: list[str]

    def trials(self) -> Iterator[Trial]:
        plain = {T: {name: stored_design(made) for name, made in row.items()} for T, row in self.designs.items()}
        for seed in range(self.file.seeds):
            for name, noise in self.file.noises.items():
                for T in self.horizons:
                    window = noise.window(self.recordings[name], T, seed) if isinstance(noise, Recorded) else None
                    yield Trial(name, noise, T, seed, plain[T], window)

    def assumptions(self) -> dict[str, dict[str, bool]]:
        """What the cost and each noise meet, and so which theorem speaks of them."""
        made = next(iter(self.designs[self.horizons[0]].values()))
        cost = parse_cost(made.config.cost, made.n_x, made.n_u)
        convex, strongly = gradient_constant(cost, made.n_x) is not None, strong_convexity(cost) is not None
        unlimited = not np.isfinite([made.u_min, made.u_max, made.du_max]).any()
        found = {}
        for name, noise in self.file.noises.items():
            spans = not noise.through_inputs or np.linalg.matrix_rank(made.B) == made.n_x
            white = noise.is_white_and_sub_gaussian() and bool(spans) and not made.config.plant.input_delay
            found[name] = {
                "cost_gradient_bounded": convex,
                "cost_strongly_convex": strongly,
                "noise_fourth_moment": noise.has_fourth_moment(),
                "noise_white_sub_gaussian": white,
                "theorem_1": unlimited and convex and noise.has_fourth_moment(),
                "theorem_2": unlimited and convex and strongly and white,
            }
        return found


def read_study(path: Path) -> Study:
    notes: list[str] = []
    text = decode(path, read_bytes(path), notes)
    document = parse_document(path, text, FORMATS.get(path.suffix.lower(), "TOML"))
    if isinstance(config := document.get("config"), str):
        document["config"], remarks = read_config(path.parent / config)
        notes += remarks
    elif isinstance(config, dict):
        resolve_config(path, text, config, {}, notes)
    try:
        return _checked(validate(StudyFile, document), path.parent, notes)
    except InputError as error:
        raise mistake(path, str(error)) from None


def _checked(file: StudyFile, folder: Path, notes: list[str]) -> Study:
    for name in (*file.noises, *file.learners):
        if not _NAME.fullmatch(name):
            raise InputError(f"the name {name[:80]!r} must be up to 60 letters, digits, blanks, dots or dashes")
    horizons, config = sorted(set(file.horizons)), parse_config(file.config)
    require_model(config, "study")
    if config.cost_mode != "fixed":
        raise InputError('config.cost_mode: a study has one cost; use "fixed"')
    if not config.is_plain:
        key, mend = ("plant.C", "give A and B alone") if config.plant.n_outputs else ("base", "leave it out")
        raise InputError(
            f"config.{key}: a study needs the whole state under a static gain K; "
            f"{mend}, or use `simulate` to compare this loop with its base"
        )
    if file.seeds * len(horizons) * len(file.noises) > MOST_TRIALS:
        raise InputError(f"seeds × horizons × noises is over {MOST_TRIALS:,}; split the study")
    (n, m), longest = config.plant.sizes, horizons[-1]
    if longest > (most := MOST_VALUES // (n + m * (1 + config.plant.input_delay))):
        raise InputError(f"horizons: {longest:,} steps of this plant take too much memory; use at most {most:,}")
    designs = {
        T: {name: _design(config.plain(), name, keys, T) for name, keys in file.learners.items()} for T in horizons
    }
    recordings = {}
    for name, noise in file.noises.items():
        if isinstance(noise, Recorded):
            recording = read_recording(
                folder / noise.file,
                columns=noise.columns,
                variable=noise.variable,
                missing=noise.missing,
                option='missing = "{}"',
            )
            (rows, columns), due = recording.values.shape, m if noise.through_inputs else n
            if rows < longest:
                raise InputError(f"noises.{name}: has {rows} rows, fewer than the horizon {longest}; shorten that")
            if columns > due or (columns < due and not noise.through_inputs):
                mend = "choose with columns, or set through_inputs"
                raise InputError(f"noises.{name}: has {columns} column(s) where {due} are due; {mend}")
            recordings[name] = recording.values - noise.center * recording.values.mean(axis=0)
            notes += [f"{noise.file}: {remark}" for remark in recording.notes]
    return Study(file, horizons, designs, recordings, notes)


def _design(config: dict[str, Any], name: str, learner: dict[str, Any], horizon: int) -> Design:
    if learner.get("excitation") is not None:
        raise InputError(
            f"learners.{name}.excitation: a study never identifies its plant; use `simulate --hide-model` for that"
        )
    if learner.get("kind") == "paper":
        learner = {"horizon": horizon} | learner
    try:
        return design(parse_config(config | {"learner": learner, "budget_us": None}))
    except InputError as error:
        raise InputError(f"learners.{name}, at T = {horizon}: {error}") from None
