"""A serial port at 8N1, through pyserial."""

import asyncio
import errno
import logging
import os
from collections.abc import Callable
from contextlib import suppress

import serial

from vadmux.config.streams import StreamAddress
from vadmux.errors import VadmuxError
from vadmux.transport.address import Address
from vadmux.transport.byte_stream import MOST_READ_BYTES, RETRY_S, ByteStream

log = logging.getLogger(__name__)

_CAUSES = {
    errno.ENOENT: "there is no such device",
    errno.EACCES: "permission denied; join the group that owns the device, which is often dialout",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it",
}


class SerialPort(ByteStream):
    """A serial port. It must be there at the start, and is opened again if it is unplugged and comes back."""

    def __init__(self, given: StreamAddress) -> None:
        super().__init__("serial", given.target, Address(given.target, 0), given.baud)
        self._rtscts = given.rtscts
        self._port: serial.Serial | None = self._open()

    @property
    def waiting_for(self) -> str | None:
        return None if self._port else f"{self.name} to come back"

    async def run(self, is_in_use: Callable[[], bool]) -> None:
        self.read()  # what came while the node was starting is stale
        while True:
            await asyncio.sleep(RETRY_S)
            if not self._port:
                try:
                    self._port = self._open()
                except VadmuxError as error:
                    self._warn_once(f"{error}; still trying")
                else:
                    self._warn_once.forget()
                    log.info("%s is open again", self.name)

    def _open(self) -> serial.Serial:
        assert self.baud
        try:
            return serial.Serial(
                self.name, self.baud, timeout=0, write_timeout=0, rtscts=self._rtscts, exclusive=True
            )
        except Exception as error:  # pyserial lets through termios.error and ValueError too
            number = getattr(error, "errno", None)
            if number:
                cause = _CAUSES.get(number, os.strerror(number))
            else:
                cause = "it is not a serial port" if "Could not configure port" in str(error) else str(error)
            raise VadmuxError(f"cannot open {self.name} at {self.baud} baud: {cause}") from error

    def _read(self) -> bytes:
        assert self._port
        data = b""
        while len(data) < MOST_READ_BYTES and (more := self._port.read(max(self._port.in_waiting, 1))):
            data += more
        return data

    def _write(self, data: bytes) -> int:
        assert self._port
        # On POSIX, pyserial's own write spins while the port is full, even with no timeout.
        return os.write(self._port.fileno(), data) if os.name == "posix" else self._port.write(data) or 0

    def _queued_bytes(self) -> int:
        assert self._port
        return self._port.out_waiting

    def _release(self) -> None:
        port, self._port = self._port, None
        if port:
            # Closing would wait for the output to drain, which flow control may have stopped.
            with suppress(Exception):
                port.reset_output_buffer()
            with suppress(OSError):
                port.close()
