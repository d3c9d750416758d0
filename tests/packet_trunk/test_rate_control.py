"""A circuit that narrows, or only seems to. The link alone is run, with messages that fill every period."""

from random import Random

import pytest

from vadmux.line import LineSettings
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.link.hello import Terms
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.link.session import PacketLink


class BusyLink:
    def __init__(self, kbps=64, transport="udp", fec=False, **faults):
        medium, self.ticks, self.policed_kbps, self._tokens = Medium(transport), 0, None, 0
        terms, random = Terms(4, "opus", 40, False), Random(0)
        self.ends = [
            PacketLink(medium, kbps, terms, side == 0, 36, b"", fec, random.randbytes) for side in (0, 1)
        ]
        self.circuits = [Circuit(medium, kbps, LineSettings(**faults), side) for side in (0, 1)]
        self.run(3)

    def run(self, seconds):
        """Gives the longest queue, and the lowest and the mean rate in kbps."""
        queues, rates = [], []
        for _ in range(round(100 * seconds)):
            self.ticks += 1
            now = self.ticks / 100
            for side, end in enumerate(self.ends):
                for data in self.circuits[1 - side].leave(now):
                    end.receive(data, None, now)
                end.release(now)
                if self.ticks % 4 == 0:
                    self._send(side, end, now)
            queues.append(self.circuits[0].queue_s(now))
            rates.append(self.kbps)
        return max(queues), min(rates), sum(rates) / len(rates)

    @property
    def kbps(self):
        return self.ends[0].medium.kbps(self.ends[0].rate.rate)

    def _send(self, side, end, now):
        room = end.open_period(self.ticks // 4)
        for _ in range(room.messages * (room.total > 0)):
            end.send(bytes(room.total // room.messages))
        for data, _ in end.outbox:
            if side == 0 and self.policed_kbps:
                self._tokens = min(self._tokens + self.policed_kbps * 5, 600)
                if self._tokens < len(data) + 28:
                    continue
                self._tokens -= len(data) + 28
            self.circuits[side].enter(data, now)
        end.outbox.clear()


@pytest.mark.parametrize(
    ("kbps", "narrow", "settings"),
    [
        (64, 36, {}),
        (64, 36, {"delay_ms": 280}),
        (64, 36, {"transport": "sync", "jitter_ms": 20}),
        (64, 36, {"fec": True, "loss": 0.03}),
        (512, 200, {}),
    ],
)
def test_the_rate_follows_a_circuit_down_and_up(kbps, narrow, settings):
    link = BusyLink(kbps, **settings)
    link.circuits[0].kbps = narrow
    link.run(5)
    longest_queue_s, _, mean_kbps = link.run(25)
    assert longest_queue_s < 0.3
    assert 0.85 * narrow < mean_kbps < 1.02 * narrow
    link.circuits[0].kbps = kbps
    link.run(20)
    assert link.kbps == pytest.approx(kbps)


@pytest.mark.parametrize(
    "faults",
    [
        {},
        {"jitter_ms": 80},
        {"loss": 0.05},
        {"outages": ((5, 0.4), (9, 3))},
        {"ber": 3e-4},
        {"reorder_ms": 60},
    ],
)
def test_faults_are_not_taken_for_a_narrow_circuit(faults):
    assert BusyLink(**faults).run(30)[2] > 62


def test_heavy_random_loss_costs_the_rate_only_for_a_while():
    link = BusyLink(loss=0.25)
    link.run(15)
    assert link.run(20)[2] > 58


def test_a_longer_route_is_not_a_queue_for_long():
    link = BusyLink()
    link.circuits[0].settings = LineSettings(delay_ms=400)
    link.run(6)
    assert link.run(5)[1] == pytest.approx(64)


def test_a_policer_is_found_by_its_loss():
    link = BusyLink()
    link.policed_kbps = 40
    link.run(8)
    assert 30 < link.run(30)[2] < 44


@pytest.mark.slow
def test_a_slightly_slow_circuit_builds_no_delay():
    link = BusyLink(57.6, "serial")
    link.circuits[0].kbps = 57.6 * 0.997
    longest_queue_s, _, mean_kbps = link.run(120)
    assert longest_queue_s < 0.16 and mean_kbps > 56
