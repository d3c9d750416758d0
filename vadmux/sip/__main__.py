"""The user agent's process. The gateway starts it with two sockets: SIP's, and one for lines of JSON.

When that one closes, because the node has stopped or has been killed, every phone is hung up on.
"""

import json
import logging
import selectors
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from sippy.Core.EventDispatcher import ED2
from sippy.Time.MonoTime import MonoTime
from sippy.Time.Timeout import Timeout

from vadmux.sip.agent import UserAgent
from vadmux.sip.context import Cancellable
from vadmux.sip.settings import SipSettings
from vadmux.transport.address import Address, address_of

log = logging.getLogger(__name__)

# Long enough to send a BYE three times.
_FAREWELL_S = 1.6
_RESOLVE_EVERY_S, _RESOLVE_AGAIN_S = 30, 1
_TIMER_STEP_S, _MOST_AT_ONCE = 0.05, 500
_MAPPED = "::ffff:"


def _guarded(action: Callable[..., None], *arguments: object) -> None:
    """One call's failure must not end the others."""
    try:
        action(*arguments)
    except Exception:
        log.exception("the SIP agent failed")


def _later(seconds: float, action: Callable[[], None]) -> Cancellable:
    return Timeout(_guarded, seconds, 1, action)


def _run_timers() -> None:
    ED2.last_ts = MonoTime()
    ED2.dispatchTimers()
    if 2 * ED2.twasted > len(ED2.tlisteners):  # most have been cancelled
        ED2.tlisteners, ED2.twasted = sorted(each for each in ED2.tlisteners if each.cb_func), 0


class _Process(logging.Handler):
    """After a stall, sippy's own loop would run its timers first, and repeat what has been answered."""

    def __init__(self, sip: socket.socket, gateway: socket.socket) -> None:
        super().__init__()
        self._sip, self._gateway, self._unread, self._telling = sip, gateway, b"", threading.Lock()
        sip.setblocking(False)
        with gateway.makefile("rb") as lines:  # nothing more comes until it has started
            given = json.loads(lines.readline())
        given |= {name: given[name] and Address(*given[name]) for name in ("peer", "advertise")}
        self._agent = UserAgent(
            SipSettings(**given), address_of(sip), self._send, self._tell, _later, time.monotonic
        )

    def run(self) -> None:
        self._tell("started")
        threading.Thread(target=self._follow_names, daemon=True).start()
        with selectors.DefaultSelector() as selector:
            for sock in self._sip, self._gateway:
                selector.register(sock, selectors.EVENT_READ)
            while self._read_gateway():
                self._serve_sip(selector)
            selector.unregister(self._gateway)
            _guarded(self._agent.close)
            deadline = time.monotonic() + _FAREWELL_S
            while not self._agent.idle and time.monotonic() < deadline:
                self._serve_sip(selector)

    def emit(self, record: logging.LogRecord) -> None:
        self._tell("log", record.levelno, self.format(record))

    def _tell(self, name: str, *arguments: object) -> None:
        with suppress(OSError), self._telling:
            self._gateway.sendall(json.dumps([name, *arguments]).encode() + b"\n")

    def _send(self, datagram: bytes, to: Address) -> None:
        mapped = self._sip.family == socket.AF_INET6 and ":" not in to.host
        with suppress(OSError, OverflowError):
            self._sip.sendto(datagram, (_MAPPED * mapped + to.host, to.port))

    def _serve_sip(self, selector: selectors.BaseSelector) -> None:
        selector.select(_TIMER_STEP_S)
        with suppress(BlockingIOError, ConnectionError):
            for _ in range(_MOST_AT_ONCE):
                datagram, (host, port, *_) = self._sip.recvfrom(2**16)
                source = Address(host.removeprefix(_MAPPED) if "." in host else host, port)
                _guarded(self._agent.receive, datagram, source)
        _run_timers()

    def _read_gateway(self) -> bool:
        """False once it has gone."""
        try:
            data = self._gateway.recv(2**16, socket.MSG_DONTWAIT)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        *lines, self._unread = (self._unread + data).split(b"\n")
        for name, *arguments in map(json.loads, lines):
            _guarded(getattr(self._agent, name), *arguments)
        return bool(data)

    def _follow_names(self) -> None:
        if missing := self._agent.hosts.resolve():
            log.warning("cannot find the address of %s; still trying", ", ".join(missing))
        while True:
            time.sleep(_RESOLVE_AGAIN_S if missing else _RESOLVE_EVERY_S)
            missing = self._agent.hosts.resolve()


if __name__ == "__main__":
    # A signal to the whole group is for the node, which clears the far legs too before it closes the socket.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)
    process = _Process(*(socket.socket(fileno=int(each)) for each in sys.argv[1:]))
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[process])
    process.run()
