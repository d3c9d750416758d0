"""Reading the streams of a session description (RFC 8866)."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from vadmux.errors import VadmuxError
from vadmux.rtp.sdes import CryptoAttribute
from vadmux.sip.statuses import SipFailure, warning

DIRECTIONS = "sendrecv", "sendonly", "recvonly", "inactive"
_STATIC_TYPES = {0: "pcmu/8000", 8: "pcma/8000", 9: "g722/8000"}
_RTPMAP = re.compile(r"rtpmap: *+([0-9]{1,3})\s++([\w.+-]++)(?: *+/ *+([0-9]++))?(?:/([0-9]++))?", re.ASCII)
# What some phones write in place of the right encoding. G.722's RTP clock is half of its sample rate.
_MISNAMED = {
    "g722/16000": "g722/8000",
    "g.722/8000": "g722/8000",
    "g711u/8000": "pcmu/8000",
    "g.711u/8000": "pcmu/8000",
    "g711a/8000": "pcma/8000",
    "g.711a/8000": "pcma/8000",
}
_WORDS = re.compile(r"[!-~]+")
_MOST_STREAMS, _HIGHEST_TYPE = 16, 127


@dataclass
class MediaDescription:
    """One m= section. `words` are those of its m= line: the kind, the port, the protocol and the formats."""

    words: list[str]
    host: str = ""
    direction: str = "sendrecv"
    rtpmap: dict[int, str] = field(default_factory=dict)
    # Only the lines that can be used, and whether it had any at all.
    crypto: list[CryptoAttribute] = field(default_factory=list)
    has_keys: bool = False

    @property
    def port(self) -> int:
        digits = self.words[1].partition("/")[0]
        return int(digits) if digits.isdecimal() and len(digits) <= 5 else 0

    @property
    def protocol(self) -> str:
        return self.words[2].upper()

    @property
    def is_srtp(self) -> bool:
        """Whether it asks for SRTP of any kind, even one that this node cannot do itself."""
        return "SAVP" in self.protocol or self.has_keys

    @property
    def formats(self) -> dict[int, str]:
        """Its payload types, the preferred first, each with its encoding in lower case, as "pcmu/8000"."""
        types = [int(word) for word in self.words[3:] if word.isdecimal() and len(word) <= 3]
        named = _STATIC_TYPES | self.rtpmap
        return {each: named.get(each, "") for each in types if each <= _HIGHEST_TYPE}

    @property
    def declined(self) -> str:
        """The m= line that declines it (RFC 3264 section 6)."""
        return " ".join([f"m={self.words[0]}", "0", self.words[2], *(self.words[3:4] or ["0"])])


def unacceptable(why: str) -> SipFailure:
    return SipFailure(488, warning(why))


def streams_in(sdp: str) -> list[MediaDescription]:
    """Each has the session's address and direction, unless it gives its own."""
    streams = [session := MediaDescription([])]
    for line in map(str.strip, sdp.splitlines()):
        kind, _, value = line.partition("=")
        if kind == "m":
            streams.append(MediaDescription(_WORDS.findall(value), session.host, session.direction))
        elif kind == "c" and value.strip():
            streams[-1].host = value.split()[-1].strip("[]")
        elif kind == "a":
            _take_attribute(streams[-1], value.strip())
    if len(streams) > 1 + _MOST_STREAMS or any(len(stream.words) < 3 for stream in streams[1:]):
        raise unacceptable("the SDP cannot be read")
    return streams[1:]


def _take_attribute(stream: MediaDescription, text: str) -> None:
    if text.lower() in DIRECTIONS:
        stream.direction = text.lower()
    elif found := _RTPMAP.match(text.lower()):
        number, name, rate, channels = found.groups()
        # Opus always says that it has two channels, whatever it sends.
        if name == "opus":
            channels = "2"
        encoding = f"{name}/{rate or 8000}" + ("" if channels in (None, "1") else f"/{channels}")
        stream.rtpmap[int(number)] = _MISNAMED.get(encoding, encoding)
    elif text.startswith("crypto:"):
        stream.has_keys = True
        with suppress(VadmuxError):
            stream.crypto.append(CryptoAttribute.parse(text))
