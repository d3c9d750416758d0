"""What the user agent is told."""

import ipaddress
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from vadmux.transport.address import Address


@dataclass(frozen=True)
class SipSettings:
    """The settings of a user agent. An `advertise` port of 0 is the one that it listens on.

    `user` is the account that it registers, `auth_user` its login, and `from_user` what stands in From.
    `users` has the passwords of the phones that register with it, or is None if they need none.
    """

    peer: Address | None = None
    transport: str = "udp"
    allow: Sequence[str] = ()
    advertise: Address | None = None
    user: str = ""
    auth_user: str = ""
    from_user: str = ""
    domain: str = ""
    password: str = field(default="", repr=False)
    users: Mapping[str, str] | None = field(default=None, repr=False)
    rtp_host: str = "127.0.0.1"
    codec: str = "pcmu"
    event_type: int = 101
    symmetric: bool = False
    require_srtp: bool = False

    @property
    def peer_domain(self) -> str:
        return self.domain or str(self.peer)


@lru_cache(1024)
def network_of(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    """The network or the one address that the text gives in numbers, if it does."""
    try:
        return ipaddress.ip_network(text.strip("[]"), strict=False)
    except ValueError:
        return None
