"""IP packets between two ends of the data channel, on a simulated clock."""

from random import Random

import pytest

from testbed.ip_traffic import TcpFlow, datagrams, faulty_runs, udp_packet
from tests.data.pair import STEP, Flow, Pair
from vadmux.data.ip import pieces
from vadmux.data.ip.headers import MAX_PACKET_BYTES
from vadmux.units import FRAME_RATE


class IpPair(Pair):
    """It has one call's 500 slots a second. `got` has each side's packets, with their times."""

    def __init__(self, sides=(0, 1), **faults):
        self.sides, self.got = sides, [[], []]
        super().__init__(**faults)

    def start(self, side):
        end = super().start(side)
        if side in self.sides:
            end.carry_ip()
        return end

    @property
    def now(self):
        return self.slots / FRAME_RATE

    def ip(self, side):
        return datagrams(self.ends[side])

    def packets(self, side=1):
        return [packet for _, packet in self.got[side]]

    def run(self, slots=STEP):
        for _ in range(slots // STEP):
            super().run()
            for side, end in enumerate(self.ends):
                end.clock.seconds = self.now
                if end.datagrams:
                    self.got[side] += [(self.now, packet) for packet in end.datagrams.receive()]

    def seconds(self, seconds):
        self.run(round(seconds * FRAME_RATE))


def test_packets_of_every_size_cross_both_ways():
    pair, random = IpPair(), Random(0)
    sizes = [0, 1, 120, 121, 122, 123, 124, 125, 126, 127, 128, 400, 1472]
    packets = [udp_packet(7, random.randbytes(size), version) for version in (4, 6) for size in sizes]
    for packet in [*packets, longest := udp_packet(7, random.randbytes(MAX_PACKET_BYTES - 28))]:
        for side in 0, 1:
            pair.ip(side).send(packet)
        pair.until(lambda packet=packet: pair.packets(0)[-1:] == pair.packets(1)[-1:] == [packet])
    assert pair.packets(0) == pair.packets(1) == [*packets, longest]
    stats = pair.ip(0).stats()
    assert (stats.far_end, stats.packets_sent, stats.queued_bytes) == ("present", len(packets) + 1, 0)
    assert stats.bytes_received == pair.ends[0].counters.bytes_delivered == sum(map(len, pair.packets()))


@pytest.mark.parametrize("packet", [b"", b"\x45", b"\x4f" + bytes(30), bytes(60), udp_packet(1, bytes(8973))])
def test_what_is_not_ip_or_is_too_long_is_dropped(packet):
    pair = IpPair()
    pair.ip(0).send(packet)
    pair.seconds(1)
    assert not pair.got[1]
    assert pair.ip(0).counters.drops["invalid"] == 1


def test_a_keystroke_does_not_wait_for_the_packet_of_a_download():
    pair, waits = IpPair(), []
    for count in range(20):
        pair.ip(0).send(udp_packet(1, bytes([count]) * 1472))
    pair.seconds(0.3)
    for count in range(10):
        start, key = pair.now, udp_packet(2, bytes([count]))
        pair.ip(0).send(key)
        pair.until(lambda key=key: key in pair.packets())
        waits.append(pair.now - start)
        pair.seconds(0.14)
    # A whole packet of the download takes 0.24 s.
    assert max(waits) < 0.07


def test_ip_and_a_stream_share_evenly_and_either_can_have_it_all():
    pair = IpPair()
    flow = Flow(pair.ends[0].open(), bytes(30_000), pair.ends[1])

    def flood():
        if pair.ip(0).stats().queued_bytes < 3000:
            pair.ip(0).send(udp_packet(1, pair.random.randbytes(1000)))
        return flow.pump()

    pair.until(flood)
    assert sum(map(len, pair.packets())) == pytest.approx(30_000, rel=0.1)
    start, before = pair.now, pair.ip(1).counters.bytes_received
    pair.until(lambda: flood() and pair.now > start + 3)
    assert pair.ip(1).counters.bytes_received - before > 0.85 * 3 * 54_000 / 8


def test_an_end_without_ip_is_noticed_by_both_and_its_streams_are_unharmed():
    pair = IpPair(sides=[0])
    pair.ip(0).send(udp_packet(1, b"early"))
    assert pair.transfer(b"stream" * 500) == b"stream" * 500
    assert (pair.ip(0).far_end, pair.ends[1].ip_refused, pair.ends[0].ip_refused) == ("unknown", True, False)
    pair.seconds(9)
    pair.ip(0).send(udp_packet(1, b"late"))
    stats = pair.ip(0).stats()
    assert (stats.far_end, stats.drops["no_peer"], stats.packets_sent) == ("absent", 2, 0)

    pair.sides = 0, 1
    pair.restart(1)
    pair.until(lambda: pair.ip(0).far_end == "present")
    pair.ip(0).send(packet := udp_packet(1, b"now"))
    assert pair.until(pair.packets) == [packet]
    assert pair.ip(0).counters.drops["no_peer"] == 2


def test_a_far_talker_who_never_pauses_is_not_taken_for_an_end_without_ip():
    pair = IpPair()
    pair.until(lambda: pair.ends[0].connected)
    pair.talking[1] = True
    pair.seconds(12)
    assert pair.ip(0).far_end != "absent"


def delivered_share(ber):
    pair = IpPair(ber=ber, delay_slots=140)
    flow = TcpFlow(1, 4, pair.random)
    sent = [flow.packet(1448) for _ in range(25)]
    for packet in sent:
        pair.ip(0).send(packet)
        pair.seconds(0.4)
    pair.seconds(3)
    assert pair.packets() == [packet for packet in sent if packet in pair.packets()]
    return len(pair.packets()) / len(sent)


def test_the_retry_saves_most_large_packets_on_a_noisy_line_and_keeps_their_order(monkeypatch):
    assert delivered_share(1e-4) >= 0.9
    monkeypatch.setattr(pieces, "RETRIES", 0)
    assert delivered_share(1e-4) <= 0.5


def test_a_flow_goes_on_after_an_outage_and_serials_wrap():
    pair, flow = IpPair(), TcpFlow(1, 4, Random(0))
    pair.seconds(1)
    pair.ip(0)._splitter.next_serial = pieces.SERIALS - 2100
    for count in range(2400):
        pair.cut = 100 < count < 500
        pair.ip(0).send(packet := flow.packet(0, 1448))
        if count % 2:
            pair.run()
    pair.seconds(3)
    assert pair.packets()[-1] == packet
    assert 1950 < len(pair.packets()) == len(set(pair.packets())) < 2050


def test_no_packet_is_wrong_over_faulty_circuits():
    verdicts = faulty_runs(range(4))
    assert verdicts.wrong == 0
    assert verdicts.delivered > 100


@pytest.mark.slow
def test_no_packet_is_wrong_in_a_thousand_runs_with_every_fault():
    verdicts = faulty_runs(range(1000))
    assert verdicts.wrong == 0
    assert verdicts.delivered > verdicts.sent / 3
    assert min(verdicts.compressed_bytes, verdicts.pieces_resent, verdicts.pieces_lost) > 1000
