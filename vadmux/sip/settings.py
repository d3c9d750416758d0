"""What the user agent is told. Its process loads nothing else of the node."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass, field

from vadmux.transport.address import Address


@dataclass(frozen=True)
class SipSettings:
    """The settings of a SIP user agent. An `advertise` port of 0 means the one that it listens on."""

    peer: Address | None = None
    allow: Sequence[str] = ()
    advertise: Address | None = None
    user: str = ""
    domain: str = ""
    password: str = field(default="", repr=False)
    rtp_host: str = "127.0.0.1"
    codec: str = "pcmu"
    event_type: int = 101
    symmetric: bool = False


def network_of(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    try:
        return ipaddress.ip_network(text.strip("[]"), strict=False)
    except ValueError:
        return None
