"""RTCP sender and receiver reports (RFC 3550, section 6). They give no round-trip time."""

import heapq
import random
import secrets
from collections import defaultdict

from aiortc import rtp

from vadmux.rtp.datagrams import Record
from vadmux.rtp.receiver import Reception

_INTERVAL_S = 5.0
_NTP_EPOCH_S = 2_208_988_800
_CNAME = 1


class Reports:
    """The schedule and the writer of the RTCP reports of a bank of channels."""

    def __init__(self, channels: int) -> None:
        # The first interval is halved, and each is drawn at random, so that reports do not keep in step.
        self._due = sorted((_interval_s() / 2, channel) for channel in range(channels))
        # For each channel: its CNAME, and the SSRC that it has while it sends no stream.
        self._names: dict[int, tuple[bytes, int]] = defaultdict(
            lambda: (secrets.token_urlsafe(12).encode(), secrets.randbits(32))
        )
        # Each channel's SSRC, and the packets expected and received, at its last report.
        self._last = [(0, 0, 0)] * channels

    def reset(self, channel: int) -> None:
        self._names.pop(channel, None)
        self._last[channel] = 0, 0, 0

    def due(self, seconds: float) -> list[int]:
        """The channels whose turn it is, at so many seconds from the start."""
        channels = []
        while self._due[0][0] <= seconds:
            channels.append(heapq.heapreplace(self._due, (seconds + _interval_s(), self._due[0][1]))[1])
        return channels

    def write(
        self,
        channel: int,
        sending: Record | None,
        hearing: Reception | None,
        unix_s: float,
        leaving: bool = False,
    ) -> bytes:
        """One compound packet, from the fields of the streams that go out and come in."""
        name, own_ssrc = self._names[channel]
        blocks = [] if hearing is None else [self._reception(channel, hearing)]
        report: rtp.RtcpRrPacket | rtp.RtcpSrPacket = rtp.RtcpRrPacket(own_ssrc, blocks)
        if sending is not None:
            counts = (int(sending[field]) % 2**32 for field in ("timestamp", "packets", "octets"))
            ntp = int((unix_s + _NTP_EPOCH_S) * 2**32) % 2**64
            report = rtp.RtcpSrPacket(int(sending["ssrc"]), rtp.RtcpSenderInfo(ntp, *counts), blocks)
        names = rtp.RtcpSdesPacket([rtp.RtcpSourceInfo(report.ssrc, [(_CNAME, name)])])
        return bytes(report) + bytes(names) + (bytes(rtp.RtcpByePacket([report.ssrc])) if leaving else b"")

    def _reception(self, channel: int, stream: Reception) -> rtp.RtcpReceiverInfo:
        ssrc, top, expected, received, jitter = stream
        last_ssrc, expected_before, received_before = self._last[channel]
        if ssrc != last_ssrc or expected < expected_before:
            expected_before = received_before = 0
        self._last[channel] = ssrc, expected, received
        lately = expected - expected_before
        fraction = min(max(lately - (received - received_before), 0) * 256 // max(lately, 1), 255)
        lost, jitter = rtp.clamp_packets_lost(expected - received), min(jitter, 2**32 - 1)
        return rtp.RtcpReceiverInfo(ssrc, fraction, lost, top % 2**32, jitter, lsr=0, dlsr=0)


def _interval_s() -> float:
    return _INTERVAL_S * random.uniform(0.5, 1.5)
