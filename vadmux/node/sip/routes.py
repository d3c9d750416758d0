"""What SIP asks of the host's network stack: the addresses of names, and its own address on a route."""

import asyncio
import logging
import socket
from contextlib import suppress

from vadmux.sip.hosts import Hosts

log = logging.getLogger(__name__)

WILDCARDS = ("0.0.0.0", "::")
_RESOLVE_EVERY_S, _RESOLVE_AGAIN_S = 30, 1


def way_out(bound: str, toward: str) -> str | None:
    """The address from which a socket that is bound there would send, if it could. Nothing is sent."""
    family = socket.AF_INET6 if ":" in (toward if bound == "::" else bound) else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind(("" if bound in WILDCARDS else bound, 0))
        probe.connect((toward, 9))
        return probe.getsockname()[0]
    return None


async def follow_names(hosts: Hosts, bound: str, changed: asyncio.Event) -> None:
    """Look the names up for ever. A name that fails keeps the addresses that it had."""
    family = socket.AF_UNSPEC if bound == "::" else socket.AF_INET6 if ":" in bound else socket.AF_INET
    warned = False
    while True:
        changed.clear()
        for name in hosts.names:
            with suppress(OSError, UnicodeError):
                found = await asyncio.get_running_loop().getaddrinfo(
                    name, 0, family=family, type=socket.SOCK_DGRAM
                )
                if name in hosts.names:
                    hosts.take(name, [str(each[4][0]) for each in found])
        if hosts.unresolved and not warned:
            log.warning("cannot find the address of %s; still trying", ", ".join(hosts.unresolved))
        warned = True
        with suppress(TimeoutError):
            async with asyncio.timeout(_RESOLVE_AGAIN_S if hosts.unresolved else _RESOLVE_EVERY_S):
                await changed.wait()
                warned = False
