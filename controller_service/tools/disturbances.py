"""Make the rows w_t of a simulation: generate signals, and place signals on the plant."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from controller_service.errors import InputError
from controller_service.files.cells import without_unit
from controller_service.files.source import listed, quoted
from controller_service.tools.runner import Array

Shape = tuple[int, int]


class Law(NamedTuple):
    """Independent, symmetric draws: of unit variance if `tail` is above 2, and else of unit scale."""

    draw: Callable[[np.random.Generator, Shape, float], Array]
    tail: float = np.inf  # by default, the order from which moments are infinite


def _student(rng: np.random.Generator, shape: Shape, tail: float) -> Array:
    return np.asarray(rng.standard_t(tail, shape) * ((1 - 2 / tail) ** 0.5 if tail > 2 else 1.0))


def _pareto(rng: np.random.Generator, shape: Shape, tail: float) -> Array:
    """P(|w| > s) = (1 + s)^-tail, before scaling."""
    scale = ((tail - 1) * (tail - 2) / 2) ** 0.5 if tail > 2 else 1.0
    return np.asarray(scale * rng.pareto(tail, shape) * rng.choice([-1.0, 1.0], shape))


def _stable(rng: np.random.Generator, shape: Shape, tail: float) -> Array:
    from scipy.stats import levy_stable

    return np.asarray(levy_stable.rvs(tail, 0.0, size=shape, random_state=rng))


NOISES = {
    "gaussian": Law(lambda rng, shape, _: rng.standard_normal(shape)),
    "laplace": Law(lambda rng, shape, _: rng.laplace(scale=0.5**0.5, size=shape)),
    "student-t": Law(_student, 4.5),  # just the finite fourth moment that the paper asks for
    "pareto": Law(_pareto, 4.5),
    "alpha-stable": Law(_stable, 1.7),
}


def generate(
    noise: str, steps: int, signals: int, *, correlation: float, seed: int, tail: float | None = None
) -> Array:
    """Independent signals with the draws' variance, each `correlation` times its last value plus a new draw."""
    if noise not in NOISES:
        raise InputError(f"there is no noise {quoted(noise)}; choose from {listed(NOISES)}")
    draws = NOISES[noise].draw(np.random.default_rng(seed), (steps, signals), tail or NOISES[noise].tail)
    draws[1:] *= (1 - correlation**2) ** 0.5
    return np.asarray(lfilter([1.0], [1.0, -correlation], draws, axis=0), dtype=np.float64)


def sensor_noise(V: Array, steps: int, seed: int) -> Array:
    """White and Gaussian, with covariance V, and independent of what `generate` makes of the same seed."""
    variances, directions = np.linalg.eigh(V)
    root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
    return np.asarray(np.random.default_rng([seed, 1]).standard_normal((steps, len(V))) @ root, dtype=np.float64)


def positions(words: Sequence[str], names: Sequence[str], option: str) -> list[int]:
    """Where the states or inputs that an option lists, by name or by number from 1, stand among `names`."""
    numbers = [str(place + 1) for place in range(len(names))]
    found = []
    for word in words:
        spellings = (names, [without_unit(name) for name in names], numbers)
        place = next((spelt.index(word) for spelt in spellings if spelt.count(word) == 1), None)
        if place is None:
            offer = listed(f"{number} ({name})" for number, name in zip(numbers, names, strict=True))
            raise InputError(f"{option}: there is no {quoted(word)}; choose by name or number from {offer}")
        if place in found:
            raise InputError(f"{option}: {quoted(word)} is listed twice; list each once")
        found.append(place)
    return found


def named_alike(columns: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where the columns stand among `names`, if each is called after a different one."""
    bare, wanted = ([without_unit(name).lower() for name in group] for group in (names, columns))
    if len(set(wanted)) == len(wanted) and all(bare.count(name) == 1 for name in wanted):
        return [bare.index(name) for name in wanted]
    return None
