"""The serial line of `vadmux link`: two pseudo-terminals, joined at a baud rate."""

import asyncio
import os
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from vadmux.errors import VadmuxError
from vadmux.node.relays.base import WAYS, RelaySettings
from vadmux.node.relays.circuits import ENTRY, EXIT, CircuitRelay
from vadmux.packet_trunk.link.medium import SERIAL, Medium

_STEP_S = 0.005
# Time that the relay itself was held up for is made up, as far as this.
_CATCH_UP_S = 0.25
_PSEUDO_TERMINALS = "/dev/pts/", "/dev/ttys"


class PseudoTerminal:
    """A pseudo-terminal, with a symbolic link at `path` that a node can open as its serial port."""

    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        if sys.platform == "win32":
            raise VadmuxError("Windows has no pseudo-terminals")
        import tty

        self.path = path
        # The node's end is kept open here too, so that the line outlasts a node that restarts.
        self._master, nodes_end = os.openpty()
        for each in self._master, nodes_end:
            cleanup.callback(os.close, each)
        tty.setraw(nodes_end)
        os.set_blocking(self._master, False)
        self._device = Path(os.ttyname(nodes_end))
        try:
            if path.is_symlink() and str(path.readlink()).startswith(_PSEUDO_TERMINALS):
                path.unlink()  # a link that was killed left it behind
            path.symlink_to(self._device)
        except OSError as error:
            raise VadmuxError(f"cannot put a pseudo-terminal at {path}: {error.strerror}") from error
        cleanup.callback(self._unlink)

    def read(self, most: int) -> bytes:
        data = b""
        with suppress(BlockingIOError):
            while len(data) < most and (more := os.read(self._master, most - len(data))):
                data += more
        return data

    def write(self, data: bytes) -> None:
        """What nobody reads in time is lost, as in a UART's overrun."""
        with suppress(BlockingIOError):
            os.write(self._master, data)

    def _unlink(self) -> None:
        with suppress(OSError):
            if self.path.readlink() == self._device:
                self.path.unlink()


class SerialRelay(CircuitRelay):
    """A serial line at 8N1, which carries any format.

    It takes bytes only as fast as its clock runs. The rest wait in the pseudo-terminal, where the node cannot
    see them, as they would in a USB adapter.
    """

    def __init__(self, settings: RelaySettings, cleanup: ExitStack) -> None:
        assert settings.baud
        paths = {"listen": Path(settings.listen.host), "forward": Path(settings.forward.host)}
        if len({path.parent.resolve() / path.name for path in paths.values()}) == 1:
            raise VadmuxError(f"the two ends of the line cannot both be at {paths['listen']}")
        self._ends = {side: PseudoTerminal(path, cleanup) for side, path in paths.items()}
        self._baud = settings.baud
        super().__init__(settings.listen, settings, Medium(SERIAL), settings.baud / 1000)

    @property
    def waiting_for(self) -> str | None:
        unheard = [
            f"a node on serial:{end.path}?baud={self._baud}"
            for side, end in self._ends.items()
            if not self._hears(side)
        ]
        return ", and for ".join(unheard) or None

    async def _run(self) -> None:
        before = 0.0
        while True:
            now = self._circuit_time()
            for way in WAYS:
                self._carry(way, max(before, now - _CATCH_UP_S), now)
            before = now
            self._status.note(self.waiting_for, None, time.perf_counter())
            self.health.advance(_STEP_S)
            await asyncio.sleep(_STEP_S)

    def _carry(self, way: str, before: float, now: float) -> None:
        """Bytes that have come since the last step count as having come just after it."""
        circuit = self._circuits[way]
        free_s = now + _STEP_S - before - circuit.queue_s(before)
        if data := self._ends[ENTRY[way]].read(int(free_s * circuit.medium.byte_rate(circuit.kbps)) + 1):
            self._enter(way, data, before)
        if due := self._leave(way, now):
            self._ends[EXIT[way]].write(b"".join(due))
