"""The logical channel of the users' reliable streams: when to send data, acknowledgements and polls."""

from vadmux.data.channel import LinkState
from vadmux.data.pacing import LONE_PACKET_COST
from vadmux.data.packets import MAX_SLOTS, Packet, PacketKind, slots_for
from vadmux.data.retransmit import Reassembler, Sender
from vadmux.data.sizing import MIN_SLOTS
from vadmux.data.streams import Multiplexer

# Slots between acknowledgements: on an idle line, and on a busy one or when they are only repeated.
_IDLE_ACK_GAP, _BUSY_ACK_GAP = 16, 64
_POLL_GAP = 48
# On a data floor, a packet of 32 slots would hold up a keystroke for 0.3 s or more.
_FLOOR_SLOTS, _SHARED_FLOOR_SLOTS = 24, 10
# Bits are stolen from speech for an acknowledgement alone no more often than this.
_FLOOR_ACK_GAP_S = 0.3
_DATA, _ACK_AND_DATA = PacketKind.DATA.value, PacketKind.ACK_AND_DATA.value


class StreamChannel:
    """The logical channel that carries all the streams shared with one peer.

    Lost bytes go first, then new ones, with an acknowledgement if one is due. Slots that would otherwise be
    idle get an early acknowledgement, a spare copy of bytes in flight, or a poll.
    """

    def __init__(self, link: LinkState, dialler: bool) -> None:
        self.multiplexer = Multiplexer(dialler, link.counters, link.scale, link.clock)
        self._link, self._timer, self._budget = link, link.timer, link.budget
        self._sender = Sender(self._pull, link.counters, link.scale)
        self._reassembler = Reassembler(link.scale)
        self._last_ack, self._last_ack_s = -_BUSY_ACK_GAP, -_FLOOR_ACK_GAP_S
        self._last_segment = self._awaiting_ack = self._timer.now()

    @property
    def packet_slots(self) -> int:
        """The size of packet in use."""
        link, sizer = self._link, self._sender.sizer
        slots = max(sizer.slots, min(self._budget.slots_per_packet, sizer.longest_slots))
        halvings = self._timer.waited_since(self._awaiting_ack) // link.scale.halving_gap
        slots = max(MIN_SLOTS, slots >> halvings)
        if (link.has_signalling or link.has_datagrams) and link.scale.pace == 1:
            return min(slots, _SHARED_FLOOR_SLOTS)
        if link.has_narrow_floor:
            return min(slots, _SHARED_FLOOR_SLOTS if self.multiplexer.shared else _FLOOR_SLOTS)
        return slots

    @property
    def wants_data_floor(self) -> bool:
        """The mere repeats of an acknowledgement do not."""
        return self._sender.has_bytes or self.multiplexer.has_records or self._floor_ack_due

    def quiet_slots(self, most: int) -> int:
        if self._sender.has_bytes or self.multiplexer.has_records or self._reassembler.has_news:
            return 0
        if not self._reassembler.owes_ack:
            return most
        repeat_at = (self._last_ack + _BUSY_ACK_GAP) * self._link.scale.pace
        return max(0, min(most, repeat_at - self._timer.sent))

    def next_packets(self, slots: int) -> list[Packet]:
        if self._sender.acknowledged == self._sender.sent:
            self._awaiting_ack = self._timer.now()
        ack_due = self._reassembler.owes_ack and self._ack_age >= _BUSY_ACK_GAP
        ack = self._ack() if ack_due or self._reassembler.far_behind else b""
        segment = b""
        if self._budget.allowance > 0:
            # The packet grows by the acknowledgement's length, to the nearest slot.
            segment = self._sender.segment(min(MAX_SLOTS, self.packet_slots + (len(ack) + 6) // 13), len(ack))
        if not (packet := self._packet(ack, segment)):
            return []
        # On a narrow floor the size can change from one packet to the next, so they are made singly.
        if ack or self._link.has_narrow_floor:
            return [packet]
        return [packet, *self._batch(slots - slots_for(len(segment)))]

    def spare_packet(self) -> Packet | None:
        sender = self._sender
        if (self._reassembler.has_news and self._ack_age >= _IDLE_ACK_GAP) or self._floor_ack_due:
            return self._packet(self._ack(), b"")
        if self._budget.allowance <= 0 or sender.acknowledged == sender.sent:
            return None
        overdue = self._timer.waited_since(self._last_segment) >= _POLL_GAP
        return self._packet(b"", sender.spare_copy() or (sender.poll() if overdue else b""))

    def take(self, packets: list[Packet]) -> None:
        segments = []
        for kind, body, _ in packets:
            if kind == _DATA:
                segments.append(body)
            elif kind == _ACK_AND_DATA:
                self._take_segments(segments)
                ack, segment = self._sender.split_ack(body)
                self._sender.take_ack(ack)
                self.multiplexer.acknowledge(self._sender.acknowledged)
                self._awaiting_ack = self._timer.now()
                segments = [segment]
        self._take_segments(segments)

    @property
    def unsent_bytes(self) -> int:
        """What has been written, and is in no packet yet."""
        return self.multiplexer.queued_bytes - (self._sender.sent - self._sender.acknowledged)

    @property
    def _ack_age(self) -> int:
        return self._timer.now()[0] - self._last_ack

    @property
    def _floor_ack_due(self) -> bool:
        link = self._link
        return (
            link.has_floor
            and link.clock.seconds - self._last_ack_s >= _FLOOR_ACK_GAP_S
            and self._reassembler.has_news
        )

    def _pull(self, room: int) -> bytes:
        return self.multiplexer.pull(room, self._link.has_narrow_floor)

    def _ack(self) -> bytes:
        self._last_ack, self._last_ack_s = self._timer.now()[0], self._link.clock.seconds
        return self._reassembler.ack()

    def _packet(self, ack: bytes, segment: bytes) -> Packet | None:
        if segment:
            self._last_segment = self._timer.now()
            self._budget.allowance -= LONE_PACKET_COST
        elif ack:
            # A count takes the segment's place, so that a repeated acknowledgement differs on the line.
            segment = bytes([self._link.counters.packets_sent % 256])
        else:
            return None
        return Packet(_ACK_AND_DATA if ack else _DATA, ack + segment, self._link.peering.send_seed)

    def _batch(self, slots: int) -> list[Packet]:
        """Packets of new bytes that start within `slots`. Making them together saves CPU on a trunk."""
        if slots <= 0:
            return []
        size, seed = self.packet_slots, self._link.peering.send_seed
        segments = self._sender.new_segments(size, int(min(-(-slots // size), self._budget.allowance)))
        self._budget.allowance -= len(segments)
        return [Packet(_DATA, segment, seed) for segment in segments]

    def _take_segments(self, segments: list[bytes]) -> None:
        if segments and (data := self._reassembler.take_segments(segments)):
            self.multiplexer.push(data)
