"""The lab's harness: its delayed line, its data checker, and terminals of either kind."""

import io
from random import Random

import pytest

from vadmux.call.terminal import CallTerminal
from vadmux.errors import VadmuxError
from vadmux.lab.harness.data import DataChecker
from vadmux.lab.harness.line import DelayedLine
from vadmux.lab.harness.network import NetworkedLine
from vadmux.lab.harness.pair import TerminalPair
from vadmux.line import LineSettings
from vadmux.link.relay import RelayDirection
from vadmux.link.session import Arrival
from vadmux.terminal import Sent
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.voice import VoiceSettings

VOICE = VoiceSettings("always")


class Bytes(Sent):
    def uses(self):
        raise NotImplementedError


def terminal(kind, dialler, epoch=1):
    if kind == "call":
        return CallTerminal(VOICE, dialler, epoch)
    return TrunkTerminal(TrunkPlan(2, 1), VOICE, dialler, epoch)


def pair_of(kind, checker, delay_frames=0):
    lines = [
        DelayedLine(NetworkedLine(LineSettings(), side), delay_frames, lockstep=False) for side in (0, 1)
    ]
    return TerminalPair([terminal(kind, True), terminal(kind, False)], lines, [checker])


def run(pair, ticks):
    return b"".join([pair.step(5)[0].data for _ in range(ticks)])


def test_a_live_terminal_gets_the_very_arrivals_that_the_link_command_gives():
    settings, random = LineSettings(ber=1e-3, slip_rate=20, outages=((0.205, 0.3), (0.7, 0.002))), Random(0)
    line, relay = DelayedLine(NetworkedLine(settings, 0), lockstep=False), RelayDirection(settings, 0)
    missing = []
    for tick in range(100):
        line.send(Bytes(data := random.randbytes(70)), 5)
        relay.enter(Arrival(0, data), tick / 100)
        arrivals = line.arrivals()
        assert arrivals == relay.leave(tick / 100)
        missing += [each.missing for each in arrivals if each.missing]
    assert missing == [2100, 14]


def test_in_lockstep_an_elastic_store_accounts_for_every_byte_on_time():
    faults = NetworkedLine(LineSettings(slip_rate=50, outages=((0.2, 0.3),)), 0)
    line, sizes = DelayedLine(faults, delay_frames=12, elastic_store=True), []
    for _ in range(100):
        line.send(Bytes(bytes(70)), 5)
        sizes.append(sum(missing + len(data) for missing, data, _ in line.arrivals()))
    assert sizes == [0, 0, 42, *[70] * 97] and faults.counters.slips > 20


@pytest.mark.parametrize("kind", ["call", "trunk"])
def test_the_latency_of_data_runs_from_end_to_end(kind):
    messages, latencies = [], []
    checker = DataChecker(
        lambda size: messages.pop() if messages else None, lambda *each: latencies.append(each)
    )
    pair = pair_of(kind, checker, delay_frames=140)
    assert run(pair, 200) == b"" and not checker.done
    messages.append(message := bytes(2000))
    assert run(pair, 100) == message
    counts, seconds = zip(*latencies, strict=True)
    # The line takes 280 ms, and the last byte waits for the others, at 40 to 56 kbps.
    assert sum(counts) == 2000 and seconds[0] > 0.28 and 0.28 + 16 / 56 < seconds[-1] < 0.32 + 16 / 40


@pytest.mark.parametrize("side", [0, 1])
def test_checked_data_goes_on_after_a_restart(side):
    pair = pair_of("call", DataChecker(Random(0).randbytes))
    assert run(pair, 60)
    pair.restart(side, terminal("call", not side, epoch=2))
    run(pair, 100)
    assert len(run(pair, 50)) > 2000


def test_a_wrong_byte_is_an_error(monkeypatch):
    pair = pair_of("call", DataChecker(io.BytesIO(b"right").read))
    monkeypatch.setattr("vadmux.data.streams.Stream.read", lambda self: b"wrong")
    with pytest.raises(VadmuxError, match="damaged packet"):
        run(pair, 100)
