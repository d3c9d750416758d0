import itertools
from random import Random

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tests.data.pair import Flow, Pair
from vadmux.data.counters import LinkCounters
from vadmux.data.datalink import DataLink
from vadmux.data.packets import PacketKind, encode_packet
from vadmux.data.scale import ONE_LINE
from vadmux.data.streams import MAX_STREAMS, Multiplexer
from vadmux.errors import VadmuxError

WINDOW_BYTES, RECEIVE_BUFFER_BYTES, SEND_BUFFER_BYTES = ONE_LINE[2:5]

DATA = Random(0).randbytes(400_000)


def pump_all(flows):
    return sum(flow.pump() for flow in flows) == len(flows)


@pytest.mark.parametrize("ber", [0, 1e-4, 1e-3, 5e-3])
def test_both_directions_arrive_through_errors_and_missing_or_spurious_slots(ber):
    pair = Pair(ber, delay_slots=150, mangle=0.03)
    near, far = pair.connect()
    flows = [Flow(near, DATA[:20_000], far), Flow(far, DATA[-20_000:], near)]
    pair.until(lambda: pump_all(flows) and near.finished and far.finished)
    assert [flow.received for flow in flows] == [DATA[:20_000], DATA[-20_000:]]
    assert pair.ends[0].counters.retransmissions > 0


def test_offsets_and_serials_wrap():
    pair = Pair(1e-4)
    assert pair.transfer(DATA * 3) == DATA * 3
    assert pair.ends[0].counters.packets_sent > 2 * 4096


def test_a_clean_line_repeats_nothing_and_falls_idle():
    pair = Pair(delay_slots=150)
    pair.transfer(DATA[:30_000])
    pair.run(1000)
    before = [end.counters.packets_sent for end in pair.ends]
    pair.run(1000)
    assert [end.counters.packets_sent for end in pair.ends] == before
    assert pair.ends[0].counters.retransmissions == pair.ends[1].counters.crc_failures == 0
    assert pair.ends[0].queued_bytes == 0


@pytest.mark.parametrize(("ber", "sizes"), [(0, [32]), (1e-4, range(6, 13)), (1e-3, range(2, 5))])
def test_packet_size_follows_the_error_rate(ber, sizes):
    pair = Pair(ber)
    pair.transfer(DATA[:40_000])
    assert pair.ends[0].packet_slots in sizes


@given(st.lists(st.integers(0, 90), max_size=12), st.integers(0, 3000), st.integers(0, 200))
def test_fill_is_the_same_for_any_block_size(blocks, size, heard):
    links = DataLink(True, 5), DataLink(True, 5)
    for link in links:
        link.open().write(DATA[:size])
        link.fill(20)
        link.accept(DataLink(False, 6).fill(heard))
    assert b"".join(links[0].fill(block) for block in blocks) == links[1].fill(sum(blocks))


