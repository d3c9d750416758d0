"""Offers and answers (RFC 3264) for one stream of audio. Any other stream is declined."""

import ipaddress
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from vadmux.rtp.sdes import SUITES, CryptoAttribute
from vadmux.sip.sdp_reader import MediaDescription, streams_in, unacceptable
from vadmux.sip.settings import SipSettings

# The encodings as they are written, by the names that the RTP ports know.
_CODECS = {"pcmu": "PCMU/8000", "pcma": "PCMA/8000", "g722": "G722/8000", "opus": "opus/48000/2"}
_CODEC_NAMES = {encoding.lower(): name for name, encoding in _CODECS.items()}
# Telephone events run on the clock of the audio beside them, so Opus has its own.
_EVENTS, _OPUS_EVENTS = "telephone-event/8000", "telephone-event/48000"
_EVENT_RATES = {_EVENTS: 8000, _OPUS_EVENTS: 48_000}
_DYNAMIC_TYPES = range(96, 128)
_PLAIN, _SECURE = ("RTP/AVP", "RTP/AVPF"), ("RTP/SAVP", "RTP/SAVPF")
# By whether an end sends, and whether it listens.
_DIRECTIONS = {(True, True): "sendrecv", (True, False): "sendonly", (False, True): "recvonly"}


class Media(NamedTuple):
    """The negotiated audio of one phone: its address, its codec, and whether it listens.

    `rtpmap` has every payload type that is taken from it, under either side's numbers. The `out_` fields are
    for what is sent to it. `srtp` has our a=crypto line and the phone's.
    """

    host: str
    port: int
    codec: str
    listens: bool
    rtpmap: Mapping[int, str]
    out_payload_type: int
    event_type: int
    out_event_type: int | None
    out_event_rate: int
    srtp: tuple[str, str] | None


