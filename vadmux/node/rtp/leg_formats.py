"""The formats of one phone's leg: what it is sent, and the payload types that are taken from it."""

from collections.abc import Mapping
from typing import NamedTuple

from vadmux.codec.libopus import load_libopus
from vadmux.errors import VadmuxError, require_range
from vadmux.rtp.formats import CLOCK_RATE, OPUS_CLOCK_RATE, RtpCodec, codec_named
from vadmux.rtp.payload_types import EVENTS, STATIC_TYPES, Encoding, with_rtpmap


class LegFormats(NamedTuple):
    """A leg's formats, once checked. `event_type` is None if DTMF is not sent as events."""

    codec: RtpCodec
    payload_type: int
    event_type: int | None
    event_rate: int
    taken: Mapping[int, Encoding]


def leg_formats(
    codec_name: str,
    event_type: int,
    events_out: bool,
    out_event_type: int | None = None,
    out_payload_type: int | None = None,
    out_event_rate: int | None = None,
    rtpmap: Mapping[int, str] | None = None,
) -> LegFormats:
    """Check the arguments of an RtpLeg, and fill in their defaults."""
    codec = codec_named(codec_name)
    payload_type = codec.payload_type if out_payload_type is None else out_payload_type
    out_event_type, event_rate = out_event_type or event_type, out_event_rate or codec.clock_rate
    require_range("the payload type of audio sent", payload_type, 0, 127)
    require_range("the payload type of events sent", out_event_type, 96, 127)
    require_range("the clock rate of events sent", event_rate, CLOCK_RATE, OPUS_CLOCK_RATE)
    if events_out and out_event_type == payload_type:
        raise VadmuxError(f"audio and telephone events cannot both be sent as payload type {payload_type}")
    events = Encoding(EVENTS, event_rate)
    # Where two claim a number, what the phone was told to send outranks what it is sent.
    usual = {
        **STATIC_TYPES,
        out_event_type: events,
        payload_type: Encoding(codec_name.lower(), codec.clock_rate),
        event_type: events,
    }
    taken = with_rtpmap(usual, rtpmap or {})
    if "opus" in (codec_name.lower(), *(each.name for each in taken.values())):
        load_libopus()  # if it is missing, the leg is refused now, and not at its first packet
    return LegFormats(codec, payload_type, out_event_type if events_out else None, event_rate, taken)
