"""Who may use the console: checks of Host, Origin and token, with no I/O."""

import hmac
import ipaddress
import secrets
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from vadmux.errors import VadmuxError, setting
from vadmux.transport.address import Address, AddressLike, is_loopback, parse_address


@dataclass(frozen=True)
class WebSettings:
    """The console's settings: where it listens, its token, the Host names that it accepts, and STUN."""

    address: Address
    token: str | None = None
    host_names: tuple[str, ...] = ()
    stun: Address | None = None


def web_settings(
    http: AddressLike | None, token: str | None, names: Sequence[str] = (), stun: AddressLike | None = None
) -> WebSettings | None:
    if token and not (token.isascii() and token.isprintable()):
        raise VadmuxError("the console's token must be one line of ASCII text")
    if http is None:
        return None
    stun_address = None if stun is None else parse_address(stun, setting("stun"))
    return WebSettings(parse_address(http, setting("http"), any_port=True), token, tuple(names), stun_address)


class Guard:
    """The console's access control. Off loopback a token is always needed, and is generated if not given."""

    def __init__(self, settings: WebSettings, bound: Address) -> None:
        local = is_loopback(bound.host)
        self.token = settings.token or (None if local else secrets.token_urlsafe(16))
        self._local = local
        names = ("localhost", settings.address.host, *settings.host_names)
        self._names = {name.lower() for name in (names if local else (*names, socket.gethostname()))}

    def foreign(self, host: str, origin: str | None) -> str | None:
        """Why a request seems to come from another site's page, if it does."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            origin_host = host if origin is None else urlsplit(origin).netloc
        except ValueError:
            return "the Host or Origin header is malformed"
        # Another site can point its own name at this machine (DNS rebinding), but cannot be served from our
        # IP address.
        if name not in self._names and not (is_loopback(name) if self._local else _is_numeric(name)):
            return f"this Host name is not allowed; add it with {setting('http_names')}"
        if origin_host.lower() != host.lower():
            return "requests from another Origin are not allowed"
        return None

    def admits(self, token: str) -> bool:
        return self.token is None or hmac.compare_digest(_encoded(token), _encoded(self.token))


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _is_numeric(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
