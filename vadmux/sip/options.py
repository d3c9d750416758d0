"""A node's SIP options, as a user gives them."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from vadmux.errors import VadmuxError, import_extra, setting
from vadmux.node.settings import NodeSettings
from vadmux.rtp.formats import codec_named
from vadmux.signalling.calls import is_number
from vadmux.sip.settings import SipSettings, network_of
from vadmux.transport.address import Address, parse_address

MOST_ALLOWED = 256
_NAME = re.compile(r"(?![\d.]+$)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True, kw_only=True)
class SipOptions(NodeSettings):
    """A node's settings, with the checks and the password that its SIP gateway needs."""

    sip_password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sip_listen is None:
            return
        if sys.platform == "win32":
            raise VadmuxError(f"{setting('sip_listen')} needs Linux or macOS, as sippy does")
        import_extra("sippy", "sip")
        if self.voice.bands != 2:
            raise VadmuxError(
                f"{setting('sip_listen')} needs the two-band coder, whose bits signalling can steal"
            )
        if not (self.sip_peer or self.sip_allow):
            raise VadmuxError(
                f"{setting('sip_listen')} needs {setting('sip_peer')}: the phone or PBX at this end"
            )
        if self.sip_register and not self.sip_peer:
            raise VadmuxError(
                f"{setting('sip_register')} needs {setting('sip_peer')}: the PBX to register with"
            )
        if self.sip.peer == self.address("sip_listen", any_port=True):
            raise VadmuxError(f"{setting('sip_peer')} is this node's own {setting('sip_listen')}")

    @property
    def sip(self) -> SipSettings:
        if not (rtp_listen := self.rtp.listen):
            raise VadmuxError(f"{setting('sip_listen')} needs {setting('rtp_listen')}, for the calls' audio")
        codec_named(self.rtp_codec)
        return SipSettings(
            self.address("sip_peer"),
            _allowed_hosts(self.sip_allow),
            None if self.sip_advertise is None else _advertised(self.sip_advertise),
            *(("", "") if self.sip_register is None else _account(self.sip_register)),
            (self.sip_register and self.sip_password) or "",
            rtp_listen.host,
            self.rtp_codec.lower(),
            self.rtp_event_type,
            self.rtp_symmetric,
        )


def _allowed_hosts(given: str | Sequence[str]) -> list[str]:
    """Addresses, networks and names. Each text may hold several."""
    hosts = " ".join([given] if isinstance(given, str) else given).replace(",", " ").split()
    if len(hosts) > MOST_ALLOWED:
        raise VadmuxError(f"{setting('sip_allow')} takes at most {MOST_ALLOWED} hosts or networks")
    for host in hosts:
        if not (network_of(host) or _NAME.fullmatch(host)):
            raise VadmuxError(f"{setting('sip_allow')} takes a host with no port, or a network, not {host!r}")
    return hosts


def _advertised(text: str) -> Address:
    """HOST or HOST:PORT. The host is numeric, since it goes in SDP."""
    text, name = text.strip(), setting("sip_advertise")
    address = Address(text.strip("[]"), 0) if network_of(text) else None
    if not address and ":" in text:
        address = parse_address(text, name)
    if not (address and "/" not in text and (network := network_of(address.host))) or network.is_unspecified:
        raise VadmuxError(f"{name} takes the numeric HOST or HOST:PORT that phones reach, not {text!r}")
    return address


def _account(text: str) -> tuple[str, str]:
    """The user and the domain, which may be empty, of USER[@DOMAIN]."""
    user, at, domain = text.strip().removeprefix("sip:").partition("@")
    if not (user and is_number(user)) or (at and not re.fullmatch(r"[\w.:\[\]-]{1,253}", domain, re.ASCII)):
        raise VadmuxError(f"{setting('sip_register')} takes USER or USER@DOMAIN, not {text!r}")
    return user, domain
