"""A phone at a channel's RTP port."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from vadmux.arguments import checked
from vadmux.errors import VadmuxError, setting
from vadmux.leg import Leg, LegBank
from vadmux.transport.address import Address, AddressLike, parse_address


class PhoneBank(LegBank, ABC):
    """The bank that moves the audio of a node's phones. `RtpPorts` is one, but is slow to import."""

    part = "rtp"

    @abstractmethod
    def attach(
        self,
        channel: int,
        peer: Address | None,
        codec: str,
        symmetric: bool,
        event_type: int,
        events_out: bool,
        out_event_type: int | None = None,
        sources: Sequence[Address] | None = None,
        *,
        out_payload_type: int | None = None,
        out_event_rate: int | None = None,
        rtpmap: Mapping[int, str] | None = None,
        srtp: Sequence[str] | None = None,
        held: bool = False,
        signalled: bool = False,
    ) -> Callable[[], None]:
        """Start a phone's leg. Returns a function that ends that leg, unless another has replaced it."""

    @abstractmethod
    def play_digit(self, channel: int, digit: str, duration_ms: int) -> None:
        """Play a DTMF digit as if the channel's phone had sent it as a telephone event."""


@checked(peer=Any, sources=Sequence[Any] | None)
@dataclass(eq=False)
class RtpLeg(Leg):
    """A phone at the channel's RTP port.

    What is heard goes to `peer`, a numeric HOST:PORT, or if `symmetric` to where the audio comes from.
    It takes the place of the channel's earlier RtpLeg, whose phone may carry on. With `sources`, it takes
    audio only from the first of those addresses or, until that is heard, from their hosts.
    A symmetric leg then takes any host.

    `codec` is sent under `out_payload_type`, and events at the clock rate `out_event_rate`. Both default to
    the codec's own. `rtpmap` names the payload types that are taken, as SDP does: `{111: "opus/48000/2"}`.
    Unless it says otherwise, the static types are taken too, as are those that are sent.

    `srtp` is two SDES crypto lines: the one with which this end sends, and the phone's. A `held` leg's
    audio is not put on the line. To re-key, hold or resume, attach another leg.

    A `signalled` leg leaves it to you to end the call. It keeps its phone through an RTCP BYE or a long
    silence, and takes over the phone of an earlier leg with the same `sources`.
    """

    peer: AddressLike | None = None
    codec: str = "pcmu"
    symmetric: bool = False
    event_type: int = 101
    out_events: bool = False
    out_event_type: int | None = None
    sources: Sequence[AddressLike] | None = None
    _: KW_ONLY
    out_payload_type: int | None = None
    out_event_rate: int | None = None
    rtpmap: Mapping[int, str] | None = None
    srtp: tuple[str, str] | None = field(default=None, repr=False)
    held: bool = False
    signalled: bool = False

    def __post_init__(self) -> None:
        self._play_digit: Callable[[str, int], None] | None = None

    def join(self, channel: int, banks: Sequence[LegBank]) -> None:
        """Take the channel's RTP port. The node calls this when the leg is attached."""
        ports = next((bank for bank in banks if isinstance(bank, PhoneBank)), None)
        if ports is None:
            raise VadmuxError(f"an RtpLeg needs a node with {setting('rtp_listen')}")
        peer = None if self.peer is None else parse_address(self.peer, "the leg's peer")
        sources = None if self.sources is None else [parse_address(each, "a source") for each in self.sources]
        events = self.event_type, self.out_events, self.out_event_type
        self._hang_up = ports.attach(
            channel,
            peer,
            self.codec,
            self.symmetric,
            *events,
            sources,
            out_payload_type=self.out_payload_type,
            out_event_rate=self.out_event_rate,
            rtpmap=self.rtpmap,
            srtp=self.srtp,
            held=self.held,
            signalled=self.signalled,
        )
        self._play_digit = functools.partial(ports.play_digit, channel)

    def play_digit(self, digit: str, duration_ms: int = 100) -> None:
        """Put a DTMF digit on the line as if the phone had sent it as an event, such as one from SIP INFO.

        Digits are queued, and each lasts from 60 ms to 5 s.
        """
        if not self._play_digit:
            raise VadmuxError("a digit can be played only on a leg that is attached")
        self._play_digit(digit, duration_ms)

    def replaces(self, earlier: Leg) -> bool:
        """A channel has one RTP port, and so one phone."""
        return isinstance(earlier, RtpLeg)

    def close(self) -> None:
        """Stop the phone's RTP, with an RTCP BYE."""
        self._play_digit = None
        if self.was_attached:
            self._hang_up()
