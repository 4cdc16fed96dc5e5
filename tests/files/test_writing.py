import math

import pytest

from controller_service.errors import InputError
from controller_service.files.configs import read_config
from controller_service.files.writing import check_writable, write_config

CONFIG = {
    "plant": {
        "A": [[1 / 3, 1e-300], [-2.5e22, 1e-05]],
        "B": [[0], [1]],
        "u_max": [math.inf],
        "u_min": [-math.inf],
        "state_names": ['a "b" \\ #c: 🙂', "line\nbreak \x1b[2J \x7f"],
    },
    "cost": {"kind": "sum", "terms": [{"kind": "quadratic", "Q": [[1, 0], [0, 2]]}, {"kind": "huber"}]},
    "K": [[0.1, 0.2]],
}


@pytest.mark.parametrize("name", ["c.toml", "c.JSON", "c.yaml"])
def test_a_written_config_reads_back_exactly(tmp_path, name):
    write_config(tmp_path / name, CONFIG | {"budget_us": None}, comment="fitted to\nK = 1\r\x00")
    assert read_config(tmp_path / name)[0] == CONFIG


@pytest.mark.parametrize(("name", "cause"), [(".", "folder"), ("gone/a.html", "no folder"), ("a.csv", "end in .html")])
def test_paths_that_cannot_take_a_result(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name, (".html",))


def test_a_name_that_the_disk_refuses_is_found_before_the_work_and_the_try_leaves_no_trace(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        check_writable(tmp_path / ("a" * 300 + ".html"))
    (tmp_path / "old.html").write_bytes(b"kept")
    for name in ("old.html", "new.html"):
        check_writable(tmp_path / name)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old.html": b"kept"}
