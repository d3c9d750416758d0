"""An end that is short of CPU sends late and reads late. Neither says anything of the circuit."""

from random import Random
from types import SimpleNamespace

import pytest

from vadmux.line import LineSettings
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.link.hello import Terms
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.transport.packets import PacketTransport
from vadmux.units import CATCH_UP_TICKS

KBPS, PERIOD_TICKS = 64, 4


class SlowEnd(PacketTransport):
    """A link with full periods, driven as a node drives it.

    A tick's work takes `work_ticks`. One tick in five may also lose `early_ticks` after it has read the
    clock, and before it reads its socket.
    """

    address = _awaited = run = receive = close = None

    def __init__(self, side, circuits, random):
        terms = Terms(4, "opus", 40, False)
        self.link = PacketLink(Medium("udp"), KBPS, terms, side == 0, 36, random_bytes=random.randbytes)
        super().__init__(self.link, "udp")
        self.work_ticks, self.early_ticks = (0, 0), 0
        self._out, self._in, self._random = circuits[side], circuits[1 - side], random
        self._tick, self._leaving, self._steps = 0, [], self._run()

    def step(self):
        self._tick += 1
        next(self._steps)

    def _run(self):
        link, done = self.link, 0
        while True:
            tick, now = self._tick, self._tick / 100
            if tick - done > CATCH_UP_TICKS:
                done = tick - 1
            yield from range(self.early_ticks * (self._random.random() < 0.2))
            self.note_read_late(self._tick / 100 - now)
            for data in self._in.leave(self._tick / 100):
                link.receive(data, None, now)
            link.release(now)
            self.backlog_bytes(now)
            for period in range(done // PERIOD_TICKS, tick // PERIOD_TICKS):
                if (room := link.open_period(period, self.backlog_bytes(now))).total > 0:
                    link.send(bytes(room.total))
                self.send(SimpleNamespace(datagrams=link.outbox), now)
            yield from range(self._random.randint(*self.work_ticks))
            while self._leaving:
                self._out.enter(self._leaving.pop(0), self._tick / 100)
            done = tick
            yield from range(self._tick == tick)

    def _write(self, sent):
        datagrams = [data for data, _ in sent.datagrams]
        sent.datagrams.clear()
        self._leaving += datagrams
        return sum(len(data) + self.link.medium.header_bytes for data in datagrams)


def rates_kbps(slow_sides, work_ticks, circuit_kbps, seed=0, early_ticks=0):
    """What side 0 allows itself at each tick. The trouble starts after 3 s, and lasts for 20."""
    random, rates = Random(seed), []
    circuits = [Circuit(Medium("udp"), 1000, LineSettings(delay_ms=280), side) for side in (0, 1)]
    circuits[0].kbps = max(circuit_kbps, KBPS)
    ends = [SlowEnd(side, circuits, random) for side in (0, 1)]
    for tick in range(1, 2300):
        if tick == 300:
            circuits[0].kbps = circuit_kbps
            for side in slow_sides:
                ends[side].work_ticks, ends[side].early_ticks = work_ticks, early_ticks
        for end in ends:
            end.step()
        rates.append(ends[0].link.medium.kbps(ends[0].link.rate.rate))
    return rates


@pytest.mark.parametrize(
    ("slow_sides", "work_ticks", "early_ticks", "circuit_kbps"),
    [
        ([0], (0, 10), 0, KBPS),
        ([0], (0, 40), 0, 1000),
        ([1], (0, 10), 25, KBPS),
        ([0, 1], (5, 19), 0, KBPS),
        ([0, 1], (0, 10), 25, 1000),
    ],
)
def test_lateness_is_not_taken_for_a_narrow_circuit(slow_sides, work_ticks, early_ticks, circuit_kbps):
    assert min(rates_kbps(slow_sides, work_ticks, circuit_kbps, 0, early_ticks)) == pytest.approx(KBPS)


def test_late_ends_still_find_a_narrow_circuit():
    rates = rates_kbps([0, 1], (0, 10), 36)[-1000:]
    assert 30 < sum(rates) / len(rates) < 40
