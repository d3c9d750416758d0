"""RTCP sender and receiver reports (RFC 3550, section 6). None are read, so they give no round-trip time."""

import heapq
import random
import secrets

from aiortc import rtp

from vadmux.rtp import sender as sent
from vadmux.rtp.receiver import Reception
from vadmux.units import Array

_INTERVAL_S = 5.0
_NTP_EPOCH_S = 2_208_988_800
_CNAME = 1


class Reports:
    def __init__(self, talkers: int) -> None:
        # The first interval is halved, and each is drawn at random, so that reports do not keep in step.
        self._due = sorted((_interval_s() / 2, talker) for talker in range(talkers))
        self._own_ssrcs = [secrets.randbits(32) for _ in range(talkers)]
        self._names = [secrets.token_urlsafe(12).encode() for _ in range(talkers)]
        # Each talker's SSRC, and the packets expected and received, at its last report.
        self._last = [(0, 0, 0)] * talkers

    def due(self, seconds: float) -> list[int]:
        """The talkers whose turn it is, at so many seconds from the start."""
        talkers = []
        while self._due[0][0] <= seconds:
            talkers.append(heapq.heapreplace(self._due, (seconds + _interval_s(), self._due[0][1]))[1])
        return talkers

    def write(self, talker: int, sending: Array | None, hearing: Reception | None, unix_s: float) -> bytes:
        """One compound packet, from the fields of the streams that go out and come in."""
        blocks = [] if hearing is None else [self._reception(talker, hearing)]
        report: rtp.RtcpRrPacket | rtp.RtcpSrPacket = rtp.RtcpRrPacket(self._own_ssrcs[talker], blocks)
        if sending is not None:
            counts = (sending[[sent.TIMESTAMP, sent.PACKETS, sent.PAYLOAD_BYTES]] % 2**32).tolist()
            ntp = int((unix_s + _NTP_EPOCH_S) * 2**32) % 2**64
            report = rtp.RtcpSrPacket(int(sending[sent.SSRC]), rtp.RtcpSenderInfo(ntp, *counts), blocks)
        name = rtp.RtcpSdesPacket([rtp.RtcpSourceInfo(report.ssrc, [(_CNAME, self._names[talker])])])
        return bytes(report) + bytes(name)

    def _reception(self, talker: int, stream: Reception) -> rtp.RtcpReceiverInfo:
        ssrc, top, expected, received, jitter = stream
        last_ssrc, expected_before, received_before = self._last[talker]
        if ssrc != last_ssrc or expected < expected_before:
            expected_before = received_before = 0
        self._last[talker] = ssrc, expected, received
        lately = expected - expected_before
        fraction = min(max(lately - (received - received_before), 0) * 256 // max(lately, 1), 255)
        lost, jitter = rtp.clamp_packets_lost(expected - received), min(jitter, 2**32 - 1)
        return rtp.RtcpReceiverInfo(ssrc, fraction, lost, top % 2**32, jitter, lsr=0, dlsr=0)


def _interval_s() -> float:
    return _INTERVAL_S * random.uniform(0.5, 1.5)
