"""The link's layers, each by itself: framing, the two kinds of parity, messages, keys and the handshake."""

from itertools import groupby
from random import Random

import pytest
from hypothesis import given, strategies as st

from vadmux.line import LineSettings
from vadmux.link.session import DatagramRefusal, Session
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.link import block_code, framing
from vadmux.packet_trunk.link.hello import Hello, HelloFlag, Terms, read_hello
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.link.packet import LinkPacket
from vadmux.packet_trunk.link.parity import ParityDecoder, ParityEncoder
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.packet_trunk.link.span import ParitySpan
from vadmux.packet_trunk.message import Contents, DtmfEvent, MalformedMessage, PeriodFormat

KEY = b"a key of a good length"
TERMS = Terms(4, "opus", 40, False)


def flipped(data, *bits):
    return (int.from_bytes(data) ^ sum(1 << bit for bit in bits)).to_bytes(len(data))


@given(
    st.lists(st.binary(min_size=8, max_size=300), min_size=1, max_size=4),
    st.integers(0, 7),
    st.integers(1, 90),
)
def test_frames_are_found_at_any_bit_in_any_pieces(packets, shift, piece):
    stream = b"\x55" + b"".join(map(framing.frame, packets)) + b"\x55"
    stream, found, deframer = (
        (int.from_bytes(stream) >> shift).to_bytes(len(stream)),
        [],
        framing.FrameFinder(),
    )

    def accept(frame):
        return frame.packet in packets and not found.append(frame.packet)

    for start in range(0, len(stream), piece):
        deframer.process(stream[start : start + piece], accept)
    assert found == packets


@given(st.sets(st.integers(80, 119), max_size=3))
def test_a_frame_header_bears_three_wrong_bits(bits):
    found = []
    framing.FrameFinder().process(flipped(framing.frame(b"ten bytes."), *bits), found.append)
    assert (b"ten bytes.", len(bits)) in found


@given(st.integers(1, block_code.STRONGEST), st.binary(min_size=1, max_size=700), st.randoms())
def test_a_packet_is_corrected_without_being_told_its_level(level, packet, random):
    code = block_code.BlockCode()
    coded = code.encode(level, packet)
    damaged = flipped(coded, 8 * len(coded) - 1 - random.randrange(8 * min(len(packet), 40)))
    assert (level, packet, 1) in list(code.readings(damaged, 0))
    assert block_code.packet_size(level, len(coded)) == len(packet)


@given(
    st.integers(2, 8),
    st.lists(st.binary(min_size=1, max_size=60), min_size=20, max_size=20),
    st.integers(8, 11),
)
def test_a_lost_payload_is_whole_again_a_span_later(span, payloads, lost):
    encoder, decoder = ParityEncoder(), ParityDecoder()
    for sequence, payload in enumerate(payloads[: lost + span + 1]):
        assert decoder.recover(lost) is None
        if sequence != lost:
            decoder.add(sequence, payload, encoder.parity(span))
        encoder.add(payload)
    assert decoder.recover(lost) == payloads[lost]


@pytest.mark.parametrize("talkers", [1, 16, 17, 2048])
@given(st.randoms(use_true_random=False), st.integers(320, 1200))
def test_a_period_comes_back_from_its_messages(talkers, random, usual):
    random, form = Random(random.random()), PeriodFormat(talkers)
    speakers = sorted(random.sample(range(talkers), random.randint(0, min(talkers, 12))))
    period = Contents(
        {talkers - 1: 2047},
        [DtmfEvent(talkers - 1, 15, True, 255, 9)],
        {talker: random.randbytes(random.choice([1, 239, 240, 270])) for talker in speakers},
        set(speakers[::3]),
        b"".join(bytes([random.randrange(16)]) + random.randbytes(13) for _ in range(random.randrange(99))),
    )
    messages = form.write(period, usual)
    parts = list(map(form.read, messages))
    assert max(map(len, messages)) <= usual
    assert [(part.first, part.last) for part in parts] == [
        (n == 0, n == len(parts) - 1) for n in range(len(parts))
    ]
    assert (parts[0].noise, parts[0].events) == (period.noise, period.events)
    assert {talker: packet for part in parts for talker, packet in part.packets.items()} == period.packets
    assert set().union(*(part.vbd for part in parts)) == period.vbd
    assert b"".join(part.slots for part in parts) == period.slots


@given(st.sampled_from([3, 300]), st.binary(max_size=60))
def test_any_bytes_are_a_message_of_real_talkers_or_are_refused(talkers, data):
    try:
        part = PeriodFormat(talkers).read(data)
    except MalformedMessage:
        return
    assert max([0, *part.packets, *part.noise, *part.vbd, *(each.talker for each in part.events)]) < talkers


