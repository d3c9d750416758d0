"""The two-way data channel: slots on one side, reliable streams on the other. No clock and no I/O.

Time is slots. A timer that waits for an answer needs slots in both directions to run, so it stands still
through a far talkspurt or an outage. Each time the last packet has gone, the first of these is sent:

    1. a hello that is due
    2. a packet of the urgent run, if there is one
    3. lost or new bytes, with an acknowledgement if one is due
    4. an answer to a hello, or an acknowledgement alone
    5. a spare copy of bytes in flight, or a poll
    6. idle fill
"""

from vadmux.data.counters import LinkCounters
from vadmux.data.handshake import Peering
from vadmux.data.packets import (
    MAX_SLOTS,
    IdleFill,
    Packet,
    PacketFinder,
    PacketKind,
    encode_packets,
    slots_for,
)
from vadmux.data.retransmit import Reassembler, Sender
from vadmux.data.scale import ONE_LINE, Scale
from vadmux.data.signalling import SignallingChannel
from vadmux.data.sizing import MIN_SLOTS
from vadmux.data.streams import Multiplexer, Stream
from vadmux.data.waiting import LineClock
from vadmux.units import FRAME_BYTES

# Timers move in steps of this many slots, so that idling is cheap and is the same for any block size.
_TICK = 16
_IDLE_ACK_GAP = 16
_BUSY_ACK_GAP = 64  # also the gap between repeats
_POLL_GAP = 48
# Under a data floor, a packet of 32 slots would hold up a keystroke for 0.3 s or more.
_FLOOR_SLOTS, _SHARED_FLOOR_SLOTS = 24, 10
# Speech lends bits for an acknowledgement alone no more often than this.
_FLOOR_ACK_GAP_S = 0.3
# A packet that is made alone, as every repeat is, takes about as long as two in a row of new bytes.
# A lossy line has some of each.
_LONE_PACKET_COST, _LOSSY_PACKET_COST = 2, 1.5
_FIRST_ALLOWANCE_S = 0.01
_DATA = PacketKind.DATA.value


