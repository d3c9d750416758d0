"""A second reliable run of bytes, for signalling. Nothing that happens to the streams can hold it up.

Its packets go before all others, and are repeated and acknowledged apart from them. It has so few bytes
that it can afford to poll by the clock, where the streams wait for slots in both directions.
"""

from vadmux.data.counters import LinkCounters
from vadmux.data.retransmit import Reassembler, Sender
from vadmux.data.waiting import LineClock

_MOST_SLOTS, _USUAL_ACK_BYTES = 6, 6
_FIRST_POLL_GAP_S, _LONGEST_POLL_GAP_S = 0.12, 1.0


class SignallingChannel:
    """It lasts as long as the peer does. Its owner bounds what is written, and reads at every tick."""

    def __init__(self, clock: LineClock) -> None:
        self._clock = clock
        self._unsent, self._unread = bytearray(), bytearray()
        self._sender, self._reassembler = Sender(self._pull, LinkCounters()), Reassembler()
        self._segment = b""
        self._sent_s, self._poll_gap_s = 0.0, _FIRST_POLL_GAP_S

    @property
    def delivered(self) -> bool:
        """Whether the far end has all that was written."""
        return not (self._unsent or self._sender.has_bytes)

    def write(self, data: bytes) -> None:
        self._unsent += data

    def read(self) -> bytes:
        data = bytes(self._unread)
        self._unread.clear()
        return data

    def has_packet(self) -> bool:
        if not (self._segment or self.delivered):
            self._segment = self._next_segment()
        return bool(self._segment) or self._reassembler.has_news

    def next_body(self) -> bytes:
        """An acknowledgement, and a segment if there is one."""
        segment, self._segment = self._segment, b""
        if segment:
            self._sent_s = self._clock.seconds
        return self._reassembler.ack() + segment

    def take(self, body: bytes) -> None:
        ack, segment = self._sender.split_ack(body)
        self._sender.take_ack(ack)
        self._unread += self._reassembler.take_segments([segment])
        self._poll_gap_s = _FIRST_POLL_GAP_S

    def _next_segment(self) -> bytes:
        sender = self._sender
        segment = (
            sender.segment(min(sender.sizer.slots, _MOST_SLOTS), _USUAL_ACK_BYTES) or sender.spare_copy()
        )
        if segment or self._clock.seconds - self._sent_s < self._poll_gap_s:
            return segment
        self._poll_gap_s = min(1.5 * self._poll_gap_s, _LONGEST_POLL_GAP_S)
        return sender.poll()

    def _pull(self, room: int) -> bytes:
        data = bytes(self._unsent[:room])
        del self._unsent[:room]
        return data
