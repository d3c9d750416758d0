"""HOST:PORT addresses, and the sockets that listen on them."""

import asyncio
import ipaddress
import os
import socket
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from vadmux.config.option import AddressLike as AddressLike
from vadmux.errors import VadmuxError, setting
from vadmux.units import Peer

LOOPBACK = "127.0.0.1"
# Files beside the RTP ports: as many as a node must have, and enough for all of SIP's connections too.
_OTHER_FILES, _AMPLE_FILES = 200, 500


class Address(NamedTuple):
    """A host, by name or number, and a port."""

    host: str
    port: int

    def reachable(self) -> "Address":
        """Where to find, from this machine, a server that listens here."""
        return Address({"0.0.0.0": LOOPBACK, "::": "::1"}.get(self.host, self.host), self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


ANY_PORT = Address(LOOPBACK, 0)


def parse_address(text: AddressLike, option: str, any_port: bool = False) -> Address:
    """Read HOST:PORT or [IPV6]:PORT. Without a host it is loopback. `any_port` allows port 0."""
    host, _, port = str(Address(*text) if isinstance(text, tuple) else text).strip().rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    host = host[1:-1] if bracketed else host
    labels_fit = all(0 < len(label) < 64 for label in host.removesuffix(".").split(".")) or not host
    plain = all(letter.isalnum() or letter in ("-._:%" if bracketed else "-._") for letter in host)
    if not (labels_fit and plain and port.isdecimal() and len(port) <= 5 and -any_port < int(port) < 65536):
        raise VadmuxError(f"{option} takes HOST:PORT with a port from 1 to 65535, not {text!r}")
    return Address(host or LOOPBACK, int(port))


def is_loopback(host: str) -> bool:
    """Whether a numeric address is this machine's own. A name never is."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def refuse_open_door(given: object, bound: Address, close: Callable[[], None]) -> None:
    """Refuse to listen for a link with no key, except on loopback."""
    if not is_loopback(bound.host):
        close()
        raise VadmuxError(
            f"{given} is open to the network: give a shared key with {setting('key')}, "
            f"or pass {setting('allow_no_key')}"
        )


def preferred(found: Sequence[tuple[Any, ...]]) -> tuple[socket.AddressFamily, Any]:
    """Choose among getaddrinfo's results. IPv4 comes first, so that both ends agree on `localhost`."""
    family, _, _, _, sockaddr = min(found, key=lambda result: result[0] != socket.AF_INET)
    return family, sockaddr


async def resolve(address: Address, kind: socket.SocketKind) -> Sequence[tuple[Any, ...]]:
    if "%" in address.host:  # uvloop would drop the scope; such an address needs no look-up
        return socket.getaddrinfo(*address, type=kind, flags=socket.AI_NUMERICHOST)
    return await asyncio.get_running_loop().getaddrinfo(*address, type=kind)


def own_sockaddr_toward(family: socket.AddressFamily, sockaddr: Peer) -> Peer:
    """This machine's address on the route to `sockaddr`, with port 0. Nothing is sent."""
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(sockaddr)
        host, _, *rest = probe.getsockname()
        return host, 0, *rest


def allow_open_files(sockets: int) -> None:
    """Many systems start a process with room for 1,024 files, but let it ask for more."""
    if sys.platform != "win32":
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= allowed < (wanted := sockets + _AMPLE_FILES):
            if 0 <= most < sockets + _OTHER_FILES:
                raise VadmuxError(
                    f"{sockets} ports need {sockets + _OTHER_FILES} open files; raise `ulimit -n`"
                )
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if most < 0 else min(wanted, most), most))


def listen(
    address: Address, kind: socket.SocketKind, prepare: Callable[[socket.socket], None] | None = None
) -> socket.socket:
    """A bound, non-blocking socket. Port 0 takes any free port. `prepare` sets options first."""
    try:
        family, sockaddr = preferred(socket.getaddrinfo(*address, type=kind))
    except (OSError, UnicodeError) as error:
        raise VadmuxError(f"cannot listen on {address}: the name does not resolve") from error
    bound = socket.socket(family, kind)
    try:
        if kind == socket.SOCK_STREAM and os.name == "posix":
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if prepare:
            prepare(bound)
        bound.bind(sockaddr)
        if kind == socket.SOCK_STREAM:
            bound.listen()
    except OSError as error:
        bound.close()
        raise VadmuxError(f"cannot listen on {address}: {error.strerror}") from error
    bound.setblocking(False)
    return bound


def address_of(bound: socket.socket) -> Address:
    return address_at(bound.getsockname())


def address_at(sockaddr: Peer) -> Address:
    """A link-local IPv6 address means nothing without its interface, which a socket keeps apart."""
    host, port = socket.getnameinfo(sockaddr, socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)
    return Address(host, int(port))
