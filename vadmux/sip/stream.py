"""Finding the messages in a TCP or TLS connection's bytes (RFC 3261 section 18.3)."""

from collections.abc import Iterator

from vadmux.sip.messages import BLANK_LINE, LONGEST_MESSAGE_BYTES, headers_in, unfolded_lines

# The keep-alive of RFC 5626, and its reply.
PING, PONG = b"\r\n\r\n", b"\r\n"


class FramingError(Exception):
    """The next message cannot be found, so the connection must close. `status` is for the one in `head`."""

    def __init__(self, status: int, head: bytes) -> None:
        super().__init__(status)
        self.status, self.head = status, head


class StreamReader:
    """A splitter of one connection's bytes into SIP messages."""

    def __init__(self) -> None:
        self._held = bytearray()
        # The size of the message that is arriving, once its head is whole.
        self._size: int | None = None

    @property
    def in_a_message(self) -> bool:
        return bool(self._held.strip(b"\r\n"))

    def feed(self, data: bytes) -> None:
        self._held += data

    def messages(self) -> Iterator[bytes]:
        """Those that are whole, and PING for a keep-alive. What is not taken from it stays for next time."""
        while True:
            if self._size is None:
                blank = len(self._held) - len(self._held.lstrip(b"\r\n"))
                if blank >= len(PING):
                    del self._held[:blank]
                    yield PING
                    continue
                if blank == len(self._held):
                    return
                del self._held[:blank]
                self._size = self._measure()
            if self._size is None or len(self._held) < self._size:
                return
            message = bytes(self._held[: self._size])
            del self._held[: self._size]
            self._size = None
            yield message

    def _measure(self) -> int | None:
        found = BLANK_LINE.search(self._held, 0, LONGEST_MESSAGE_BYTES)
        if not found:
            if len(self._held) > LONGEST_MESSAGE_BYTES:
                raise FramingError(513, bytes(self._held[:LONGEST_MESSAGE_BYTES]))
            return None
        head = bytes(self._held[: found.start()])
        headers = headers_in(unfolded_lines(head)[1:])
        length, *others = {value for name, value in headers if name.lower() == "content-length"} or {"0"}
        if others or not (length.isascii() and length.isdecimal()):
            raise FramingError(400, head)
        if len(length) > 10 or found.end() + int(length) > LONGEST_MESSAGE_BYTES:
            raise FramingError(513, head)
        return found.end() + int(length)
