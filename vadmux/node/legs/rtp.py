"""A phone at a channel's RTP port. The node's ports move its audio, all channels at once."""

from collections.abc import Sequence
from dataclasses import dataclass

from vadmux.node.legs.leg import Leg
from vadmux.transport.address import AddressLike


@dataclass(eq=False)
class RtpLeg(Leg):
    """What is heard goes to `peer`, a numeric HOST:PORT, or if `symmetric` to where the audio comes from.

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
