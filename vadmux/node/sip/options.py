"""A node's SIP options, as a user gives them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from vadmux.errors import VadmuxError, setting
from vadmux.media.files import FileName, input_file
from vadmux.node.settings import NodeSettings
from vadmux.node.sip.sockets import SocketOptions
from vadmux.node.sip.tls import TlsFiles
from vadmux.rtp.formats import codec_named
from vadmux.signalling.calls import is_number
from vadmux.sip.settings import SipSettings, network_of
from vadmux.sip.users import LONGEST_FILE_BYTES, parse_users
from vadmux.transport.address import Address, parse_address

MOST_ALLOWED, _LONGEST_LOGIN = 256, 256
_NAME = re.compile(r"(?![\d.]+$)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True, kw_only=True)
class SipOptions(NodeSettings):
    """A node's settings, with the checks and the password that its SIP gateway needs."""

    sip_password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sip_listen is None:
            return
        if self.voice.bands != 2:
            raise VadmuxError(
                f"{setting('sip_listen')} needs the two-band coder, whose bits signalling can steal"
            )
        if not (self.sip_peer or self.sip_allow or self.sip_users):
            raise VadmuxError(
                f"{setting('sip_listen')} needs {setting('sip_peer')}: the phone or PBX at this end; "
                f"or else {setting('sip_users')} or {setting('sip_allow')}, for phones that register"
            )
        if self.sip_auth_user and not self.sip_password:
            raise VadmuxError(f"{setting('sip_auth_user')} needs a password")
        if self.sip.peer == self.address("sip_listen", any_port=True):
            raise VadmuxError(f"{setting('sip_peer')} is this node's own {setting('sip_listen')}")

    @property
    def sip_sockets(self) -> SocketOptions | None:
        listen = self.address("sip_listen", any_port=True)
        tls = TlsFiles(self.sip_tls_cert, self.sip_tls_key, self.sip_tls_ca)
        return listen and SocketOptions(listen, self.address("sip_tls_listen", any_port=True), tls)

    @cached_property
    def sip(self) -> SipSettings:
        """The file of users is read once, here."""
        if not (rtp_listen := self.rtp.listen):
            raise VadmuxError(f"{setting('sip_listen')} needs {setting('rtp_listen')}, for the calls' audio")
        codec_named(self.rtp_codec)
        user, domain = _account(self.sip_register, "sip_register")
        from_user, from_domain = _account(self.sip_from_user, "sip_from_user")
        if domain and from_domain and domain.lower() != from_domain.lower():
            raise VadmuxError(f"{setting('sip_register')} and {setting('sip_from_user')} name two domains")
        return SipSettings(
            peer=self.address("sip_peer"),
            transport=self.sip_transport,
            allow=_allowed_hosts(self.sip_allow),
            advertise=None if self.sip_advertise is None else _advertised(self.sip_advertise),
            user=user,
            auth_user=_login(self.sip_auth_user),
            from_user=from_user,
            domain=domain or from_domain,
            password=self.sip_password or "",
            users=None if self.sip_users is None else _users(self.sip_users),
            rtp_host=rtp_listen.host,
            codec=self.rtp_codec.lower(),
            event_type=self.rtp_event_type,
            symmetric=self.rtp_symmetric,
            require_srtp=self.sip_require_srtp,
        )


def _users(path: FileName) -> dict[str, str]:
    with input_file(path) as file:
        return parse_users(file.read(LONGEST_FILE_BYTES + 1), str(path))


def _login(text: str | None) -> str:
    """Any text will do, since it goes only inside quotes."""
    if text is not None and not (text.isprintable() and 0 < len(text.strip()) <= _LONGEST_LOGIN):
        raise VadmuxError(f"{setting('sip_auth_user')} takes up to {_LONGEST_LOGIN} letters, not {text!r}")
    return (text or "").strip()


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


def _account(text: str | None, option: str) -> tuple[str, str]:
    """The user and the domain, which may be empty, of USER[@DOMAIN]."""
    if text is None:
        return "", ""
    user, at, domain = text.strip().removeprefix("sip:").partition("@")
    if not (user and is_number(user)) or (at and not re.fullmatch(r"[\w.:\[\]-]{1,253}", domain, re.ASCII)):
        raise VadmuxError(f"{setting(option)} takes USER or USER@DOMAIN, not {text!r}")
    return user, domain
