"""The MATLAB client, run in Octave."""

import json
import shutil
import subprocess

import msgpack
import numpy as np
import pytest

from controller_service import Controller
from controller_service.cli.main import main
from controller_service.service.launch import launch
from tests.rigs.stage import CONFIG, EXAMPLES, ROOT, assert_learns_to_reject_the_shake, in_process, output_of
from tests.servers import server  # noqa: F401

OCTAVE = ("octave-cli", "--norc", "--no-history", "--path", str(ROOT / "clients" / "matlab"), "--eval")
STAGE = """
A = [0.95 0.1; -0.2 0.9]; B = [0; 0.1]; config.plant = struct('A', A, 'B', B);
show = @(value) fprintf('%s\\n', sprintf('%.17g ', value));
"""


@pytest.fixture(scope="module", autouse=True)
def _octave(needs):
    found = shutil.which("octave-cli")
    found = found and subprocess.run([*OCTAVE, "pkg load instrument-control"], capture_output=True).returncode == 0
    needs(found, "octave and octave-instrument-control")


def octave(code):
    return output_of(*OCTAVE, STAGE + code).splitlines()


def failure_of(code):
    return f"try, {code}; catch failure, disp([failure.identifier ' ' failure.message]); end\n"


def test_it_gets_the_inputs_of_the_controller_in_process_across_a_kill(tmp_path):
    expected = in_process()
    np.savetxt(tmp_path / "x.txt", expected.x)
    with launch("--state-dir", tmp_path / "state") as first:
        code = f"""{STAGE}
        client = ControllerClient('{first.endpoint}', 'rig', config, 120); x = load('{tmp_path / "x.txt"}');
        for t = 1:200
            show(client.step(x(t, :)));
            if t == 100, fflush(stdout); fread(stdin, 1); end
        end"""
        with subprocess.Popen([*OCTAVE, code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            lines = [process.stdout.readline() for _ in range(100)]
            first.kill()
            process.stdin.close()
            with launch("--state-dir", tmp_path / "state", bind=first.endpoint):
                lines += process.stdout.readlines()
    np.testing.assert_array_equal(list(map(float, lines)), expected.u[:, 0])


def test_scalars_rows_columns_and_integers_all_serve(server):  # noqa: F811
    lines = octave(f"""
    scalar.plant = struct('A', 0.5, 'B', int8(1), 'u_max', Inf, 'input_delay', 0, 'state_names', {{{{'höhe'}}}});
    scalar.K = 0.25; scalar.learner = struct('kind', 'paper', 'horizon', 100); scalar.cost_mode = 'streamed';
    one = ControllerClient('{server.endpoint}', 'größe', scalar, 120);
    show(one.step(int32(4)));
    one.step(single(1), 2, struct('kind', 'quadratic', 'Q', 2, 'R', 1));
    history = one.request(struct('type', 'history', 'loop', 'größe')); show(history.noise(end));
    config.K = [1 2]; config.learner.kind = 'none';
    two = ControllerClient('{server.endpoint}', 'two', config, 120);
    show([two.step([1 1]), two.step([2; 1]), size(two.K), two.stats().steps]);
    wide.plant = struct('A', 0.5, 'B', [1 1]); wide.K = [0.25; 0.125];
    three = ControllerClient('{server.endpoint}', 'three', wide, 120); u = three.step(8); show([u.', size(u)]);
    again = ControllerClient('{server.endpoint}', 'two', config, 120); show(again.t); again.close_loop();
    show(two.step([1 0])); disp(two.status);
    """)
    assert [line.strip() for line in lines] == ["-1", "-3", "-3 -4 1 2 2", "-2 -1 2 1", "2", "-1", "gap"]


def test_mistakes_are_errors_that_name_the_cause(server, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    assert main(["keygen", "server"]) == 0
    with launch("--key", "server.key_secret", "--allow", "server.key") as secured:
        (keys,) = octave(failure_of(f"ControllerClient('{secured.endpoint}', 'a', config, 120)"))
    assert "CURVE" in keys
    lines = octave(
        f"client = ControllerClient('{server.endpoint}', 'mistakes', config, 120);\n"
        + failure_of("client.step([1 2 3])")
        + failure_of("client.step([1i 2])")
        + failure_of("ControllerClient('localhost:5555')")
        + failure_of(f"ControllerClient('{secured.endpoint}', 'a', config, 0.2)")
        + "client.step([1 2]); disp(client.status)"
    )
    starts = [
        "controller:invalid x",
        "controller:invalid cannot send",
        "controller:invalid the end",
        "controller:timeout",
    ]
    assert [line[: len(start)] for line, start in zip(lines, [*starts, "ok"], strict=True)] == [*starts, "ok"]


def test_the_codec_agrees_with_the_frames_and_with_msgpack(tmp_path):
    frames = ROOT / "proto" / "frames"
    replies = [exchange["reply"] for exchange in json.loads((frames / "index.json").read_text())]
    sizes = {
        "whole": [0, 127, 128, 256, 65536, 2**40, -1, -33, -129, -40000, -(2**40)],
        "texts": ["", "é" * 20, "a" * 300, "b" * 70000],
        "long": [0.5] * 70000,
        "rows": [[1.5, 2], [3, 4.5], [5, 6]],
        "wide": {f"key{i}": bool(i % 2) for i in range(20)},
    }
    (tmp_path / "sizes").write_bytes(msgpack.packb(sizes))
    lines = octave(f"""
    load_bytes = @(name) fread(fopen(name), Inf, '*uint8').';
    for name = {{{", ".join(repr(str(frames / reply["file"])) for reply in replies)}}}
        reply = controller_wire.unpack(load_bytes(name{{1}}));
        if strcmp(reply.type, 'control'), fprintf('%d %.17g %s\\n', reply.t, reply.u, reply.status); end
    end
    sizes = controller_wire.unpack(load_bytes('{tmp_path / "sizes"}'));
    sizes.x = sizes.long; sizes.long = [];
    disp(sprintf('%02x', controller_wire.pack(sizes)));
    disp(sprintf('%02x', controller_wire.pack(struct('type', 'ping'))));
    {failure_of("controller_wire.unpack(uint8([146 203 0 0]))")}
    """)
    *controls, repacked, ping, truncated = lines
    messages = [reply["message"] for reply in replies if reply["message"]["type"] == "control"]
    assert controls == [f"{m['t']} {m['u'][0]:.17g} {m['status']}" for m in messages]
    sizes |= {"x": sizes["long"], "whole": [[number] for number in sizes["whole"]]}
    del sizes["long"]
    assert msgpack.unpackb(bytes.fromhex(repacked)) == sizes
    assert bytes.fromhex(ping) == (frames / "01-ping.msgpack").read_bytes()
    assert "cut short" in truncated


def test_the_example(server):  # noqa: F811
    assert_learns_to_reject_the_shake("\n".join(octave(f"endpoint = '{server.endpoint}'; run('{EXAMPLES}/stage.m')")))


def test_a_reference_holds_and_a_restart_recovers_no_disturbance(server):  # noqa: F811
    lines = octave(f"""
    lag.plant = struct('A', 0.5, 'B', 1); lag.K = 0.25;
    client = ControllerClient('{server.endpoint}', 'episodes', lag, 120);
    show(client.step(0, [], [], 4)); client.restart(); show(client.step(8));
    history = client.request(struct('type', 'history', 'loop', 'episodes')); show(history.noise(end));
    """)
    assert list(map(float, lines)) == pytest.approx([2 + 0.25 * 4, 2 - 0.25 * 4, 0])


def test_loops_with_outputs_get_the_inputs_of_the_controller_in_process(server):  # noqa: F811
    lines = octave(f"""
    config.plant = struct('A', A, 'B', B, 'C', [1 0], 'D', 0, 'dt', 0.1);
    ratio.plant = struct('num', 2, 'den', [1 3 2], 'time', 'continuous', 'dt', 0.1);
    ratio.base = struct('kind', 'pid', 'kp', 2, 'ki', 1);
    static = config; static.base.D = 0.5;
    configs = {{config, ratio, static}};
    for i = 1:3
        client = ControllerClient('{server.endpoint}', sprintf('outputs %d', i), configs{{i}}, 120);
        show([client.n_x, client.step(1), client.step(0.5, [], [], 2), client.step(0.75)]);
    end""")
    plant = CONFIG["plant"] | {"C": [[1, 0]], "dt": 0.1}
    ratio = {"num": [2], "den": [1, 3, 2], "time": "continuous", "dt": 0.1}
    pid = {"kind": "pid", "kp": 2, "ki": 1}
    configs = [{"plant": plant}, {"plant": ratio, "base": pid}, {"plant": plant, "base": {"D": 0.5}}]
    for line, twin in zip(lines, map(Controller, configs), strict=True):
        expected = [1, *twin.step([1]), *twin.step([0.5], reference=[2]), *twin.step([0.75])]
        assert list(map(float, line.split())) == expected


def test_it_reads_the_law_and_its_margins(server):  # noqa: F811
    (line,) = octave(f"""
    scalar.plant = struct('A', 0.5, 'B', 1); scalar.K = 0.25;
    client = ControllerClient('{server.endpoint}', 'margins', scalar, 120);
    show([client.linear_law().D, client.margins().gain_margin]);
    """)
    np.testing.assert_allclose(np.array(line.split(), float), [0.25, 6])  # the pole 0.5 - 0.25 k reaches -1
