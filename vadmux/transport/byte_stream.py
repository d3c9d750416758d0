"""What a serial port and a TCP connection have in common: bytes in order, on a device that may go away."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from vadmux.transport.address import Address
from vadmux.transport.warnings import WarnOnce

RETRY_S = 0.5
# A flood must not hold up the clock. This is a quarter of a second of the fastest line.
MOST_READ_BYTES = 1 << 18


class ByteStream(ABC):
    """A stream that never waits, and opens itself again. While it is closed, what it is given is lost.

    `name` is what messages call it, and `kind` is "serial" or "tcp".
    """

    def __init__(self, kind: str, name: str, address: Address, baud: int | None) -> None:
        self.kind, self.name, self.address, self.baud = kind, name, address, baud
        self._warn_once = WarnOnce()
        # What the system would not take yet. Whoever writes keeps it short, by heeding `held_bytes`.
        self._unwritten = b""

    @property
    @abstractmethod
    def waiting_for(self) -> str | None:
        """What keeps it from being open, in words that follow "waiting for"."""

    @abstractmethod
    async def run(self, is_in_use: Callable[[], bool]) -> None:
        """Keep it open. `is_in_use` says whether the far end is being heard on it."""

    def close(self) -> None:
        self._hang_up()

    def read(self) -> bytes:
        if not self.waiting_for:
            try:
                return self._read()
            except (OSError, EOFError) as error:
                self._fail(error)
        return b""

    def write(self, data: bytes) -> bool:
        """Whether it took the bytes. Call it at every tick, since it also sends what was left over."""
        if self.waiting_for:
            return False
        self._unwritten += data
        try:
            if self._unwritten:
                self._unwritten = self._unwritten[self._write(self._unwritten) :]
        except BlockingIOError:
            pass
        except OSError as error:
            self._fail(error)
        return not self.waiting_for

    def held_bytes(self) -> int:
        """What it has been given and is known not to have sent. An adapter or a modem may hide more."""
        if not self.waiting_for:
            try:
                return len(self._unwritten) + self._queued_bytes()
            except OSError as error:
                self._fail(error)
        return 0

    def _fail(self, error: Exception) -> None:
        self._hang_up()
        self._warn_once(f"lost {self.name} ({getattr(error, 'strerror', None) or error}); trying again")

    def _hang_up(self) -> None:
        self._unwritten = b""
        self._release()

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def _write(self, data: bytes) -> int: ...

    @abstractmethod
    def _queued_bytes(self) -> int: ...

    @abstractmethod
    def _release(self) -> None:
        """Close the device or the connection, if it is open."""
