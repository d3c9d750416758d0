"""The queue, the header compression and the joining of pieces, each alone."""

from random import Random

import pytest

from testbed.ip_traffic import TcpFlow, checksum, udp_packet
from vadmux.data.ip.compression import HeaderCompressor, HeaderDecompressor
from vadmux.data.ip.counters import IpCounters
from vadmux.data.ip.fq_codel import MAX_PACKETS, QUEUES, STALE_S, Cut, FqCodel
from vadmux.data.ip.headers import mark_congestion, read_headers
from vadmux.data.ip.pieces import HEADER_BYTES, Joiner, Splitter
from vadmux.data.packets import slots_for
from vadmux.data.waiting import LineClock


class Queue(FqCodel):
    def __init__(self, max_bytes=1 << 17):
        self.clock, self.counters, self.left = LineClock(), IpCounters(), []
        super().__init__(
            self.clock, self.counters, max_bytes, lambda packet: self.left.append(packet) or packet
        )

    def put(self, packet):
        self.add(packet, read_headers(packet).flow, salt=0)

    def drain(self, size, bytes_per_s):
        self.cut(size, size)
        self.clock.seconds += size / bytes_per_s


def standing_queue(bytes_per_s, packets, ecn=0):
    """A sender keeps so many full packets waiting while 60 go."""
    queue = Queue()
    while len(queue.left) < 60:
        while queue.queued_bytes < 1500 * packets:
            queue.put(udp_packet(1, bytes(1472), ecn=ecn))
        queue.drain(150, bytes_per_s)
    return queue


def test_codel_lets_a_thin_line_hold_a_packet_or_two_but_not_a_standing_queue():
    assert standing_queue(2000, 1).counters.drops["codel"] == 0
    assert standing_queue(2000, 8).counters.drops["codel"] > 10
    assert standing_queue(2000, 8).bytes_per_s == pytest.approx(2000, rel=0.05)
    assert standing_queue(200_000, 2).counters.drops["codel"] == 0
    assert standing_queue(200_000, 20).counters.drops["codel"] > 0


def test_codel_marks_what_can_be_marked():
    queue = standing_queue(2000, 8, ecn=2)
    marked = [packet for packet in queue.left if packet[1] == 3]
    assert (len(marked), queue.counters.drops["codel"]) == (queue.counters.ecn_marks, 0)
    assert {checksum(packet[:20]) for packet in marked} == {0}
    assert mark_congestion(udp_packet(1, b"", 6, ecn=1)) == udp_packet(1, b"", 6, ecn=3)
    assert mark_congestion(udp_packet(1, b"", 6)) is None


def test_flows_get_equal_bytes_whatever_the_size_of_their_packets():
    queue = Queue()
    for _ in range(20):
        for packet in [udp_packet(1, bytes(1472)), *[udp_packet(2, bytes(72))] * 15]:
            queue.put(packet)
    for _ in range(200):
        queue.cut(150, 150)
    large = sum(len(packet) for packet in queue.left if len(packet) == 1500)
    assert large / sum(map(len, queue.left)) == pytest.approx(0.5, abs=0.06)


def test_a_flood_is_bounded_and_costs_only_its_own_flow():
    queue, small = Queue(), udp_packet(2, b"query")
    queue.put(small)
    for _ in range(1000):
        queue.put(udp_packet(1, bytes(1472)))
        assert queue.queued_bytes <= 1 << 17
    assert queue.cut(150, 150).data == small
    for port in range(3000):
        queue.put(udp_packet(port, b""))
    assert len(queue._queues) <= QUEUES
    assert queue.counters.drops["overflow"] >= 4000 - MAX_PACKETS


def test_packets_that_waited_through_an_outage_are_not_sent():
    queue = Queue()
    queue.put(udp_packet(1, b"old"))
    queue.clock.seconds = STALE_S + 1
    assert queue.delay_s == STALE_S + 1
    assert (queue.cut(150, 150), queue.counters.drops["stale"], queue.has_bytes) == (None, 1, False)


def confirm(compressor, decompressor):
    while decompressor.confirmations:
        compressor.confirm(decompressor.confirmations.popitem()[1])


@pytest.mark.parametrize("version", [4, 6])
def test_an_acknowledgement_takes_three_slots_and_a_loss_costs_no_other_packet(version):
    random, compressor, decompressor = Random(0), HeaderCompressor(), HeaderDecompressor()
    flow, slots = TcpFlow(1, version, random), []
    for count in range(400):
        data = compressor.compress(packet := flow.packet(0, 2896), now=count)
        slots.append(slots_for(HEADER_BYTES + len(data)))
        if random.random() < 0.7:
            assert decompressor.expand(data) == packet
            confirm(compressor, decompressor)
    assert slots[0] >= 5
    assert slots.count(3) > 380


