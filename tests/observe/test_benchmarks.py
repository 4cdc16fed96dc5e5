"""The table tells the truth. JAX and OSQP are not installed for tests; their benchmarks check their own baselines."""

from benchmarks import __main__ as command
from benchmarks.results import Effort, Result


def test_a_missed_target_shows_in_the_table_and_the_status(monkeypatch, capsys):
    rows = {
        "faster": lambda effort: [Result("theirs over ours", 60, 10, "µs", at_least=5)],
        "slower": lambda effort: [Result("ours over the floor", 130, 100, "µs", at_most=1.25)],
    }
    monkeypatch.setattr(command, "BENCHMARKS", rows)
    assert command.main(["faster"]) == 0
    assert command.main([]) == 1
    printed = capsys.readouterr().out
    assert "| 60.0 / 10.0 µs | 6.00 | ≥ 5 | met |" in printed
    assert printed.count("| 130 / 100 µs | 1.30 | ≤ 1.25 | **missed** |") == 1


def test_no_side_always_goes_first():
    assert "".join(Effort(0.5).turns("abc", 8)) == "abccbaabccba"


def test_a_benchmark_in_process_and_one_through_a_server_run(capsys):
    command.main(["exact", "lock-step", "--effort", "0.01"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")][1:]
    assert [row[0] for row in rows] == ["| lock-step", "| exact"]
    assert all(float(row[3].replace(",", "")) > 0 for row in rows)