@pytest.mark.parametrize("unit", [b"", b"\0", b"\xff", b"\xdb\x6d\xb6", b"\xd0" + bytes(13)])
def test_no_bit_repeats_from_slot_to_slot(unit):
    pair = Pair(1e-4)
    pair.transfer(unit * (20_000 // max(1, len(unit))))
    pair.run(1000)
    for sent in pair.sent:
        bits = np.unpackbits(np.frombuffer(sent, np.uint8)).reshape(-1, 112)[:, 4:]
        assert np.abs(bits.mean(axis=0) - 0.5).max() < 0.08
        assert np.abs((bits[1:] == bits[:-1]).mean(axis=0) - 0.5).max() < 0.08
        assert len({row.tobytes() for row in bits}) == len(bits)


def test_the_links_own_slots_are_ordinary_data():
    first = Pair()
    first.transfer(DATA[:5000])
    assert Pair(1e-4).transfer(bytes(first.sent[0])) == first.sent[0]


def test_data_flows_while_the_far_talker_never_pauses():
    pair = Pair()
    pair.talking[1] = True
    assert pair.transfer(DATA[:100_000]) == DATA[:100_000]
    assert pair.ends[0].counters.retransmissions == 0


@pytest.mark.parametrize("talker", [0, 1])
def test_a_talker_who_never_pauses_holds_the_writer_back(talker):
    pair = Pair(1e-3)
    pair.talking[talker] = True
    flow = Flow(pair.ends[0].open(), DATA[:200_000], pair.ends[1])
    for _ in range(2000):
        flow.pump()
        pair.run()
    assert flow.written <= SEND_BUFFER_BYTES + RECEIVE_BUFFER_BYTES
    assert pair.ends[0].queued_bytes <= SEND_BUFFER_BYTES + WINDOW_BYTES
    pair.talking[talker] = False
    pair.until(flow.pump)
    assert flow.received == DATA[:200_000]


def test_a_stalled_reader_blocks_only_its_own_stream():
    pair = Pair()
    stalled, reader = pair.connect()
    written = 0
    for _ in range(1200):
        written += stalled.write(DATA[written : written + stalled.room])
        pair.run()
    assert written == SEND_BUFFER_BYTES + RECEIVE_BUFFER_BYTES
    assert pair.transfer(b"past it") == b"past it"
    rest = Flow(stalled, DATA[written:200_000], reader)
    pair.until(rest.pump)
    assert rest.received == DATA[:200_000]


def test_streams_share_the_line_fairly():
    pair = Pair(1e-4)
    flows = [Flow(near, DATA, far) for near, far in (pair.connect() for _ in range(4))]
    pair.until(lambda: pump_all(flows) or len(flows[0].received) > 20_000)
    sizes = [len(flow.received) for flow in flows]
    assert max(sizes) - min(sizes) <= 1024


def test_an_answer_follows_a_half_close():
    pair = Pair()
    near, far = pair.ends[1].open(service=1), pair.until(pair.ends[0].next_opened)
    pair.until(Flow(near, b"question", far).pump)
    assert (far.service, near.at_end, near.write(b"more")) == (1, False, 0)
    answer = Flow(far, b"answer", near)
    pair.until(answer.pump)
    assert answer.received == b"answer"


def test_a_reset_is_never_an_end():
    pair = Pair()
    near, far = pair.connect()
    near.write(DATA[:30_000])
    near.end()
    pair.run(100)
    near.reset()
    pair.until(lambda: far.was_reset)
    assert DATA.startswith(far.read()) and not far.at_end and not far.finished


def test_the_limit_on_streams_is_stated_and_closed_streams_free_it():
    pair = Pair()
    streams = [pair.ends[0].open() for _ in range(MAX_STREAMS)]
    with pytest.raises(VadmuxError, match="at most 64"):
        pair.ends[0].open()
    for stream in streams:
        stream.reset()
    for _ in range(3 * MAX_STREAMS):
        pair.run(200)
        list(iter(pair.ends[1].next_opened, None))
        near, far = pair.connect()
        near.end()
        far.end()
    assert pair.until(lambda: near.finished and far.finished)


@pytest.mark.parametrize("size", [10, 200_000])
def test_a_transfer_survives_a_long_outage_or_a_late_start(size):
    pair = Pair(1e-4)
    pair.cut = True
    flow = Flow(pair.ends[0].open(), DATA[:size], pair.ends[1])
    pair.until(lambda: flow.pump() or pair.slots > 15_000)
    pair.cut = False
    pair.restart(1)
    flow.far = pair.ends[1]
    pair.until(flow.pump, most=size // 9 + 500)
    assert flow.received == DATA[:size]


@pytest.mark.parametrize(("dies", "ber"), list(itertools.product([0, 1], [0, 1e-3])))
def test_a_restart_resets_the_survivor_and_stale_packets_change_nothing(dies, ber):
    pair = Pair(ber, delay_slots=150)
    streams = pair.connect()
    streams[0].write(DATA[:30_000])
    streams[0].end()
    pair.run(600)
    stale, survivor = bytes(pair.sent[dies]), pair.ends[1 - dies]
    pair.restart(dies)
    assert pair.transfer(b"from the newcomer", side=dies) == b"from the newcomer"
    assert streams[1 - dies].was_reset and not streams[1 - dies].at_end
    flow = Flow(survivor.open(), DATA[:5000], pair.ends[dies])
    pair.until(lambda: survivor.accept(stale * (pair.slots % 100 == 0)) or flow.pump())
    assert (flow.received, survivor.counters.peer_restarts) == (DATA[:5000], 1)


@pytest.mark.parametrize("seed", [*range(15), 25, 35, 110, 249, 403])
def test_any_run_of_restarts_settles_and_never_mixes_streams(seed):
    random = Random(seed)
    pair = Pair(random.choice([0, 1e-3]), random.choice([0, 50, 150]), seed)
    messages, heard = set(), {}

    def listen():
        for end in pair.ends:
            heard.update((stream, bytearray()) for stream in iter(end.next_opened, None))
        for stream, received in heard.items():
            received += stream.read()

    for _ in range(8):
        pair.restart(random.randrange(2))
        for end in pair.ends:
            messages.add(message := random.randbytes(1500))
            stream = end.open()
            stream.write(message)
            stream.end()
        pair.talking = [random.random() < 0.2 for _ in pair.ends]
        pair.run(random.choice([10, 50, 150, 300]))
        listen()
    pair.talking = [False, False]
    pair.run(4000)
    listen()
    for stream, received in heard.items():
        assert any(message.startswith(received) for message in messages)
        assert len(received) == 1500 or not stream.at_end
    assert [pair.transfer(b"next", side) for side in (0, 1)] == [b"next", b"next"]


@given(st.lists(st.tuples(st.sampled_from(PacketKind), st.binary(max_size=60)), max_size=20))
def test_a_restart_recovers_from_any_packets_that_pass_the_check(packets):
    pair = Pair()
    pair.connect()[1].write(DATA[:3000])
    peering = pair.ends[0]._peering
    for kind, body in packets:
        pair.ends[1].accept(
            encode_packet(kind, body, peering.hello_seed if kind == PacketKind.HELLO else peering.send_seed)
        )
        pair.run()
    pair.restart(0)
    pair.until(lambda: pair.ends[1].counters.peer_restarts)
    assert pair.transfer(b"again") == b"again"


records = st.builds(
    lambda kind, number, value, tail: bytes([kind << 4, 0, 0, number, 0, value]) + tail,
    *[st.integers(0, 5)] * 3,
    st.binary(max_size=3),
)


@given(st.lists(records, max_size=30))
def test_any_records_read_the_same_however_they_are_cut(pieces):
    data, results = b"".join(pieces), []
    for cuts in ([data], [bytes([byte]) for byte in data]):
        streams = Multiplexer(False, LinkCounters())
        for cut in cuts:
            streams.push(cut)
        results.append(
            [(s.service, s.read(), s.at_end, s.was_reset) for s in iter(streams.next_opened, None)]
        )
    assert results[0] == results[1]


def test_the_wait_is_the_age_of_the_oldest_byte_that_is_not_known_to_have_arrived():
    pair = Pair()
    (writer, _), link = pair.connect(), pair.ends[0]
    pair.talking = [True, True]
    for _ in range(3):
        writer.write(bytes(500))
        link.clock.seconds += 2
    assert link.wait_s == 6
    pair.talking = [False, True]
    pair.run(300)
    assert (link.wait_s, writer.bytes_acknowledged) == (6, 0)
    pair.talking = [True, False]
    writer.write(b"later")
    link.clock.seconds += 1
    pair.run(300)
    assert (link.wait_s, writer.bytes_acknowledged) == (1, 1500)
    writer.reset()
    assert link.wait_s == 0


def test_a_keystroke_waits_for_one_packet_of_bulk_at_most_and_chatter_does_not_starve_bulk():
    pair = Pair()
    (bulk, sink), (keys, screen) = pair.connect(), pair.connect()
    for _ in range(20):
        bulk.write(bytes(5000))
        pair.run(70)
        began = pair.slots
        keys.write(b"k")
        pair.until(screen.read)
        assert pair.slots - began <= 50
    sink.read()
    chatty = [pair.connect() for _ in range(12)]
    sink.read()
    for _ in range(200):
        for writer, _ in [(bulk, sink), *chatty]:
            writer.write(bytes(5000 if writer is bulk else 20))
        pair.run()
    assert len(sink.read()) > 200 * 135 / 13 / 2
