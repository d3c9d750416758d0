"""The user agent's process. The gateway starts it with two sockets: SIP's, and one for lines of JSON.

When that one closes, because the node has stopped or has been killed, every phone is hung up on.
"""

import json
import logging
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from sippy.Core.EventDispatcher import ED2
from sippy.Time.Timeout import Timeout

from vadmux.node.address import Address, address_of
from vadmux.sip.agent import UserAgent
from vadmux.sip.context import Cancellable
from vadmux.sip.settings import SipSettings

log = logging.getLogger(__name__)

# Long enough to send a BYE three times.
_FAREWELL_S = 1.6
_RESOLVE_EVERY_S, _RESOLVE_AGAIN_S = 30, 1
_MOST_QUEUED = 2000
_MAPPED = "::ffff:"


def _guarded(action: Callable[..., None], *arguments: object) -> None:
    """sippy would print a failure where nobody sees it."""
    try:
        action(*arguments)
    except Exception:
        log.exception("the SIP agent failed")


def _later(seconds: float, action: Callable[[], None]) -> Cancellable:
    return Timeout(_guarded, seconds, 1, action)


class _Process(logging.Handler):
    def __init__(self, sip: socket.socket, gateway: socket.socket) -> None:
        super().__init__()
        self._sip, self._gateway, self._lines = sip, gateway, gateway.makefile("rb")
        self._room = threading.Semaphore(_MOST_QUEUED)
        given = json.loads(self._lines.readline())
        given |= {name: given[name] and Address(*given[name]) for name in ("peer", "advertise")}
        self._agent = UserAgent(
            SipSettings(**given), address_of(sip), self._send, self._tell, _later, time.monotonic
        )

    def run(self) -> None:
        self._sip.setblocking(True)
        for reader in self._read_sip, self._read_gateway, self._follow_names:
            threading.Thread(target=reader, daemon=True).start()
        self._tell("started")
        ED2.loop()

    def emit(self, record: logging.LogRecord) -> None:
        ED2.callFromThread(self._tell, "log", record.levelno, self.format(record))

    def _tell(self, name: str, *arguments: object) -> None:
        with suppress(OSError):
            self._gateway.sendall(json.dumps([name, *arguments]).encode() + b"\n")

    def _send(self, datagram: bytes, to: Address) -> None:
        mapped = self._sip.family == socket.AF_INET6 and ":" not in to.host
        with suppress(OSError, OverflowError):
            self._sip.sendto(datagram, (_MAPPED * mapped + to.host, to.port))

    def _read_sip(self) -> None:
        while True:
            with suppress(ConnectionError):
                datagram, (host, port, *_) = self._sip.recvfrom(2**16)
                source = Address(host.removeprefix(_MAPPED) if "." in host else host, port)
                if self._agent.has_time_for(datagram, source):
                    self._room.acquire()
                    ED2.callFromThread(self._receive, datagram, source)

    def _receive(self, datagram: bytes, source: Address) -> None:
        self._room.release()
        _guarded(self._agent.receive, datagram, source)

    def _read_gateway(self) -> None:
        with suppress(OSError, ValueError):
            for line in self._lines:
                name, *arguments = json.loads(line)
                ED2.callFromThread(_guarded, getattr(self._agent, name), *arguments)
        ED2.callFromThread(self._leave)

    def _follow_names(self) -> None:
        if missing := self._agent.hosts.resolve():
            log.warning("cannot find the address of %s; still trying", ", ".join(missing))
        while True:
            time.sleep(_RESOLVE_AGAIN_S if missing else _RESOLVE_EVERY_S)
            missing = self._agent.hosts.resolve()

    def _leave(self) -> None:
        Timeout(ED2.breakLoop, _FAREWELL_S)
        Timeout(lambda: self._agent.idle and ED2.breakLoop(), 0.02, -1)
        _guarded(self._agent.close)


if __name__ == "__main__":
    # A signal to the whole group is for the node, which clears the far legs too before it closes the socket.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)
    process = _Process(*(socket.socket(fileno=int(each)) for each in sys.argv[1:]))
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[process])
    process.run()
