"""Ordinary VoIP on the same circuit, by arithmetic. Wherever there is doubt, RTP has the benefit of it.

Its silence suppression is as good as our detector, but needs no look-ahead. It sends no comfort noise
packets and no RTCP, and its packets queue for at most one packet time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vadmux.codec.opus import OpusCodec
from vadmux.config.planning import PlanOptions
from vadmux.lab.planning.schemes import Load, Scheme
from vadmux.link.datagram import IPV4_UDP_BYTES
from vadmux.packet_trunk.link.medium import UDP
from vadmux.rating import G711, G729A, CodecFactors, codec_factors
from vadmux.trunk.theory import binomial_chances
from vadmux.units import SAMPLE_RATE

USUAL_PACKET_MS = 20
# Packets this long give RTP about the delay of our trunk.
LONG_PACKET_MS = 60
_RTP_BYTES, _COMPRESSED_HEADER_BYTES, _PPP_BYTES, _SRTP_TAG_BYTES = 12, 4, 6, 10
_OPUS_KBPS = np.arange(6, 24.5, 0.5).tolist()
# More than the widest line can carry.
_MOST_CALLS = 20_000


class RtpPayload(NamedTuple):
    """A codec at one rate, as RTP carries it. Each packet has `own_bytes` of the codec's own header."""

    name: str
    kbps: float
    factors: CodecFactors
    lookahead_ms: float
    own_bytes: int = 0


def _opus(kbps: float) -> RtpPayload:
    factors = codec_factors(OpusCodec.name, kbps)
    assert factors
    return RtpPayload(OpusCodec.name, kbps, factors, 1000 * OpusCodec.delay_samples / SAMPLE_RATE, 1)


# Each codec at every rate that it may use.
_G711, _G729 = [RtpPayload("g711", 64, G711, 0)], [RtpPayload("g729", 8, G729A, 5)]
_OPUS = [_opus(kbps) for kbps in _OPUS_KBPS]


class RtpScheme(Scheme):
    """A stream of RTP for each call. With an `activity`, it suppresses silence, and the excess is dropped."""

    most_calls = _MOST_CALLS

    def __init__(
        self, options: PlanOptions, payload: RtpPayload, packet_ms: int, activity: float | None
    ) -> None:
        super().__init__(options)
        self._payload, self._packet_ms, self._activity = payload, packet_ms, activity
        is_tuned, is_point_to_point = packet_ms != USUAL_PACKET_MS, options.transport != UDP
        is_compressed = is_tuned and is_point_to_point
        suffix = "-vad" * (activity is not None) + f"-{packet_ms}ms" * is_tuned + "-crtp" * is_compressed
        self.name = f"rtp-{payload.name}{suffix}"
        self.header_bytes = (
            (_COMPRESSED_HEADER_BYTES if is_compressed else IPV4_UDP_BYTES + _RTP_BYTES)
            + _PPP_BYTES * is_point_to_point
            + _SRTP_TAG_BYTES * options.keyed
        )
        self._packet_bytes = self.header_bytes + payload.own_bytes + payload.kbps * packet_ms / 8

    def load(self, calls: int, line_kbps: float) -> Load | None:
        payload, faults = self._payload, self.options
        call_kbps, room_kbps = 8 * self._packet_bytes / self._packet_ms, self.usable_kbps(line_kbps)
        if call_kbps * (calls if self._activity is None else 1) > room_kbps:
            return None
        chances = binomial_chances(calls, 1 if self._activity is None else self._activity)
        wanted_kbps = np.arange(calls + 1) * call_kbps
        sent_kbps = np.minimum(wanted_kbps, room_kbps)
        line_ms = faults.delay_ms + faults.jitter_ms + faults.reorder_ms
        return Load(
            talker_kbps=payload.kbps,
            freezeout=float(chances @ (wanted_kbps - sent_kbps) / (chances @ wanted_kbps)) if calls else 0,
            data_kbps=float(chances @ (room_kbps - sent_kbps)),
            factors=payload.factors,
            packet_ms=self._packet_ms,
            delay_ms=2 * self._packet_ms + payload.lookahead_ms + line_ms,
            loss=self.packet_loss(self._packet_bytes, line_kbps),
        )

    def impairment(self, load: Load) -> float:
        """A packet that a full line drops is concealed like any other that is lost."""
        return load.factors.impairment(1 - (1 - load.loss) * (1 - load.freezeout))


def rtp_schemes(options: PlanOptions, activity_in: Callable[[int], float], line_kbps: float) -> list[Scheme]:
    """`activity_in` gives the share of a talker's packets of so many ms that have speech."""

    def merit(scheme: Scheme) -> tuple[int, float]:
        calls = scheme.calls_that_fit(line_kbps)
        load = scheme.load(max(calls, 1), line_kbps)
        return calls, scheme.rating(load).r_factor if load else 0

    def best(payloads: list[RtpPayload], packet_ms: int, suppresses: bool) -> Scheme:
        activity = activity_in(packet_ms) if suppresses else None
        return max((RtpScheme(options, each, packet_ms, activity) for each in payloads), key=merit)

    return [
        *(best(codec, USUAL_PACKET_MS, vad) for codec in (_G711, _G729, _OPUS) for vad in (False, True)),
        *(best(codec, LONG_PACKET_MS, True) for codec in (_G729, _OPUS)),
    ]
