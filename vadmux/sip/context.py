"""What the parts of the user agent share."""

from dataclasses import dataclass

from vadmux.sip.account import Account
from vadmux.sip.flow import Flow, SipNetwork
from vadmux.sip.hosts import Hosts
from vadmux.sip.messages import Header, new_token
from vadmux.sip.settings import SipSettings
from vadmux.sip.timers import Clock
from vadmux.sip.transactions import Transactions
from vadmux.transport.address import Address

# Linux's NAT forgets a UDP exchange after 30 s.
KEEP_ALIVE_S = 25
RINGING_S = 180


@dataclass
class Context:
    """The settings and services that the dialogs, the registration, the registrar and the proxy share."""

    settings: SipSettings
    hosts: Hosts
    account: Account
    clock: Clock
    network: SipNetwork
    transactions: Transactions

    def own_address(self, toward: Flow) -> Address:
        """The advertised port is that of UDP and TCP. TLS has its own, which is forwarded unchanged."""
        own, advertised = self.network.own_address(toward), self.settings.advertise
        if not advertised:
            return own
        return Address(
            advertised.host, own.port if toward.transport == "tls" else advertised.port or own.port
        )

    def new_via(self, toward: Flow) -> Header:
        """With `alias`, a TLS peer sends its own requests down the same connection (RFC 5923)."""
        alias = ";alias" if toward.transport == "tls" else ""
        sent_by = f"SIP/2.0/{toward.transport.upper()} {self.own_address(toward)}"
        return "Via", f"{sent_by};rport{alias};branch=z9hG4bK{new_token()}"
