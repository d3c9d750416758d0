"""Whom the user agent may talk to, how fast, and which address it gives as its own."""

import ipaddress
import socket
from collections.abc import Callable
from contextlib import suppress

from vadmux.sip.settings import SipSettings, network_of
from vadmux.transport.address import Address, preferred

_WILDCARDS = ("0.0.0.0", "::")


class RateLimit:
    """A token bucket, which holds two seconds' worth."""

    def __init__(self, per_s: float, clock: Callable[[], float]) -> None:
        self._per_s, self._clock = per_s, clock
        self._tokens, self._counted_s = max(2 * per_s, 1), clock()

    def allows(self) -> bool:
        now_s = self._clock()
        self._tokens = min(self._tokens + (now_s - self._counted_s) * self._per_s, max(2 * self._per_s, 1))
        self._counted_s, allowed = now_s, self._tokens >= 1
        self._tokens -= allowed
        return allowed


class Hosts:
    """The hosts that may be talked to, and this end's own address towards each.

    Hosts are numeric and have no brackets. `peer` is None until its name has been resolved.
    """

    def __init__(self, settings: SipSettings, listening: Address) -> None:
        self.peer: Address | None = None
        self._settings, self._listening = settings, listening
        self._rtp_host = preferred(socket.getaddrinfo(settings.rtp_host, 0))[1][0]
        names = [*settings.allow, *(settings.peer[:1] if settings.peer else ())]
        self._networks = [network for name in names if (network := network_of(name))]
        self._resolved: dict[str, list[str]] = {name: [] for name in names if not network_of(name)}
        if settings.peer and network_of(settings.peer.host):
            self.peer = Address(str(ipaddress.ip_address(settings.peer.host)), settings.peer.port)

    def resolve(self) -> list[str]:
        """Look up the names again, which may take long. Gives those that have never been found."""
        family = socket.AF_INET6 if ":" in self._listening.host else socket.AF_INET
        for name in self._resolved:
            with suppress(OSError, UnicodeError):
                found = socket.getaddrinfo(name, 0, 0 if self._listening.host == "::" else family)
                self._resolved[name] = [str(each[4][0]) for each in found]
        peer = self._settings.peer
        if peer and (hosts := self._resolved.get(peer.host)) and not (self.peer and self.peer.host in hosts):
            self.peer = Address(hosts[0], peer.port)
        return [name for name, hosts in self._resolved.items() if not hosts]

    def allows(self, host: str) -> bool:
        try:
            address = ipaddress.ip_address(host)
        except ValueError:
            return False
        named = any(host in hosts for hosts in self._resolved.values())
        return named or any(address in network for network in self._networks)

    def own_address(self, toward: str) -> Address:
        if advertised := self._settings.advertise:
            return Address(advertised.host, advertised.port or self._listening.port)
        return Address(_own_host(self._listening.host, toward), self._listening.port)

    def own_media_host(self, toward: str) -> str:
        advertised = self._settings.advertise
        return advertised.host if advertised else _own_host(self._rtp_host, toward)

    def can_send_media_to(self, host: str) -> bool:
        """Whether there is a route. A symmetric node needs none, since it answers whoever sends."""
        return self._settings.symmetric or _way_out(self._rtp_host, host) is not None


def _own_host(bound: str, toward: str) -> str:
    return (bound in _WILDCARDS and _way_out(bound, toward)) or bound


def _way_out(bound: str, toward: str) -> str | None:
    """The address from which a socket that is bound there would send. Nothing is sent."""
    family = socket.AF_INET6 if ":" in (toward if bound == "::" else bound) else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind(("" if bound in _WILDCARDS else bound, 0))
        probe.connect((toward, 9))
        return probe.getsockname()[0]
    return None