def link(dialler, key=KEY, encrypt=False):
    return PacketLink(Medium("udp"), 64, TERMS._replace(encrypt=encrypt), dialler, 36, key)


class Wire:
    """Runs periods between two links, and records what the dialler sent."""

    def __init__(self, dialler, answerer):
        self.ends, self.period, self.recorded = [dialler, answerer], 0, []

    def run(self, periods, message=b"a secret message", source="dialler"):
        delivered = []
        for _ in range(periods):
            self.period += 1
            for side, end in enumerate(self.ends):
                end.open_period(self.period)
                end.send(message)
                for data, destination in end.outbox:
                    self.recorded += [data] * (side == 0)
                    if destination != "stray":
                        self.ends[1 - side].receive(data, None if side else source, self.now)
                end.outbox.clear()
            self.ends[0].release(self.now)
            delivered += [each.message for each in self.ends[1].release(self.now)]
        return delivered

    @property
    def now(self):
        return self.period * 0.04


@pytest.mark.parametrize("encrypt", [False, True])
def test_nothing_recorded_or_altered_is_accepted(encrypt):
    wire = Wire(link(True, encrypt=encrypt), link(False, encrypt=encrypt))
    assert wire.run(10)[-1] == b"a secret message"
    assert (b"secret" in b"".join(wire.recorded)) != encrypt
    wire.ends[0].open_period(11)
    wire.ends[0].send(b"fresh")
    ((fresh, _),) = wire.ends[0].outbox
    altered = [flipped(fresh, bit) for bit in range(8 * len(fresh))]
    for answerer in wire.ends[1], link(False, encrypt=encrypt):
        for index, data in enumerate(wire.recorded * 2 + altered):
            answerer.receive(data, "dialler", 1 + index)
            assert answerer.release(1 + index) == []
    assert wire.ends[1].refused[DatagramRefusal.STALE] >= 16


@pytest.mark.parametrize("keys", [(KEY, b"another key"), (KEY, b""), (b"", KEY)])
def test_both_ends_learn_that_their_keys_differ(keys):
    wire = Wire(link(True, keys[0]), link(False, keys[1]))
    assert wire.run(15) == []
    assert [end.met_wrong_key for end in wire.ends] == [True, True]


def test_an_end_that_encrypts_never_sends_in_clear():
    wire = Wire(link(True, encrypt=True), link(False))
    assert wire.run(15) == [] and b"secret" not in b"".join(wire.recorded)
    assert "this end has encrypt, and the far end does not" in wire.ends[0].problem
    assert "the far end has encrypt, and this end does not" in wire.ends[1].problem


def test_a_second_dialler_gets_the_line_only_when_the_first_has_gone():
    first = Wire(link(True), answerer := link(False))
    second = Wire(link(True), answerer)
    for _ in range(20):
        heard = first.run(1, b"first") + second.run(1, b"second", "elsewhere")
    assert heard == [b"first"]
    assert second.run(25, b"second", "elsewhere")[-1] == b"second"


def test_a_looped_line_and_an_older_format_are_named():
    looped = Wire(link(True), link(True))
    looped.run(5)
    assert "looped back" in looped.ends[0].problem
    older, answerer = Session(True), link(False)
    older.poll(0)
    answerer.receive(older.outbox[0][0], "dialler", 0)
    assert "one call or has bearers" in answerer.problem


def test_an_answerer_stops_sending_to_an_address_that_has_gone_quiet():
    wire = Wire(link(True), answerer := link(False))
    wire.run(10)
    answerer.release(6)
    answerer.open_period(150)
    answerer.send(b"speech")
    assert answerer.outbox == []


def test_replies_to_a_stale_end_do_not_put_off_the_confirmation():
    """The far end goes on confirming an association that this end lost in a restart."""
    terms, nonces = Terms(8, "adpcm", 120, False), iter([b"own nonc", b"the next"])
    link = PacketLink(Medium("udp"), 64, terms, False, 10, random_bytes=lambda size: next(nonces))
    link.receive(Hello(HelloFlag.DIALLER, b"far next", b"own nonc", terms).encode(b""), None, 0)
    link.open_period(0)
    link.outbox.clear()  # the first confirmation is lost
    stale = Hello(HelloFlag.DIALLER | HelloFlag.CONFIRMS, b"far last", b"own last", terms).encode(b"")
    for period in range(1, 5):
        link.receive(stale, None, 0.12 * period)
        link.open_period(period)
    assert any(read_hello(data, b"")[0].flags & HelloFlag.CONFIRMS for data, _ in link.outbox)


