import struct
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, strategies as st

from tests.node.processes import HOST, likeness
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.address import Address
from vadmux.node.audio.rtp import CODECS, RtpSink, RtpSource, parse_packet

SPEECH = read_audio(SAMPLE_CALL)[6000:36000]


@pytest.fixture
def source():
    source = RtpSource(Address(HOST, 0))
    with closing(source.socket):
        yield source


def packets_of(samples, codec="pcmu"):
    sink, packets = RtpSink(Address(HOST, 0), codec), []
    sink.socket.send = packets.append
    for block in samples.reshape(-1, 120):
        sink.write(block)
    return packets


def play(source, arrivals):
    """Each entry of `arrivals` is the packets that come in one 20 ms."""
    heard = []
    for index, packets in enumerate(arrivals):
        for packet in packets:
            source.receive(packet, "sender", index / 50)
        heard.append(source.pull(10, True))
    return np.concatenate([np.zeros(240) if block is None else block for block in heard])


@pytest.mark.parametrize("codec", CODECS)
def test_speech_survives_each_codec(source, codec):
    packets = packets_of(SPEECH, codec)
    headers = np.array([struct.unpack(">BBHII", packet[:12]) for packet in packets])
    assert {len(packet) for packet in packets} == {172}
    assert set(headers[:, 1]) == {{"pcmu": 0, "pcma": 8, "g722": 9}[codec]}
    assert set(np.diff(headers[:, 2]) % 2**16) == {1}
    assert set(np.diff(headers[:, 3]) % 2**32) == {160}
    assert likeness(SPEECH, play(source, [[packet] for packet in packets])).min() > 0.97


def test_duplicates_other_senders_and_other_payloads_are_ignored(source):
    strays = packets_of(np.random.default_rng(0).uniform(-1, 1, len(SPEECH)).astype(np.float32))
    arrivals = [
        [packet, packet, stray, packet[:1] + b"\x65" + packet[2:]]
        for packet, stray in zip(packets_of(SPEECH), strays, strict=True)
    ]
    assert likeness(SPEECH, play(source, arrivals)).min() > 0.97


def test_an_unknown_payload_type_gets_advice_once(source, caplog):
    assert not play(source, [[b"\x80\x61" + bytes(170)]] * 5).any()
    assert ["-ar 8000" in message for message in caplog.messages] == [True]


def test_contributors_extension_and_padding_are_skipped():
    header = struct.pack(">BBHII", 0b10_1_1_0001, 0x88, 1, 2, 3) + b"csrc" + b"\xbe\xde\0\1" + b"\x12ext"
    packet = parse_packet(header + b"voice" + b"\0\0\3")
    assert (packet.payload_type, packet.timestamp, packet.ssrc, packet.payload) == (8, 2, 3, b"voice")


@given(st.binary(max_size=40), st.integers(0, 255))
def test_any_datagram_is_a_packet_with_a_payload_or_nothing(rest, first):
    packet = parse_packet(bytes([first]) + rest)
    assert packet is None or (packet.payload and packet.payload in rest[11:])
