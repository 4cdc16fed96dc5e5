"""Round trips of a 12×4 `auto` loop at 1 kHz, from each step's scheduled time."""

from contextlib import ExitStack

from benchmarks.problems import auto_config
from benchmarks.results import Effort, Result, Turns
from controller_service.tools.profile.latency import Tally
from controller_service.tools.profile.rig import Rig
from controller_service.tools.profile.target import echo_link, own_echo, own_server
from controller_service.tools.profile.workload import Workload

RATE_HZ = 1000
PERIOD_US = 1e6 / RATE_HZ
TURN_S = 0.25
ROUNDS_A_START = 8  # a process tends to keep the cores that it first got, and that moves its median by a tenth


def over_echo(effort):
    for transport in ("ipc", "tcp"):
        ours, floor = take_turns(effort, 48, server_link(transport), _echo(transport))
        for percentile, target in (("p50", 1.25), ("p99", 1.5)):
            measure = f"round trip over a bare echo's, {transport}, {percentile}"
            remark = f"in the median turn {ours['typical']:,.0f} / {floor['typical']:,.0f}" * (percentile == "p99")
            yield Result(measure, ours[percentile], floor[percentile], "µs", at_most=target, remark=remark)


def udp_lane(effort):
    ours, *floors = take_turns(effort, 16, server_link("udp"), _echo("ipc"), _echo("tcp"))
    for transport, floor in zip(("ipc", "tcp"), floors, strict=True):
        yield Result(f"UDP lane over a bare {transport} echo, p50", ours["p50"], floor["p50"], "µs", at_most=0.6)


def journal(effort):
    recorded, plain = take_turns(effort, 32, server_link("tcp", journal=True), server_link("tcp"))
    measure = "round trip with a journal over without, tcp, p50"
    yield Result(measure, recorded["p50"], plain["p50"], "µs", at_most=1.1)


def server_link(transport, journal=False):
    def link(stack, workload):
        target, _ = stack.enter_context(own_server(transport, journal))
        return stack.enter_context(target.fresh_loop(workload)).link

    return link


def _echo(transport):
    return lambda stack, workload: stack.enter_context(echo_link(stack.enter_context(own_echo(transport)), workload))


def take_turns(effort, rounds, *links):
    workload = Workload.of(auto_config(12, 4))
    tallies = [Turns(PERIOD_US) for _ in links]
    for _ in range(effort.of(rounds // ROUNDS_A_START)):
        with ExitStack() as stack:
            rigs = [Rig(link(stack, workload), workload, RATE_HZ) for link in links]
            for rig in rigs:
                rig.run(TURN_S, Tally(PERIOD_US))  # warm up
            for rig, tally in Effort(1).turns(zip(rigs, tallies, strict=True), ROUNDS_A_START):
                rig.run(TURN_S, tally.next_turn())
    return [tally.latency.summary() | {"typical": tally.typical_p99()} for tally in tallies]
