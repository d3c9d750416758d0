"""A phone at a channel's RTP port."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vadmux.errors import VadmuxError, setting
from vadmux.leg import Leg, LegBank
from vadmux.transport.address import Address, AddressLike, parse_address


class PhoneBank(LegBank, ABC):
    """The bank that moves the audio of a node's phones. `RtpPorts` is one, but is slow to import."""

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
    ) -> Callable[[], None]:
        """Start a phone's leg. Returns a function that ends that leg, unless another has replaced it."""


@dataclass(eq=False)
class RtpLeg(Leg):
    """A phone at the channel's RTP port.

    What is heard goes to `peer`, a numeric HOST:PORT, or if `symmetric` to where the audio comes from.
    It takes the place of the channel's earlier RtpLeg, whose phone may carry on. With `sources`, it takes
    audio only from the first of those addresses or, until that is heard, from their hosts.
    A symmetric leg then takes any host.
    """

    peer: AddressLike | None = None
    codec: str = "pcmu"
    symmetric: bool = False
    event_type: int = 101
    out_events: bool = False
    out_event_type: int | None = None
    sources: Sequence[AddressLike] | None = None

    def join(self, channel: int, banks: Sequence[LegBank]) -> None:
        """Take the channel's RTP port. The node calls this when the leg is attached."""
        ports = next((bank for bank in banks if isinstance(bank, PhoneBank)), None)
        if ports is None:
            raise VadmuxError(f"an RtpLeg needs a node with {setting('rtp_listen')}")
        peer = None if self.peer is None else parse_address(self.peer, "the leg's peer")
        sources = None if self.sources is None else [parse_address(each, "a source") for each in self.sources]
        events = self.event_type, self.out_events, self.out_event_type
        self._hang_up = ports.attach(channel, peer, self.codec, self.symmetric, *events, sources)

    def replaces(self, earlier: Leg) -> bool:
        """A channel has one RTP port, and so one phone."""
        return isinstance(earlier, RtpLeg)

    def close(self) -> None:
        """Stop the phone's RTP, with an RTCP BYE."""
        if self.was_attached:
            self._hang_up()
