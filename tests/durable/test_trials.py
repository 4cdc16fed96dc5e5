"""The trials in fuzz/, briefly."""

import sys

import pytest

from fuzz import decoder, journal, kills, parsers, soak
from fuzz.engine import mutants


def test_no_frame_upsets_the_decoder():
    seeds = decoder.seeds()
    assert "error" not in {decoder.check(seed) for seed in seeds}
    assert {decoder.check(data) for data in mutants(seeds, 600)} >= {"error", "control", "opened", "ack"}


def test_no_file_upsets_the_journal_reader():
    seeds = journal.seeds()
    assert {journal.check(seed) for seed in seeds} == {"recovered"}
    assert {journal.check(data) for data in mutants(seeds, 150)} >= {"recovered", "damaged", "lost"}


@pytest.mark.parametrize("target", parsers.TARGETS)
def test_compiled_parsers_agree_with_python(target):
    seeds, check = parsers.TARGETS[target]
    outcomes = {check(data) for data in [*seeds(), *mutants(seeds(), 250)]}
    assert outcomes >= ({"accepted"} if target == "control" else {"accepted", "declined"})


@pytest.mark.parametrize("with_budget", [False, True])
def test_no_plant_can_tell_that_the_server_was_killed(tmp_path_factory, with_budget):
    result = kills.run(tmp_path_factory.mktemp("k"), kills=2, seed=1, with_budget=with_budget, longest_life_s=0.3)
    assert result["steps_replayed"] > 0
    assert with_budget or all(result[f"compiled steps of {name}, at least"] for name in kills.COMPILED)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_short_soak_stays_within_its_cap(tmp_path_factory):
    result = soak.run(tmp_path_factory.mktemp("s"), steps=5000, limit_mb=2)
    assert result["steps"] == 5000
    assert 0 < result["largest"]["disk_mb"] <= 2
