"""What the user agent tells its gateway. A *leg* is the number of one call's SIP side at this node."""

from typing import NamedTuple, TypeAlias

from vadmux.signalling.calls import Cause, Parties
from vadmux.sip.sdp import Media


class Placed(NamedTuple):
    """A phone wants to call across the line. If `withheld`, the callee must not be shown who calls."""

    leg: int
    parties: Parties
    hops: int
    withheld: bool


class MediaAgreed(NamedTuple):
    """A leg's audio has been negotiated, or has changed. `next_hop` is the host of its signalling."""

    leg: int
    next_hop: str
    media: Media


class Progressed(NamedTuple):
    """The phone that is being called rings, or plays something."""

    leg: int
    status: int
    early_media: bool


class Answered(NamedTuple):
    """The phone that is being called has answered."""

    leg: int


class Held(NamedTuple):
    """A phone has put its call on hold, or has resumed it."""

    leg: int
    held: bool


class DigitSent(NamedTuple):
    """A phone has sent a DTMF digit by INFO."""

    leg: int
    digit: str
    duration_ms: int


class Ended(NamedTuple):
    """A leg has ended, and not at the gateway's wish. `status` is for a caller who has had no answer."""

    leg: int
    cause: Cause
    status: int


class Refused(NamedTuple):
    """A call was turned away before it became a leg."""

    cause: Cause


LegEvent: TypeAlias = Placed | MediaAgreed | Progressed | Answered | Held | DigitSent | Ended
AgentEvent: TypeAlias = LegEvent | Refused
