"""Where SIP messages come from and go to, and what the user agent needs of the network."""

from typing import NamedTuple, Protocol

from sipmessage import URI

from vadmux.sip.fields import uri_parameter
from vadmux.transport.address import Address

UDP, TCP, TLS = TRANSPORTS = "udp", "tcp", "tls"
SIP_PORT, SIPS_PORT = 5060, 5061


class Flow(NamedTuple):
    """The far end of a connection or of an exchange of datagrams (RFC 5626). Its host has no brackets."""

    host: str
    port: int
    transport: str = UDP

    @classmethod
    def of(cls, uri: URI, transport: str) -> "Flow":
        """Where a URI leads. It may choose another transport than the one given, but never give up TLS."""
        named = uri_parameter(uri, "transport")
        if uri.scheme == "sips":
            transport = TLS
        elif transport != TLS and named and named in TRANSPORTS:
            transport = named
        return cls(uri.host.strip("[]"), uri.port or (SIPS_PORT if transport == TLS else SIP_PORT), transport)

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)

    @property
    def is_stream(self) -> bool:
        return self.transport != UDP

    @property
    def uri_parameter(self) -> str:
        """What a URI needs in order to lead over this transport."""
        return f";transport={self.transport}" if self.is_stream else ""

    def __str__(self) -> str:
        return f"{self.address} over {self.transport.upper()}"


class SipNetwork(Protocol):
    """The sockets under a user agent. No method waits, or calls the user agent back before it returns."""

    def send(self, message: bytes, to: Flow) -> None:
        """Send it, or else drop it. A connection that fails is reported to `UserAgent.note_closed`."""

    def is_connected(self, flow: Flow) -> bool: ...

    def own_address(self, toward: Flow) -> Address:
        """Where that far end can reach this one, by the same transport."""

    def own_media_host(self, toward: str) -> str | None:
        """The address from which RTP would go to that host, or None if there is no route."""