def test_a_lost_or_mistaken_context_gives_no_packet_and_is_replaced():
    random, compressor = Random(0), HeaderCompressor()
    right, mistaken = HeaderDecompressor(), HeaderDecompressor()
    flow, other_flow, other = TcpFlow(1, 4, random), TcpFlow(2, 4, random), HeaderCompressor()
    for _ in range(2):
        right.expand(compressor.compress(flow.packet(0), 0))
        mistaken.expand(other.compress(other_flow.packet(0), 0))
    # The confirmation of another context with the same number is not believed.
    confirm(compressor, mistaken)
    assert compressor.compress(flow.packet(0), 0)[0] == 0
    confirm(compressor, right)
    data = compressor.compress(packet := flow.packet(0), 0)
    assert [each.expand(data) for each in (right, mistaken, HeaderDecompressor())] == [packet, None, None]
    for count in range(110):
        got = mistaken.expand(compressor.compress(packet := flow.packet(0), count))
        assert got in (None, packet)
        confirm(compressor, mistaken)
    assert got == packet


def test_more_flows_than_contexts_are_all_expanded():
    random, compressor, decompressor = Random(0), HeaderCompressor(), HeaderDecompressor()
    flows = [TcpFlow(port, 4, random) for port in range(300)]
    for count in range(2000):
        packet = random.choice(flows).packet(0)
        assert decompressor.expand(compressor.compress(packet, count / 10)) == packet
        if count % 50 == 0:
            confirm(compressor, decompressor)


def test_only_its_own_flow_waits_for_a_missing_piece_and_not_for_ever():
    splitter, joiner = Splitter(counters := IpCounters()), Joiner(counters)
    cuts = [Cut(1, b"a", True, False), Cut(1, b"b", False, True), Cut(1, b"c", True, True)]
    first, _, *rest = [splitter.piece(cut, 0) for cut in [*cuts, Cut(2, b"d", True, True)]]
    for piece in first, *rest, *rest:
        joiner.take(piece, 0)
    for now in 0, 1:
        joiner.run_timers(now, 1)
        assert (joiner.joined, list(joiner.to_request)) == ([b"d"], [1])
    joiner.run_timers(2, 1)
    assert (joiner.joined, counters.pieces_lost) == ([b"d", b"c"], 1)
    for serial in 1, 1, 1, 77:
        splitter.take_request(serial, 2)
    assert len(splitter.to_resend) == 2


def test_nonsense_from_a_peer_fills_no_memory_and_raises_nothing():
    random, joiner, decompressor = Random(0), Joiner(IpCounters()), HeaderDecompressor()
    for count in range(6000):
        serial = (count * 3 - random.randrange(9)) % 65536
        joiner.take(serial.to_bytes(2) + bytes([random.getrandbits(2) << 6, random.randrange(5), 0]), 0)
        joiner.take(random.randbytes(random.randrange(5)), 0)
        if joiner.joined:
            assert decompressor.expand(joiner.joined.pop() + random.randbytes(random.randrange(9))) is None
    assert max(map(len, (joiner._missing, joiner._held, joiner._held_serials, joiner._unfinished))) <= 2100


@pytest.mark.parametrize("lost_between", [1, 200], ids=["a shorter timeout", "an outage"])
def test_a_piece_is_not_taken_once_a_later_one_has_been_given_up(lost_between):
    splitter, joiner = Splitter(counters := IpCounters()), Joiner(counters)
    late = splitter.piece(Cut(1, b"late", True, True), 0)
    joiner.note_next_serial(1, 0)
    joiner.run_timers(0, 100)
    for _ in range(lost_between):
        splitter.piece(Cut(1, b"lost", True, True), 0)
    joiner.take(splitter.piece(Cut(1, b"next", True, True), 0), 0)
    for now in 0, 1, 2:
        joiner.run_timers(now, 1)
    joiner.take(late, 3)
    assert joiner.joined == [b"next"]


def test_a_context_that_a_late_packet_overwrote_is_given_up_at_once():
    random, compressor, decompressor = Random(0), HeaderCompressor(), HeaderDecompressor()
    *others, flow = [TcpFlow(port, 4, random) for port in range(128)]
    # The first offer waits for a lost piece, while the numbers go round and another flow gets its number.
    late, *_ = [[compressor.compress(each.packet(0), 0) for _ in range(2)][1] for each in others]
    for _ in range(2):
        decompressor.expand(compressor.compress(flow.packet(0), 0))
    confirm(compressor, decompressor)
    assert compressor.compress(flow.packet(0), 0)[0] == late[0] - 128
    decompressor.expand(late)
    confirm(compressor, decompressor)
    assert decompressor.expand(compressor.compress(packet := flow.packet(0), 1)) == packet
