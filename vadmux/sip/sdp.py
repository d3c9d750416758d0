"""Offers and answers (RFC 3264) for one stream of audio. Any other stream is declined."""

import ipaddress
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from vadmux.sip.statuses import SipFailure, warning

_CODECS = {"0": "pcmu", "8": "pcma", "9": "g722"}
_MIRRORED = {"sendrecv": "sendrecv", "sendonly": "recvonly", "recvonly": "sendonly", "inactive": "inactive"}
_EVENTS = re.compile(r"a=rtpmap:\s*(9[6-9]|1[01]\d|12[0-7])\s+telephone-event/8000\b", re.IGNORECASE)
_TOKENS = re.compile(r"[\w./+-]+", re.ASCII)
_MOST_STREAMS = 16


class Media(NamedTuple):
    """The negotiated audio of one phone: its address and codec.

    Its DTMF events arrive with the payload type `event_type`, and are sent to it with `out_event_type`.
    """

    host: str
    port: int
    codec: str
    event_type: int
    out_event_type: int | None
    listens: bool


@dataclass
class _Stream:
    """`words` are those of its m= line: the kind, the port, the protocol and the formats."""

    words: list[str]
    host: str = ""
    direction: str = "sendrecv"
    event_types: list[str] = field(default_factory=list)

    @property
    def port(self) -> int:
        digits = self.words[1].partition("/")[0]
        return int(digits) if digits.isdecimal() and len(digits) <= 5 else 0

    @property
    def codec_type(self) -> str | None:
        is_plain_audio = self.words[0].lower() == "audio" and self.words[2].upper() == "RTP/AVP"
        known = (each for each in self.words[3:] if each in _CODECS)
        return next(known, None) if is_plain_audio and 0 < self.port < 65536 else None


def _unacceptable(why: str) -> SipFailure:
    return SipFailure(488, warning(why))


def _streams(sdp: str) -> list[_Stream]:
    streams = [session := _Stream([])]
    for line in map(str.strip, sdp.splitlines()):
        if line.startswith("m="):
            streams.append(_Stream(_TOKENS.findall(line[2:]), session.host, session.direction))
        elif line.startswith("c="):
            streams[-1].host = line.split()[-1]
        elif line.startswith("a=") and line[2:].lower() in _MIRRORED:
            streams[-1].direction = line[2:].lower()
        elif (events := _EVENTS.match(line)) and events[1] in streams[-1].words[3:]:
            streams[-1].event_types.append(events[1])
    if len(streams) > _MOST_STREAMS or any(len(stream.words) < 4 for stream in streams[1:]):
        raise _unacceptable("the SDP cannot be read")
    return streams[1:]


class Negotiation:
    """The SDP offer/answer state of one leg.

    Set `port` before asking for any SDP. A refused offer or answer changes nothing.
    """

    def __init__(self, host: str, codec: str, event_type: int, can_reach: Callable[[str], bool]) -> None:
        self.port = 0
        self.media: Media | None = None
        self._host, self._codec, self._event_type, self._can_reach = host, codec, event_type, can_reach
        # Every SDP keeps the streams of those before it, in order. None stands for the audio.
        self._layout: list[str | None] = [None]
        self._direction = "sendrecv"
        self._session, self._version, self._last = secrets.randbits(31), 0, ""

    def take_offer(self, sdp: str) -> None:
        streams = _streams(sdp)
        audio = self._take(streams, in_offer=True)
        self._direction = _MIRRORED[audio.direction]
        self._layout = [
            None if each is audio else " ".join([f"m={each.words[0]}", "0", *each.words[2:4]])
            for each in streams
        ]

    def take_answer(self, sdp: str) -> None:
        self._take(_streams(sdp), in_offer=False)

    def answer(self) -> str:
        assert self.media
        return self._describe([self._codec], self._direction, self.media.out_event_type is not None)

    def offer(self) -> str:
        """All that this end can do, which also ends any hold of its own making."""
        return self._describe(sorted(_CODECS.values(), key=self._codec.__ne__), "sendrecv", True)

    def unchanged(self) -> str:
        """The last SDP again, for a refresh."""
        return self._with_origin(self._last)

    def _take(self, streams: list[_Stream], in_offer: bool) -> _Stream:
        if not (audio := next((each for each in streams if each.codec_type), None)):
            raise _unacceptable("only PCMU, PCMA or G722 over RTP/AVP is carried")
        try:
            address = ipaddress.ip_address(audio.host)
        except ValueError:
            raise _unacceptable("the media address must be numeric") from None
        host, port, listens = str(address), audio.port, audio.direction in ("sendrecv", "recvonly")
        if address.is_unspecified:  # the old way to hold, in which the phone stays where it was
            host, port, listens = *(self.media[:2] if self.media else (host, port)), False
        elif address.is_multicast or not self._can_reach(host):
            raise _unacceptable("the media address cannot be reached from the node's RTP ports")
        theirs = int(audio.event_types[0]) if audio.event_types else None
        self._codec = _CODECS[audio.codec_type or ""]
        if in_offer and theirs:
            self._event_type = theirs
        self.media = Media(host, port, self._codec, self._event_type, theirs, listens)
        return audio

    def _describe(self, codecs: list[str], direction: str, with_dtmf: bool) -> str:
        numbers = {name: number for number, name in _CODECS.items()}
        names = {numbers[codec]: codec.upper() for codec in codecs}
        extras = ["a=ptime:20", f"a={direction}"]
        if with_dtmf:
            names[str(self._event_type)] = "telephone-event"
            extras.insert(0, f"a=fmtp:{self._event_type} 0-15")
        maps = [f"a=rtpmap:{number} {name}/8000" for number, name in names.items()]
        audio = "\r\n".join([f"m=audio {self.port} RTP/AVP {' '.join(names)}", *maps, *extras])
        streams = "\r\n".join(declined or audio for declined in self._layout)
        self._version += streams != self._last
        self._last = streams
        return self._with_origin(streams)

    def _with_origin(self, streams: str) -> str:
        address = f"IN IP{6 if ':' in self._host else 4} {self._host}"
        origin = f"o=vadmux {self._session} {self._version} {address}"
        return "\r\n".join(["v=0", origin, "s=vadmux", f"c={address}", "t=0 0", streams, ""])