class DataLink:
    """One end of the data channel. `epoch` is a 32-bit number, drawn at random for each process start."""

    def __init__(self, dialler: bool, epoch: int, scale: Scale = ONE_LINE, signalling: bool = False) -> None:
        self.counters = LinkCounters()
        self.clock = LineClock()
        self.scale = scale
        self.has_floor = False
        self._dialler, self._signalling = dialler, signalling
        self._tick = _TICK * scale.pace
        self._peering = Peering(dialler, epoch)
        self._finder = PacketFinder(self._peering.receive_seeds)
        self._idle = IdleFill(2 * epoch + dialler)
        self._outgoing = bytearray()
        self._unsealed: list[Packet] = []
        # How many more packets may carry bytes, and the line time up to which that was granted.
        self._allowance, self._allowed_s = scale.packets_per_s * _FIRST_ALLOWANCE_S, 0.0
        # How long packets must be for the allowance to fill the slots.
        self._slots_to_cover = 0
        self._slots_sent = self._slots_heard = self._urgent_end = 0
        self._start_session()

    @property
    def connected(self) -> bool:
        """Whether the two ends know each other's names."""
        return self._peering.confirmed

    @property
    def queued_bytes(self) -> int:
        """Bytes that wait to be sent or acknowledged."""
        return self._streams.queued_bytes

    @property
    def wait_s(self) -> float:
        """The age of the oldest of those bytes."""
        return self._streams.wait_s

    @property
    def waiting(self) -> bool:
        """Whether a data floor is needed. It is not for the mere repeats of an acknowledgement."""
        sending = bool(self._outgoing) or self._sender.has_bytes or self._streams.has_records
        return sending or self._floor_ack_due or not self._peering.settled

    @property
    def needs_floor(self) -> bool:
        """Whether speech should lend bits now. It does so for signalling even where data has no floor."""
        if self.has_floor and self.waiting:
            return True
        leaving = self._slots_sent - len(self._outgoing) // FRAME_BYTES < self._urgent_end
        return self._signalling and (leaving or self._urgent_due() or not self._peering.settled)

    @property
    def packet_slots(self) -> int:
        """The size of packet in use."""
        halvings = self._waited_since(self._awaiting_ack) // self.scale.halving_gap
        sizer = self._sender.sizer
        slots = max(MIN_SLOTS, max(sizer.slots, min(self._slots_to_cover, sizer.longest_slots)) >> halvings)
        if self._signalling and self.scale.pace == 1:
            return min(slots, _SHARED_FLOOR_SLOTS)
        if self._has_narrow_floor:
            return min(slots, _SHARED_FLOOR_SLOTS if self._streams.shared else _FLOOR_SLOTS)
        return slots

    def open(self, service: int = 0) -> Stream:
        return self._streams.open(service)

    def next_opened(self) -> Stream | None:
        """The next stream that the far end opened."""
        return self._streams.next_opened()

    def fill(self, slots: int) -> bytes:
        """The contents of the next `slots` silent slots."""
        self._renew_allowance(slots)
        end = self._slots_sent + slots - len(self._outgoing) // FRAME_BYTES
        while (missing := end - self._slots_sent) > 0:
            idle = self._quiet_slots(missing)
            # Until the timers next move, nothing falls due.
            calm = min(missing, self._tick - self._slots_sent % self._tick)
            if idle or not self._add_packets(calm):
                self._seal()
                self._outgoing += self._idle.take(idle or calm)
                self.counters.idle_slots_sent += idle or calm
                self._slots_sent += idle or calm
        self._seal()
        size = slots * FRAME_BYTES
        filled = bytes(self._outgoing[:size])
        del self._outgoing[:size]
        return filled

    def accept(self, slots: bytes) -> None:
        """Take whole slots as they were received: some may be damaged, missing or spurious."""
        self._slots_heard += len(slots) // FRAME_BYTES
        segments = []
        for packet in self._finder.process(slots):
            self.counters.packets_received += 1
            if packet.kind == _DATA and self.connected and packet.seed == self._peering.receive_seeds[0]:
                segments.append(packet.body)
            else:
                self._take_segments(segments)
                segments = self._take(packet)
        self._take_segments(segments)
        self.counters.crc_failures = self._finder.crc_failures
        self.counters.idle_slots_received = self._finder.idle_slots

    def count_unused(self, slots: int) -> None:
        """Slots that the far end's floor could have carried. They count toward its time to answer."""
        self._slots_heard += slots

    def _start_session(self) -> None:
        self._streams = Multiplexer(self._dialler, self.counters, self.scale, self.clock)
        self._sender = Sender(
            lambda room: self._streams.pull(room, self._has_narrow_floor), self.counters, self.scale
        )
        self._reassembler = Reassembler(self.scale)
        # It is replaced whenever the peer is.
        self.urgent = SignallingChannel(self.clock) if self._signalling else None
        self._last_ack, self._last_ack_s = -_BUSY_ACK_GAP, -_FLOOR_ACK_GAP_S
        self._last_segment = self._awaiting_ack = self._now()

    @property
    def _has_narrow_floor(self) -> bool:
        """The floor of a wider trunk carries a whole packet in a few periods."""
        return self.has_floor and self.scale.pace == 1

    @property
    def _floor_ack_due(self) -> bool:
        rested = self.clock.seconds - self._last_ack_s >= _FLOOR_ACK_GAP_S
        return self.has_floor and rested and self._reassembler.has_news

    def _urgent_due(self) -> bool:
        return self.urgent is not None and self.connected and self.urgent.has_packet()

    def _now(self) -> tuple[int, int]:
        return self._slots_sent // self._tick * _TICK, self._slots_heard // self.scale.pace

    def _waited_since(self, then: tuple[int, int]) -> int:
        sent, heard = self._now()
        return min(sent - then[0], heard - then[1])

    def _quiet_slots(self, most: int) -> int:
        """How many slots will surely be idle. This only saves asking at every tick."""
        if self._sender.has_bytes or self._streams.has_records or not self._peering.settled:
            return 0
        if self._urgent_due():
            return 0
        if not self._reassembler.owes_ack:
            return most
        wait = (self._last_ack + _BUSY_ACK_GAP) * self.scale.pace - self._slots_sent
        return 0 if self._reassembler.has_news else max(0, min(most, wait))

    def _renew_allowance(self, slots: int) -> None:
        """What is not used is not saved up, or a pause would be followed by a long tick."""
        if (elapsed := self.clock.seconds - self._allowed_s) > 0:
            self._allowance = min(self._allowance, 0) + self.scale.packets_per_s * elapsed
            self._allowed_s = self.clock.seconds
            self._slots_to_cover = int(slots * _LOSSY_PACKET_COST / max(self._allowance, 1))

    def _add_packets(self, calm_slots: int) -> bool:
        """The next packet, if there is one. If it is plain data, also the like that start within the calm."""
        if not (packet := self._next_packet()):
            return False
        packets, used = [packet], slots_for(len(packet.body))
        # Under a narrow floor the size can change from one packet to the next.
        if packet.kind == _DATA and used < calm_slots and not self._has_narrow_floor:
            slots = self.packet_slots
            most = int(min(-(-(calm_slots - used) // slots), self._allowance))
            if segments := self._sender.new_segments(slots, most):
                packets += [Packet(_DATA, segment, packet.seed) for segment in segments]
                used += slots * (len(segments) - 1) + slots_for(len(segments[-1]))
                self._allowance -= len(segments)
        self._unsealed += packets
        self.counters.packets_sent += len(packets)
        self._slots_sent += used
        if packet.kind == PacketKind.SIGNALLING:
            self._urgent_end = self._slots_sent
        return True

    def _next_packet(self) -> Packet | None:
        now, sender, reassembler = self._now(), self._sender, self._reassembler
        if hello := self._peering.hello(now[0], idle=self._signalling):
            return Packet(PacketKind.HELLO, hello, self._peering.hello_seed)
        if self.urgent and self._urgent_due():
            return Packet(PacketKind.SIGNALLING, self.urgent.next_body(), self._peering.send_seed)
        if sender.acknowledged == sender.sent:
            self._awaiting_ack = now
        ack_age = now[0] - self._last_ack if reassembler.owes_ack else -1
        ack = self._ack() if ack_age >= _BUSY_ACK_GAP or reassembler.far_behind else b""
        slots, allowed = min(MAX_SLOTS, self.packet_slots + (len(ack) + 6) // 13), self._allowance > 0
        segment = sender.segment(slots, len(ack)) if allowed else b""
        if not segment and not ack:
            if hello := self._peering.hello(now[0], idle=True):
                return Packet(PacketKind.HELLO, hello, self._peering.hello_seed)
            if (ack_age >= _IDLE_ACK_GAP and reassembler.has_news) or self._floor_ack_due:
                ack = self._ack()
            elif allowed and sender.acknowledged < sender.sent:
                overdue = self._waited_since(self._last_segment) >= _POLL_GAP
                segment = sender.spare_copy() or (sender.poll() if overdue else b"")
        if segment:
            self._last_segment = now
            self._allowance -= _LONE_PACKET_COST
        elif ack:
            # A count takes the segment's place, so that a repeated acknowledgement differs on the line.
            segment = bytes([self.counters.packets_sent % 256])
        else:
            return None
        return Packet(
            PacketKind.ACK_AND_DATA if ack else PacketKind.DATA, ack + segment, self._peering.send_seed
        )

    def _ack(self) -> bytes:
        self._last_ack, self._last_ack_s = self._now()[0], self.clock.seconds
        return self._reassembler.ack()

    def _seal(self) -> None:
        if self._unsealed:
            self._outgoing += encode_packets(self._unsealed)
            self._unsealed.clear()

    def _take(self, packet: Packet) -> list[bytes]:
        """Returns the packet's segment, if it has one."""
        if self._peering.is_hello_seed(packet.seed):
            if packet.kind == PacketKind.HELLO and self._peering.take_hello(packet.body):
                self.counters.peer_restarts += 1
                self._streams.abandon()
                self._start_session()
            self._finder.seeds = self._peering.receive_seeds
            return []
        self._peering.note_packet(packet.seed)
        if self.urgent and packet.kind == PacketKind.SIGNALLING:
            self.urgent.take(packet.body)
        segment = packet.body
        if packet.kind == PacketKind.ACK_AND_DATA:
            ack, segment = self._sender.split_ack(packet.body)
            self._sender.take_ack(ack)
            self._streams.acknowledge(self._sender.acknowledged)
            self._awaiting_ack = self._now()
        return [segment] if packet.kind <= PacketKind.ACK_AND_DATA else []

    def _take_segments(self, segments: list[bytes]) -> None:
        if segments and (data := self._reassembler.take_segments(segments)):
            self._streams.push(data)
