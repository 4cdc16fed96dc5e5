"""The MATLAB client, run in Octave."""

import json
import socket
import subprocess

import msgpack
import numpy as np
import pytest
import zmq

from controller_client import Client
from controller_service import Controller
from tests.rigs.lossy import lossy
from tests.rigs.octave import OCTAVE, needs_octave  # noqa: F401
from tests.rigs.stage import CONFIG, EXAMPLES, ROOT, assert_learns_to_reject_the_shake, in_process, output_of
from tests.servers import serving, stalled

STAGE = """
A = [0.95 0.1; -0.2 0.9]; B = [0; 0.1]; config.plant = struct('A', A, 'B', B);
show = @(value) fprintf('%s\\n', sprintf('%.17g ', value));
"""


@pytest.fixture(scope="module")
def server():
    with serving("--udp", 0) as forked:
        yield forked


def octave(code):
    return output_of(*OCTAVE, STAGE + code).splitlines()


def failure_of(code):
    return f"try, {code}; catch failure, disp([failure.identifier ' ' failure.message]); end\n"


def test_it_gets_the_inputs_of_the_controller_in_process_across_a_kill(tmp_path):
    expected = in_process()
    np.savetxt(tmp_path / "x.txt", expected.x)
    with serving("--state-dir", tmp_path / "state", "--udp", 0) as first:
        code = f"""{STAGE}
        client = ControllerClient('{first.endpoint}', 'rig', config, 120); x = load('{tmp_path / "x.txt"}');
        by_udp = ControllerClient('{first.endpoint}', 'udp', config, 120); by_udp.use_udp();
        for t = 1:100
            show([by_udp.step(x(t, :)), client.step(x(t, :))]);
            if t == 50, fflush(stdout); fread(stdin, 1); end
        end"""
        with subprocess.Popen([*OCTAVE, code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            lines = [process.stdout.readline() for _ in range(50)]
            first.kill()
            process.stdin.close()
            with serving("--state-dir", tmp_path / "state", "--udp", first.endpoints[1], bind=first.endpoint) as second:
                lines += process.stdout.readlines()
                with Client(second.endpoint, "udp", CONFIG, timeout=120) as observer:
                    assert observer.stats()["udp"][0]["answered"] > 40
    np.testing.assert_array_equal(np.loadtxt(lines), expected.u[:100, [0, 0]])


def test_scalars_rows_columns_and_integers_all_serve(server):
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


def test_mistakes_are_errors_that_name_the_cause(server):
    with zmq.Context.instance().socket(zmq.ROUTER) as secured, socket.socket() as closed:
        secured.linger, secured.curve_secretkey, secured.curve_server = 0, zmq.curve_keypair()[1], True
        secured.bind("tcp://127.0.0.1:*")
        closed.bind(("127.0.0.1", 0))
        keys, *lines = octave(
            failure_of(f"ControllerClient('{secured.last_endpoint.decode()}', 'a', config, 120)")
            + f"client = ControllerClient('{server.endpoint}', 'mistakes', config, 120);\n"
            + failure_of("client.step([1 2 3])")
            + failure_of("client.step([1i 2])")
            + failure_of("ControllerClient('localhost:5555')")
            + failure_of(f"ControllerClient('tcp://localhost:{closed.getsockname()[1]}', 'a', config, 0.2)")
            + "client.step([1 2]); disp(client.status)"
        )
    assert "CURVE" in keys
    starts = [
        "controller:invalid x",
        "controller:invalid cannot send",
        "controller:invalid the end",
        "controller:timeout no reply from 127.0.0.1:",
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


def test_the_example(server):
    assert_learns_to_reject_the_shake("\n".join(octave(f"endpoint = '{server.endpoint}'; run('{EXAMPLES}/stage.m')")))


def test_a_reference_holds_and_a_restart_recovers_no_disturbance(server):
    lines = octave(f"""
    lag.plant = struct('A', 0.5, 'B', 1); lag.K = 0.25;
    client = ControllerClient('{server.endpoint}', 'episodes', lag, 120);
    show(client.step(0, [], [], 4)); client.restart(); show(client.step(8));
    history = client.request(struct('type', 'history', 'loop', 'episodes')); show(history.noise(end));
    """)
    assert list(map(float, lines)) == pytest.approx([2 + 0.25 * 4, 2 - 0.25 * 4, 0])


def test_loops_with_outputs_get_the_inputs_of_the_controller_in_process(server):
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


def test_it_reads_the_law_and_its_margins(server):
    (line,) = octave(f"""
    scalar.plant = struct('A', 0.5, 'B', 1); scalar.K = 0.25;
    client = ControllerClient('{server.endpoint}', 'margins', scalar, 120);
    show([client.linear_law().D, client.margins().gain_margin]);
    """)
    np.testing.assert_allclose(np.array(line.split(), float), [0.25, 6])  # the pole 0.5 - 0.25 k reaches -1


def test_every_call_of_the_python_client_is_there():
    (line,) = octave("disp(strjoin(methods('ControllerClient').'))")
    calls = {name for name, member in vars(Client).items() if callable(member) and not name.startswith("_")}
    assert calls - set(line.split()) == {"close"}  # which is `clear`


def test_policies_and_states_do_what_they_do_in_process(server, tmp_path):
    twin, states = Controller(CONFIG), in_process().x
    for x in states[:150]:
        twin.step(x)
    (tmp_path / "policy.json").write_text(json.dumps(policy := twin.save_policy()))
    (tmp_path / "state").write_bytes(twin.save_state())
    assert np.any(policy["M"])
    lines = octave(f"""
    client = ControllerClient('{server.endpoint}', 'policies', config, 120);
    client.restore_state(fread(fopen('{tmp_path / "state"}'), Inf, '*uint8')); show(client.t);
    policy = client.save_policy(); show(policy.M); state = client.save_state();
    x = [{"; ".join(" ".join(map(repr, x)) for x in states[150:156].tolist())}];
    show(client.step(x(1, :), [], [], [1 0])); client.restore_state(state); show(client.step(x(1, :)));
    client.freeze(); show([client.step(x(2, :)), client.stats().frozen]);
    client.freeze(0); client.reset_policy(); show([client.step(x(3, :)), client.stats().frozen]);
    client.load_policy(policy); show(client.step(x(4, :)));
    show([client.step(x(5, :), [], [], [], 160), client.t, strcmp(client.status, 'gap')]);
    past = client.history(3); show(size(past.policies)); show(permute(past.policies, [4 3 2 1])); show(past.noise.');
    client.reset_policy(); client.load_policy(jsondecode(fileread('{tmp_path / "policy.json"}')));
    show(client.save_policy().M);
    """)
    saved = twin.save_state()
    expected = [[150], policy["M"][0], twin.step(states[150], reference=[1, 0])]
    twin.restore_state(saved)
    expected.append(twin.step(states[150]))
    twin.freeze()
    expected.append([*twin.step(states[151]), 1])
    twin.freeze(False)
    twin.reset_policy()
    expected.append([*twin.step(states[152]), 0])
    twin.load_policy(policy)
    expected += [twin.step(states[153]), [*twin.step(states[154], t=160), 161, 1]]
    past = twin.history(3)
    expected += [np.shape(past["policies"]), np.ravel(past["policies"]), np.ravel(past["noise"])]
    *exact, from_json = [list(map(float, line.split())) for line in lines]
    assert exact == [list(each) for each in expected]
    assert from_json == pytest.approx(policy["M"][0], rel=1e-14)


def test_the_calls_serve_every_shape_of_loop(server):
    lines = octave(f"""
    paper = struct('kind', 'paper', 'horizon', 100);
    one = struct('plant', struct('A', 0.5, 'B', 1), 'learner', paper, 'cost_mode', 'streamed');
    wide = struct('plant', struct('A', 0.5, 'B', [1 2]), 'learner', paper);
    none = config; none.learner.kind = 'none';
    outputs.plant = struct('A', A, 'B', B, 'C', [1 0]);
    configs = {{wide, none, outputs, one}};
    for i = 1:4
        client = ControllerClient('{server.endpoint}', sprintf('shape %d', i), configs{{i}}, 120);
        client.step(ones(client.n_x, 1)); policy = client.save_policy();
        client.load_policy(policy); client.load_policy(jsondecode(jsonencode(policy)));
        past = client.history(); show([size(past.policies, 3), size(past.policies, 4), size(past.noise, 2)]);
    end
    client.reveal(struct('kind', 'quadratic', 'Q', 3, 'R', 0)); show([client.stats().cost, client.resumed]);
    {failure_of("client.load_policy(3)")}{failure_of("client.restore_state([1 2 3])")}
    {failure_of("client.restore_state(uint8([1 2 3]))")}{failure_of("client.freeze('yes')")}
    {failure_of("client.step(1, [], [], [], 0.01)")}{failure_of("client.use_udp()")}
    {failure_of("ControllerClient('udp://127.0.0.1:5600')")}
    other = ControllerClient('{server.endpoint}', 'shape 4', one, 120); other.step(1); {failure_of("client.step(2)")}
    """)
    assert [line.strip() for line in lines[:5]] == ["2 1 1", "1 2 2", "1 1 1", "1 1 1", "3 0"]
    causes = [
        "policy: ",
        "*uint8",
        "not a saved state",
        "frozen: ",
        "not the time",
        "--udp PORT,loop=shape 4",
        "use_udp",
    ]
    for line, cause in zip(lines[5:], [*causes, "controller:displaced"], strict=True):
        assert line.startswith("controller:")
        assert cause in line


def steps_through(relay, loop, count, before="", after=""):
    """The timeout is longer than `output_of` waits, so a read that took all of it would fail."""
    states = "; ".join(" ".join(map(repr, x)) for x in in_process().x[:count].tolist())
    return octave(f"""
    client = ControllerClient('{relay.endpoint}', '{loop}', config, 3600); x = [{states}]; {before}
    for t = 1:{count}, show(client.step(x(t, :))); end
    {after}
    client.close_loop();""")


def test_silent_losses_by_tcp_change_no_input(server):
    faults = {"open": "lose reply", 2: "lose request", 4: "cut", 6: "slow", 8: "double", 11: "double"}
    with lossy(server, faults | {"close": "lose reply"}) as relay:
        resumed, *inputs, steps = steps_through(
            relay, "lossy", 12, "show(client.resumed);", "show(client.stats().steps);"
        )
    assert (int(resumed), list(map(float, inputs)), int(steps)) == (0, in_process().u[:12, 0].tolist(), 12)


def test_after_a_timeout_the_input_is_for_the_state_that_is_given(server):
    code = f"""{STAGE}
    function result = at_last(call)
        for i = 1:100, try, result = call(); return; end; end
    end
    lag.plant = struct('A', 0.5, 'B', 1); lag.K = 0.25; lag.learner.kind = 'none';
    client = at_last(@() ControllerClient('{server.endpoint}', 'late', lag, 0.2)); disp('open');
    for x = [4 4; 8 -8].'
        fflush(stdout); fread(stdin, 1); {failure_of("client.step(x(1))")}
        fflush(stdout); fread(stdin, 1); u = at_last(@() client.step(x(2))); show([u, client.t]);
    end"""
    with subprocess.Popen([*OCTAVE, code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:

        def next_line():
            process.stdin.write(b".")
            return process.stdout.readline().split()

        process.stdout.readline()
        for expected in ([b"-1", b"1"], [b"2", b"3"]):  # the same state is the same step, and another is the next
            with stalled(server):
                assert next_line()[0] == b"controller:timeout"
            assert next_line() == expected


def test_lost_late_and_doubled_datagrams_change_no_input(server):
    faults = ["lose request", "lose reply", "delay reply", "double", "stray"]
    with lossy(server, udp_faults=dict(zip(range(5, 30, 5), faults, strict=True))) as relay:
        inputs = steps_through(relay, "udp", 60, before="client.use_udp();")
    assert list(map(float, inputs)) == in_process().u[:60, 0].tolist()
    by_tcp = {key for way, key in relay.seen if way == "tcp"}
    assert {0, 5, 10, 15} <= by_tcp
    assert not set(range(26, 60)) <= by_tcp


def test_a_loop_that_a_stray_step_has_moved_on_costs_only_a_gap(server):
    stray = "client.request(struct('type', 'step', 'loop', 'udp', 't', int64(5), 'x', [0 0]));"
    after = f"{stray} client.step([0 0]); disp(client.status); client.step([0 0]); show([client.t, client.stats().t]);"
    with lossy(server, udp_faults={3: "lose request"}) as relay:
        *_, status, counts = steps_through(relay, "udp", 3, "client.use_udp();", after)
    assert (status, counts.split()) == ("gap", ["9", "9"])


def test_a_lane_that_never_answers_is_warned_of(server):
    with lossy(server, udp_faults=dict.fromkeys(range(1, 21), "lose request")) as relay:
        *_, last = steps_through(relay, "udp", 21, "client.use_udp();", "[~, name] = lastwarn(); disp(name);")
    assert last == "controller:udp"


def test_a_step_by_udp_takes_all_that_one_by_tcp_does(server):
    lines = octave(f"""
    config.plant.missing = 'predict'; client = ControllerClient('{server.endpoint}', 'udp', config, 120);
    client.step([1 0]); client.use_udp(); client.step([1 0]); state = client.save_state();
    show(client.step(single([1 0]), 0.5, [], [2 0])); show(client.step([1; NaN])); disp(client.status);
    client.restart(); show(client.step(int8([3 0]))); client.restore_state(state);
    show([client.step([1 0]), client.step([1 0])]);
    {failure_of("client.step([1 2 3])")}{failure_of("client.step([1 Inf])")}
    {failure_of("client.step([1 0], [], [], [NaN NaN])")}
    client.close_loop(); client.step([1 0]); [~, name] = lastwarn(); disp(name);
    client.step([1 0]); disp(client.status); client.close_loop();""")
    twin = Controller({"plant": CONFIG["plant"] | {"missing": "predict"}})
    state = [twin.step([1, 0]), twin.step([1, 0]), twin.save_state()][-1]
    expected = [*twin.step([1, 0], u_applied=[0.5], reference=[2, 0]), *twin.step([1, np.nan])]
    twin.restart()
    expected += [*twin.step([3, 0])]
    twin.restore_state(state)
    expected += [*twin.step([1, 0]), *twin.step([1, 0])]
    assert list(map(float, " ".join(lines[:2] + lines[3:5]).split())) == expected
    words = ["predicted", "controller:invalid x", "controller:invalid x", "controller:invalid reference"]
    for line, start in zip([lines[2], *lines[5:]], [*words, "controller:lost", "ok"], strict=True):
        assert line.startswith(start)
