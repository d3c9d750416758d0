"""What each RTP payload type means on one leg: the static types of RFC 3551, and those that SDP maps."""

from collections.abc import Mapping
from typing import NamedTuple

from vadmux.errors import require_range
from vadmux.rtp.formats import CLOCK_RATE, CODECS, COMFORT_NOISE, FIRST_DYNAMIC_TYPE

EVENTS, NOISE = "telephone-event", "cn"


class Encoding(NamedTuple):
    """The meaning of a payload type: its name in SDP, in lower case, and the rate of its timestamps."""

    name: str
    clock_rate: int = CLOCK_RATE


STATIC_TYPES = {
    **{
        each.payload_type: Encoding(name)
        for name, each in CODECS.items()
        if each.payload_type < FIRST_DYNAMIC_TYPE
    },
    COMFORT_NOISE: Encoding(NOISE),
}


def with_rtpmap(types: Mapping[int, Encoding], rtpmap: Mapping[int, str]) -> dict[int, Encoding]:
    """The types, overruled by texts such as `opus/48000/2`. A type that cannot be played is left out."""
    merged = dict(types)
    for payload_type, text in rtpmap.items():
        require_range("a payload type", payload_type, 0, 127)
        merged.pop(payload_type, None)
        if encoding := _encoding_of(text):
            merged[payload_type] = encoding
    return merged


def _encoding_of(text: str) -> Encoding | None:
    name, rate, *_ = (*text.strip().lower().split("/"), "")
    clock_rate = int(rate) if rate.isdecimal() and len(rate) <= 6 else None
    if codec := CODECS.get(name):
        # Some phones give G.722's sample rate in the place of its clock's.
        is_usual = clock_rate in (None, codec.clock_rate, codec.rate)
        return Encoding(name, codec.clock_rate) if is_usual else None
    if name in (EVENTS, NOISE) and (clock_rate or CLOCK_RATE) >= CLOCK_RATE:
        return Encoding(name, clock_rate or CLOCK_RATE)
    return None
