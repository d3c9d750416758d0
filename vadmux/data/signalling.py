"""The logical channel for call signalling. Nothing that happens to the users' streams can hold it up.

Its packets go before theirs, and are retransmitted and acknowledged apart from them. It has so few bytes
that it can afford to poll by the clock, whereas the streams wait for slots in both directions.
"""

from collections import deque

from vadmux.data.channel import LinkState
from vadmux.data.counters import LinkCounters
from vadmux.data.packets import Packet, PacketKind
from vadmux.data.retransmit import Reassembler, Sender

_MAX_SLOTS, _USUAL_ACK_BYTES = 6, 6
_FIRST_POLL_GAP_S, _LONGEST_POLL_GAP_S = 0.12, 1.0
_TIMED_EXCHANGES = 8
_SIGNALLING = PacketKind.SIGNALLING.value


class SignallingChannel:
    """A reliable, ordered byte sequence each way, for call signalling.

    A new one replaces it when the peer restarts. It has no flow control, so its user must limit what it
    writes, and read at every tick.
    """

    # It steals bits from speech whether or not there is a data floor: see DataLink.needs_floor.
    wants_data_floor = False

    def __init__(self, link: LinkState) -> None:
        self._clock, self._peering = link.clock, link.peering
        self._unsent, self._unread = bytearray(), bytearray()
        self._sender, self._reassembler = Sender(self._pull, LinkCounters()), Reassembler()
        self._segment = b""
        self._sent_s, self._poll_gap_s = 0.0, _FIRST_POLL_GAP_S
        # When the oldest byte that is not yet acknowledged was first sent, while it is being timed.
        self._timed_from_s: float | None = None
        self._round_trips_s: deque[float] = deque(maxlen=_TIMED_EXCHANGES)

    @property
    def round_trip_s(self) -> float | None:
        """The quickest of the latest acknowledgements, since a slower one may follow a retransmission."""
        return min(self._round_trips_s, default=None)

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
        if not self._peering.confirmed:
            return False
        if not (self._segment or self.delivered):
            self._segment = self._next_segment()
        return bool(self._segment) or self._reassembler.has_news

    def quiet_slots(self, most: int) -> int:
        return 0 if self.has_packet() else most

    def next_packets(self, slots: int) -> list[Packet]:
        """Every packet has an acknowledgement, and then a segment if there is one."""
        if not self.has_packet():
            return []
        segment, self._segment = self._segment, b""
        if segment:
            self._sent_s = self._clock.seconds
        return [Packet(PacketKind.SIGNALLING, self._reassembler.ack() + segment, self._peering.send_seed)]

    def spare_packet(self) -> None:
        return None

    def take(self, packets: list[Packet]) -> None:
        for body in [packet.body for packet in packets if packet.kind == _SIGNALLING]:
            ack, segment = self._sender.split_ack(body)
            acknowledged = self._sender.acknowledged
            self._sender.take_ack(ack)
            if self._timed_from_s is not None and self._sender.acknowledged > acknowledged:
                self._round_trips_s.append(self._clock.seconds - self._timed_from_s)
                self._timed_from_s = None
            self._unread += self._reassembler.take_segments([segment])
            self._poll_gap_s = _FIRST_POLL_GAP_S

    def _next_segment(self) -> bytes:
        sender = self._sender
        if not sender.has_bytes:
            self._timed_from_s = self._clock.seconds
        segment = sender.segment(min(sender.sizer.slots, _MAX_SLOTS), _USUAL_ACK_BYTES) or sender.spare_copy()
        if segment or self._clock.seconds - self._sent_s < self._poll_gap_s:
            return segment
        self._poll_gap_s = min(1.5 * self._poll_gap_s, _LONGEST_POLL_GAP_S)
        return sender.poll()

    def _pull(self, room: int) -> bytes:
        data = bytes(self._unsent[:room])
        del self._unsent[:room]
        return data
