"""Which hosts the user agent trusts, and where its peer is."""

from collections.abc import Sequence

from vadmux.sip.flow import Flow
from vadmux.sip.settings import SipSettings, network_of


class Hosts:
    """The peer and the other allowed hosts. Its owner looks up `names`, and gives the answers to `take`.

    Hosts are numeric and have no brackets. `peer` is None until its name has been resolved.
    """

    def __init__(self, settings: SipSettings) -> None:
        self.peer: Flow | None = None
        # The address that has the node's registration. It sends calls even if the peer's name has left it.
        self.registered_at: str | None = None
        self._resolved: dict[str, Sequence[str]] = {}
        # Every address that the peer's name has had.
        self._names: dict[str, str] = {}
        self._settings = settings
        self.reconfigure(settings)

    def reconfigure(self, settings: SipSettings) -> None:
        """Take up other hosts. A name that stays keeps its addresses."""
        if settings.peer != self._settings.peer:
            self.peer = None
        self._settings = settings
        given = [*settings.allow, *(settings.peer[:1] if settings.peer else ())]
        self._networks = [network for name in given if (network := network_of(name))]
        self._resolved = {name: self._resolved.get(name, ()) for name in given if not network_of(name)}
        if settings.peer and (network := network_of(settings.peer.host)):
            self.peer = Flow(str(network.network_address), settings.peer.port, settings.transport)
        elif settings.peer and (known := self._resolved[settings.peer.host]):
            self.take(settings.peer.host, known)

    @property
    def names(self) -> list[str]:
        return list(self._resolved)

    @property
    def unresolved(self) -> list[str]:
        return [name for name, hosts in self._resolved.items() if not hosts]

    @property
    def peer_hosts(self) -> Sequence[str]:
        """All the addresses that the peer has now."""
        if not (self.peer and self._settings.peer):
            return ()
        return self._resolved.get(self._settings.peer.host) or [self.peer.host]

    def take(self, name: str, hosts: Sequence[str]) -> None:
        """New calls follow a name to its new addresses. Those that are up keep the ones that they have."""
        self._resolved[name], peer = hosts, self._settings.peer
        if peer and name == peer.host:
            self._names |= dict.fromkeys(hosts, name.removesuffix("."))
        if peer and name == peer.host and not (self.peer and self.peer.host in hosts):
            self.peer = Flow(hosts[0], peer.port, self._settings.transport)

    def server_name(self, host: str) -> str:
        """What the certificate of a TLS server at this address must name."""
        return self._names.get(host, host)

    def allows(self, host: str) -> bool:
        if host == self.registered_at or any(host in hosts for hosts in self._resolved.values()):
            return True
        given = network_of(host)
        return given is not None and any(given.network_address in network for network in self._networks)
