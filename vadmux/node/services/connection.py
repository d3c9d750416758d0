"""One user's connection, joined to one stream of the data channel."""

from abc import ABC, abstractmethod

from vadmux.data.streams import Stream

# The dialler's first byte on a stream that the answerer opened: it has a partner for it, or has none yet.
JOINED, WAIT = b"J", b"W"


class Connection(ABC):
    """One user's connection through the tunnel. A subclass moves the bytes to and from that user."""

    def __init__(self, now: float, stream: Stream | None) -> None:
        self.stream = stream
        # Whether the dialler has yet to say what it did with the stream.
        self.asking = False
        self.done = False
        self.seconds_down = 0.0
        # When a byte last moved either way, and whether the user has ever sent one.
        self.moved_at, self.has_sent = now, False

    def reset(self) -> None:
        self.done = True
        if self.stream:
            self.stream.reset()

    def pump(self, now: float) -> None:
        """Move what can be moved, both ways."""
        if self.stream is None or self.done:
            return
        if self.asking:
            self._take_answer(self.stream)
        else:
            self._move(self.stream, now)

    @abstractmethod
    def _move(self, stream: Stream, now: float) -> None: ...

    def _take_answer(self, stream: Stream) -> None:
        answer = stream.read(1)
        self.asking = not answer
        if answer == WAIT:
            stream.end()
            self.stream = None
        elif stream.was_reset:
            self.reset()