class Negotiation:
    """The SDP offer/answer state of one leg. If `secure`, its first offer is of SRTP.

    Set `port` before asking for any SDP. A refused offer or answer changes nothing.
    """

    def __init__(
        self, host: str, settings: SipSettings, secure: bool, can_reach: Callable[[str], bool]
    ) -> None:
        self.port = 0
        self.media: Media | None = None
        # Whether the far phone has the call on hold, so that this end does not listen.
        self.holding = False
        self._host, self._codec, self._can_reach = host, settings.codec, can_reach
        self._require_srtp = settings.require_srtp
        secure |= settings.require_srtp
        self._protocol = _SECURE[0] if secure else _PLAIN[0]
        self._keys = [CryptoAttribute.generate(tag, suite) for tag, suite in enumerate(SUITES, 1) if secure]
        self._types = {
            _CODECS["pcmu"]: 0,
            _CODECS["pcma"]: 8,
            _CODECS["g722"]: 9,
            _EVENTS: settings.event_type,
        }
        for encoding in _CODECS["opus"], _OPUS_EVENTS:
            self._types[encoding] = self._free_type({})
        # Every SDP keeps the streams of those before it, in order. None stands for the audio.
        self._layout: list[str | None] = [None]
        self._events: str | None = None
        self._phone_sends, self._described_holding = True, False
        self._session, self._version, self._last = secrets.randbits(31), 0, ""

    @property
    def hold_is_untold(self) -> bool:
        return self.holding != self._described_holding

    @property
    def was_listening(self) -> bool:
        """Whether this end's last SDP asked for audio both ways."""
        return "a=sendrecv" in self._last

    def take_offer(self, sdp: str) -> None:
        streams = streams_in(sdp)
        audio = self._choose(streams, in_offer=True)
        address = self._address_of(audio)
        theirs = next(iter(audio.crypto), None)
        self._protocol = audio.protocol
        self._keys = [self._key_for(theirs)] if theirs else []
        self._layout = [None if each is audio else each.declined for each in streams]
        self._agree(audio, address, (self._keys[0], theirs) if theirs else None, in_offer=True)

    def take_answer(self, sdp: str) -> None:
        audio = self._choose(streams_in(sdp), in_offer=False)
        self._agree(audio, self._address_of(audio), self._answered_keys(audio), in_offer=False)

    def drop_srtp(self) -> bool:
        """After a refusal, offer plain RTP next. False if that is not allowed, or is what was refused."""
        if self._require_srtp or not self._keys:
            return False
        self._protocol, self._keys = _PLAIN[0], []
        return True

    def answer(self) -> str:
        assert self.media
        return self._describe(self._agreed_encodings(), self.media.listens, self._phone_sends)

    def offer(self) -> str:
        """All that this end can do."""
        codecs = [_CODECS[name] for name in sorted(_CODECS, key=self._codec.__ne__)]
        return self._describe([*codecs, _EVENTS, _OPUS_EVENTS], sends=True, listens=True)

    def offer_again(self) -> str:
        """For a refresh, the last SDP as it was. For a hold or its end, the same audio in a new direction."""
        # An answer to the phone's own offer may have left the hold standing, after its end.
        if self.hold_is_untold or (not self.holding and "a=sendonly" in self._last):
            return self._describe(self._agreed_encodings(), sends=True, listens=True)
        return self.unchanged()

    def unchanged(self) -> str:
        address = f"IN IP{6 if ':' in self._host else 4} {self._host}"
        origin = f"o=vadmux {self._session} {self._version} {address}"
        return "\r\n".join(["v=0", origin, "s=vadmux", f"c={address}", "t=0 0", self._last, ""])

    def _choose(self, streams: Sequence[MediaDescription], in_offer: bool) -> MediaDescription:
        audio = [each for each in streams if each.words[0].lower() == "audio" and 0 < each.port < 65536]
        audio = [
            each
            for each in audio
            if not _CODEC_NAMES.keys().isdisjoint(self._formats(each, in_offer).values())
        ]
        if not audio:
            raise unacceptable("only audio in PCMU, PCMA, G722 or Opus is carried")
        for stream in audio:
            needs_keys = self._require_srtp or stream.protocol in _SECURE
            needs_keys |= not in_offer and self._protocol in _SECURE
            has_keys = stream.crypto if in_offer else self._answered_keys(stream)
            if stream.protocol in _PLAIN + _SECURE and (has_keys or not needs_keys):
                return stream
        allowed = "SRTP" if self._require_srtp else "plain RTP, or SRTP"
        raise unacceptable(f"the audio must be {allowed} with SDES keys for {' or '.join(SUITES)}")

    def _formats(self, stream: MediaDescription, in_offer: bool) -> dict[int, str]:
        """An answer may leave out the rtpmap of a type that it takes from the offer."""
        offered = {} if in_offer else {number: encoding.lower() for encoding, number in self._types.items()}
        return {number: encoding or offered.get(number, "") for number, encoding in stream.formats.items()}

    def _address_of(self, audio: MediaDescription) -> tuple[str, int] | None:
        """None for 0.0.0.0, which is the old way to hold."""
        try:
            address = ipaddress.ip_address(audio.host)
        except ValueError:
            raise unacceptable("the media address must be numeric") from None
        if address.is_unspecified:
            return None
        if address.is_multicast or not self._can_reach(str(address)):
            raise unacceptable("the media address cannot be reached from the node's RTP ports")
        return str(address), audio.port

    def _key_for(self, theirs: CryptoAttribute) -> CryptoAttribute:
        """Our key stays through a re-INVITE, so that the audio is not broken."""
        kept = next((each for each in self._keys if each.suite == theirs.suite), None)
        fresh = CryptoAttribute.generate(theirs.tag, theirs.suite)
        return CryptoAttribute(theirs.tag, theirs.suite, kept.key) if kept else fresh

    def _answered_keys(self, audio: MediaDescription) -> tuple[CryptoAttribute, CryptoAttribute] | None:
        pairs = (
            (ours, theirs) for theirs in audio.crypto for ours in self._keys if ours.suite == theirs.suite
        )
        return next(pairs, None)

    def _agree(
        self,
        audio: MediaDescription,
        address: tuple[str, int] | None,
        keys: tuple[CryptoAttribute, CryptoAttribute] | None,
        in_offer: bool,
    ) -> None:
        formats = self._formats(audio, in_offer)
        codec_type = next(number for number, encoding in formats.items() if encoding in _CODEC_NAMES)
        self._codec = _CODEC_NAMES[formats[codec_type]]
        events = {formats[each]: each for each in reversed(formats) if each in _DYNAMIC_TYPES}
        preferred = [_OPUS_EVENTS, _EVENTS] if self._codec == "opus" else [_EVENTS]
        self._events = next((each for each in preferred if each in events), None)
        out_event_type = events[self._events] if self._events else None
        if in_offer:
            self._adopt_types(formats, {_CODECS[self._codec]: codec_type, self._events: out_event_type})
        self._phone_sends = audio.direction in ("sendrecv", "sendonly")
        # A phone that holds in the old way stays where it was.
        host, port = address or (self.media[:2] if self.media else (audio.host, audio.port))
        ours = {number: encoding.lower() for encoding, number in self._types.items()}
        known = {
            number: name for number, name in formats.items() if name in _CODEC_NAMES or name in _EVENT_RATES
        }
        self.media = Media(
            host=host,
            port=port,
            codec=self._codec,
            listens=address is not None and audio.direction in ("sendrecv", "recvonly"),
            rtpmap=known | ours | self._agreed_types(known, ours),
            out_payload_type=codec_type,
            event_type=self._types[self._events or _EVENTS],
            out_event_type=out_event_type,
            out_event_rate=_EVENT_RATES[self._events or _EVENTS],
            srtp=(str(keys[0]), str(keys[1])) if keys else None,
        )

    def _agreed_types(self, *numberings: Mapping[int, str]) -> dict[int, str]:
        """Where the two sides give one number two meanings, the one that is in use wins."""
        agreed = [each.lower() for each in self._agreed_encodings()]
        return {number: name for types in numberings for number, name in types.items() if name in agreed}

    def _adopt_types(self, offered: Mapping[int, str], chosen: Mapping[str | None, int | None]) -> None:
        """Take the offer's numbers, and give up any that it uses for something else."""
        for encoding, number in self._types.items():
            theirs = chosen.get(encoding)
            if theirs is not None:
                self._types[encoding] = theirs
            elif offered.get(number, encoding.lower()) != encoding.lower():
                self._types[encoding] = self._free_type(offered, chosen.values())

    def _free_type(self, offered: Mapping[int, str], chosen: Iterable[int | None] = ()) -> int:
        ours = {*self._types.values(), *chosen}
        free = [number for number in reversed(_DYNAMIC_TYPES) if number not in ours]
        return min(free, key=lambda number: number in offered)

    def _agreed_encodings(self) -> list[str]:
        return [_CODECS[self._codec], *filter(None, [self._events])]

    def _describe(self, encodings: Sequence[str], sends: bool, listens: bool) -> str:
        types = {self._types[encoding]: encoding for encoding in encodings}
        lines = [f"m=audio {self.port} {self._protocol} {' '.join(map(str, types))}"]
        lines += [f"a=rtpmap:{number} {encoding}" for number, encoding in types.items()]
        lines += [f"a=fmtp:{number} 0-15" for number, encoding in types.items() if encoding in _EVENT_RATES]
        lines += [f"a=crypto:{key}" for key in self._keys]
        lines += ["a=ptime:20", f"a={_DIRECTIONS.get((sends, listens and not self.holding), 'inactive')}"]
        streams = "\r\n".join(declined or "\r\n".join(lines) for declined in self._layout)
        self._version += streams != self._last
        self._last, self._described_holding = streams, self.holding
        return self.unchanged()