@pytest.mark.parametrize(
    "stray",
    [
        Hello(HelloFlag.DIALLER, b"stranger", bytes(8), TERMS).encode(b"an old key"),
        Hello(HelloFlag.DIALLER, b"stranger", bytes(8), TERMS._replace(talkers=5)).encode(KEY),
    ],
    ids=["key", "talkers"],
)
def test_a_dialler_that_is_refused_does_not_keep_the_right_one_out(stray):
    """A node with old settings was left running, and its HELLOs always come just before the right ones."""
    wire = Wire(link(True), link(False))
    for _ in range(15):
        wire.ends[1].receive(stray, "stray", wire.now + 0.04)
        heard = wire.run(1)
    assert heard == [b"a secret message"]


def half_associated():
    """An answerer whose dialler went away just after the handshake."""
    answerer = PacketLink(Medium("udp"), 64, TERMS, False, 36, random_bytes=lambda size: b"own nonc")
    answerer.receive(Hello(HelloFlag.DIALLER, b"far nonc", b"own nonc", TERMS).encode(b""), "dialler", 0)
    return answerer


def test_an_answerer_stops_sending_to_a_dialler_that_never_sent_a_packet():
    answerer, sent = half_associated(), []
    for now in 14, 16:
        answerer.release(now)
        answerer.open_period(25 * now)
        answerer.send(b"speech")
        sent.append(bool(answerer.outbox))
        answerer.outbox.clear()
    assert sent == [True, False]


def test_an_empty_datagram_is_only_counted():
    answerer = half_associated()
    answerer.receive(b"", "dialler", 0)
    assert answerer.refused[DatagramRefusal.MALFORMED] == 1 and answerer.errors.error_rate > 0


@pytest.mark.parametrize(("kbps", "period_ms", "messages"), [(64, 40, 1), (256, 40, 1), (2048, 40, 3)])
def test_parity_recovers_every_lone_loss_however_full_the_line_is(kbps, period_ms, messages):
    terms = TERMS._replace(period_ms=period_ms)
    ends = [PacketLink(Medium("udp"), kbps, terms, dialler, 36, fec=True) for dialler in (True, False)]
    sent, lost = 0, []
    for period in range(400):
        now = period * period_ms / 1000
        for side, end in enumerate(ends):
            end.open_period(period)
            for _ in range(messages):
                end.send(b"speech")
            for data, _ in end.outbox:
                sent += not side
                if side or sent % 61:
                    ends[1 - side].receive(data, None, now)
            end.outbox.clear()
            ends[1 - side].release(now)
        ends[1].release(now + 0.03)
        lost.append(ends[1].counters.lost)
    assert lost[-1] == lost[100] and ends[1].counters.mended >= 4


def test_the_span_stays_while_the_loss_wavers():
    span = ParitySpan(20)
    assert len({span.choose(loss) for loss in (0.04, 0.048, 0.037, 0.046, 0.04)}) == 1
    assert [span.choose(loss) for loss in (0.2, 0.005, 0)] == [2, 6, 0]


@pytest.mark.parametrize("unheard", [7000, 9000])
def test_packets_cross_again_after_an_outage_of_any_length(unheard):
    """The sequence numbers on the line wrap around after 8,192 packets."""
    wire = Wire(link(True), link(False))
    wire.run(10)
    for _ in range(unheard):
        wire.ends[0].association.protect(LinkPacket(b"lost"))
    assert wire.run(30)[-5:] == [b"a secret message"] * 5


@pytest.mark.parametrize("delay_ms", [280, 1000])
def test_a_stream_stalls_only_once_for_an_outage_however_long_its_delay(delay_ms):
    medium, faults = Medium("serial"), LineSettings(delay_ms=delay_ms, outages=((8, 2),))
    ends = [PacketLink(medium, 9.6, TERMS._replace(period_ms=120), side == 0, 36) for side in (0, 1)]
    circuits, stalled = [Circuit(medium, 9.6, faults, side) for side in (0, 1)], []
    for end in ends:
        end.watch_for_stalls()
    for period in range(200):
        now = 0.12 * period
        for side, end in enumerate(ends):
            end.receive(b"".join(circuits[1 - side].leave(now)), None, now)
            end.open_period(period)
            end.send(b"speech")
            for data, _ in end.outbox:
                circuits[side].enter(data, now)
            end.outbox.clear()
        stalled.append(ends[0].stalled)
    assert [is_stalled for is_stalled, _ in groupby(stalled)] == [False, True, False]


def test_the_loss_that_it_states_is_that_of_the_last_20_s():
    wire = Wire(*(PacketLink(Medium("udp"), 64, TERMS, dialler, 36) for dialler in (True, False)))
    wire.run(10)
    answerer, receive = wire.ends[1], wire.ends[1].receive
    answerer.receive = lambda *arguments: wire.period % 5 and receive(*arguments)
    wire.run(500)
    assert answerer.stats().loss == pytest.approx(0.2, abs=0.02)
    answerer.receive = receive
    wire.run(600)
    assert answerer.stats().loss == 0
