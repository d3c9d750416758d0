"""Which phone a channel answers, on a simulated clock."""

import struct

import numpy as np
import pytest
from aiortc import rtp

from vadmux.node.rtp.sockets import to_sockaddr
from vadmux.rtp.datagrams import DATAGRAM
from vadmux.rtp.latches import TIMEOUT_S, Latches
from vadmux.rtp.receiver import RtpReceiver

PHONE, ITS_RTCP, BEHIND_NAT, NEIGHBOUR = (
    to_sockaddr(("192.0.2.1", port)) for port in (4000, 4001, 517, 4002)
)
STRANGER = to_sockaddr(("192.0.2.2", 4000))
RTP_PORT, RTCP_PORT = 0, 1
STUN = b"\0\x11\0\0\x21\x12\xa4\x42" + bytes(12)


def report(ssrc=7):
    return bytes(rtp.RtcpRrPacket(ssrc, []))


def bye(ssrc=7):
    return report(ssrc) + bytes(rtp.RtcpByePacket([ssrc]))


def header(ssrc=7, payload_type=0, turn=0):
    return struct.pack(">BBHII", 0x80, payload_type, turn, 160 * turn, ssrc)


class Channel:
    def __init__(self):
        self.receiver, self.turn = RtpReceiver(1, 101), 0
        self.latches = Latches(1, self.receiver.source)

    @property
    def answers(self):
        return self.latches.destination(0, None)

    def take(self, packet, source=PHONE, port=RTP_PORT):
        """Returns whether the receiver got it."""
        now, data = self.turn / 50, np.frombuffer(bytearray(packet), np.uint8)
        datagrams = np.array([(port, 0, len(packet), list(source), now)], DATAGRAM)
        self.receiver.receive(data, kept := self.latches.take(data, datagrams, now))
        return len(kept) == 1

    def talk(self, seconds, source=PHONE, ssrc=7):
        for _ in range(round(seconds * 50)):
            self.take(header(ssrc, turn=self.turn) + bytes(160), source)
            self.receiver.pull(10)
            self.turn += 1

    def wait(self, seconds):
        self.turn += round(seconds * 50)
        self.receiver.skip(round(seconds * 500))
        self.latches.take(np.zeros(0, np.uint8), np.zeros(0, DATAGRAM), self.turn / 50)


@pytest.fixture
def call():
    channel = Channel()
    channel.talk(0.2)
    assert channel.answers == PHONE
    return channel


@pytest.mark.parametrize("source", [PHONE, ITS_RTCP, BEHIND_NAT])
@pytest.mark.parametrize("port", [RTP_PORT, RTCP_PORT])
def test_a_bye_on_either_port_ends_the_call_and_stragglers_do_not_revive_it(call, source, port):
    call.take(bye(), source, port)
    assert call.answers is None
    call.talk(0.9)
    for straggler in header() + bytes(160), b"", report(), header(payload_type=101) + bytes(4), bye():
        call.wait(1)
        call.take(straggler)
        call.take(report(), source, port)
        assert call.answers is None


@pytest.mark.parametrize(
    ("packet", "source"),
    [
        (bye(8), NEIGHBOUR),
        (bye(7), STRANGER),
        (bye(8), ITS_RTCP),
        (bye()[:-2], ITS_RTCP),
        (b"\x81\xcb", PHONE),
    ],
)
@pytest.mark.parametrize("port", [RTP_PORT, RTCP_PORT])
def test_a_bye_that_is_not_the_phones_ends_nothing(call, packet, source, port):
    call.take(packet, source, port)
    assert call.answers == PHONE


def test_a_late_bye_for_the_phones_former_ssrc_ends_nothing(call):
    call.talk(0.02, ssrc=8)
    call.take(bye(7), ITS_RTCP, RTCP_PORT)
    assert call.answers == PHONE
    call.take(bye(8), ITS_RTCP, RTCP_PORT)
    assert call.answers is None


@pytest.mark.parametrize(
    ("source", "ssrc", "seconds"), [(STRANGER, 7, 0.02), (PHONE, 8, 0.02), (PHONE, 7, 1.3)]
)
def test_after_a_bye_the_next_call_is_answered(call, source, ssrc, seconds):
    call.take(bye())
    call.talk(seconds, source, ssrc)
    call.take(header() + bytes(160))
    assert call.answers == source


@pytest.mark.parametrize(
    "sign",
    [
        (report(), ITS_RTCP, RTCP_PORT),
        (report(), BEHIND_NAT, RTCP_PORT),
        (report(),),
        (b"",),
        (STUN,),
        (header(),),
    ],
)
def test_a_phone_on_hold_is_kept_while_it_gives_any_sign_and_no_longer(call, sign):
    for _ in range(10):
        call.wait(25)
        call.take(b"", STRANGER)
        assert call.answers == PHONE
        call.take(*sign)
    call.wait(TIMEOUT_S - 1)
    call.take(report(), STRANGER, RTCP_PORT)
    assert call.answers == PHONE
    call.wait(2)
    assert call.answers is None


@pytest.mark.parametrize("keep_alive", [b"", b"\r\n", STUN, header(), header(payload_type=126) + b"\0"])
def test_a_phone_that_sends_only_keep_alives_is_answered_until_its_bye(keep_alive):
    channel = Channel()
    channel.take(b"GET / HTTP/1.0", STRANGER)
    channel.take(report(), STRANGER, RTCP_PORT)
    for _ in range(5):
        channel.take(keep_alive)
        channel.wait(30)
        assert channel.answers == PHONE
    channel.take(bye(), ITS_RTCP, RTCP_PORT)
    channel.take(keep_alive)
    assert channel.answers is None


def test_a_rival_is_answered_only_once_its_audio_is_in_use(call):
    for turn in range(30):
        call.take(header(9, turn=call.turn) + bytes(160), STRANGER)
        call.talk(0.02)
        assert call.answers == PHONE, turn
    call.talk(0.7, STRANGER, 9)
    assert call.answers == STRANGER


def test_a_stated_peer_is_answered_unless_it_said_bye(call):
    assert call.latches.destination(0, STRANGER) == PHONE
    call.take(bye())
    call.wait(2 * TIMEOUT_S)
    assert [call.latches.destination(0, peer) for peer in (STRANGER, PHONE)] == [STRANGER, None]


@pytest.mark.parametrize(("peer", "heard"), [(STRANGER, False), (PHONE, True)])
def test_the_last_calls_phone_has_no_part_in_a_call_with_another_peer(call, peer, heard):
    call.latches.end_call(0, call.turn / 50)
    call.latches.begin_call(0, peer)
    call.talk(2)
    assert (call.take(header() + bytes(160)), call.latches.destination(0, peer)) == (heard, peer)


def test_a_phone_behind_a_nat_may_go_on_when_the_peer_stays_the_same(call):
    call.latches.begin_call(0, STRANGER)
    call.latches.end_call(0, call.turn / 50)
    call.latches.begin_call(0, STRANGER)
    assert (call.take(header() + bytes(160)), call.answers) == (True, PHONE)
