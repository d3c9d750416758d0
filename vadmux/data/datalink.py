"""The two-way data channel: slots on one side, logical channels on the other. No clock and no I/O.

The logical channels are in one list, in order of priority: the handshake, signalling, and the users' data.
That is the streams, or the streams and IP datagrams in equal shares.
Whenever the last packet has gone, the slots go to the first of these:

    1. a packet that is due, from the first channel that has one
    2. a spare packet, such as an early acknowledgement, from the first channel that has one
    3. idle fill
"""

from vadmux.data.channel import LinkState, LogicalChannel, PacketSource
from vadmux.data.counters import LinkCounters
from vadmux.data.fair_share import FairShare
from vadmux.data.handshake import Peering
from vadmux.data.hello_channel import HelloChannel
from vadmux.data.ip.channel import DatagramChannel
from vadmux.data.ip.counters import IpCounters
from vadmux.data.pacing import PacketBudget, SlotTimer
from vadmux.data.packets import IdleFill, Packet, PacketFinder, PacketKind, encode_packets, slots_for
from vadmux.data.scale import ONE_LINE, Scale
from vadmux.data.signalling import SignallingChannel
from vadmux.data.stream_channel import StreamChannel
from vadmux.data.streams import Stream
from vadmux.data.waiting import LineClock
from vadmux.units import FRAME_BYTES


class DataLink:
    """One end of the data channel. `epoch` is a 32-bit number, drawn at random for each process start."""

    def __init__(self, dialler: bool, epoch: int, scale: Scale = ONE_LINE, signalling: bool = False) -> None:
        self.counters = LinkCounters()
        self.clock = LineClock()
        self.scale = scale
        # Without it, `fill` gives only the slots of packets. The timers count the idle slots all the same.
        self.sends_idle_fill = True
        self._dialler = dialler
        self._peering, self._timer = Peering(dialler, epoch), SlotTimer(scale)
        budget = PacketBudget(scale.packets_per_s)
        self._state = LinkState(
            scale, self._peering, self._timer, budget, self.clock, self.counters, has_signalling=signalling
        )
        self._finder = PacketFinder(self._peering.receive_seeds)
        self._idle = IdleFill(2 * epoch + dialler)
        # Packets wait here to be encoded together, and then their slots wait for the line.
        self._unencoded: list[Packet] = []
        self._outgoing = bytearray()
        self._signalling_ends_at = 0
        self.datagrams: DatagramChannel | None = None
        # Whether the peer has sent datagrams that this end has no channel for.
        self.ip_refused = False
        self._open_channels()

    def _open_channels(self) -> None:
        """The logical channels are replaced whenever the peer is."""
        self.signalling = SignallingChannel(self._state) if self._state.has_signalling else None
        self._streams = StreamChannel(self._state, self._dialler)
        self.ip_refused = False
        if self.datagrams:
            self.datagrams.abandon()
            self.datagrams = DatagramChannel(self._state, self.datagrams.counters)
        self._list_channels()

    def _list_channels(self) -> None:
        first = [channel for channel in (HelloChannel(self._state), self.signalling) if channel]
        # Datagrams have a seed of their own, and are handed to their channel apart from the rest.
        self._receivers: list[LogicalChannel] = [*first, self._streams]
        users = FairShare(self.datagrams, self._streams, self.scale) if self.datagrams else self._streams
        self._channels: list[PacketSource] = [*first, users]

    def carry_ip(self) -> None:
        """Open the channel of IP datagrams. Until then, nothing of it is on the line."""
        self._state.has_datagrams = True
        self.datagrams = DatagramChannel(self._state, IpCounters())
        self._list_channels()

    @property
    def has_floor(self) -> bool:
        """Whether bits are stolen from speech while data waits. The terminal sets it."""
        return self._state.has_floor

    @has_floor.setter
    def has_floor(self, has_floor: bool) -> None:
        self._state.has_floor = has_floor

    @property
    def connected(self) -> bool:
        """Whether the two ends know each other's names."""
        return self._peering.confirmed

    @property
    def queued_bytes(self) -> int:
        """Bytes that wait to be sent or acknowledged."""
        return self._streams.multiplexer.queued_bytes

    @property
    def wait_s(self) -> float:
        """The age of the oldest of those bytes."""
        return self._streams.multiplexer.wait_s

    @property
    def waiting(self) -> bool:
        """Whether there is something to send that would use a data floor."""
        for channel in self._channels:
            if channel.wants_data_floor:
                return True
        return bool(self._outgoing)

    @property
    def needs_floor(self) -> bool:
        """Whether to steal bits from speech now. Signalling does so even where data has no floor."""
        return (self._state.has_floor and self.waiting) or self.signalling_waits

    @property
    def signalling_waits(self) -> bool:
        """Whether call signalling has something to send, or waits for the handshake."""
        if not self.signalling:
            return False
        leaving = self._timer.sent - len(self._outgoing) // FRAME_BYTES < self._signalling_ends_at
        return leaving or self.signalling.has_packet() or not self._peering.settled

    @property
    def packet_slots(self) -> int:
        """The size of packet that the streams use."""
        return self._streams.packet_slots

    @property
    def unsent_bytes(self) -> int:
        """The streams' bytes that are in no packet yet, and at most one packet that is still leaving."""
        return self._streams.unsent_bytes + self.packet_slots * FRAME_BYTES * bool(self._outgoing)

    def open(self, service: int = 0) -> Stream:
        """Open a stream to one of the far end's services."""
        return self._streams.multiplexer.open(service)

    def next_opened(self) -> Stream | None:
        """The next stream that the far end opened."""
        return self._streams.multiplexer.next_opened()

    def fill(self, slots: int) -> bytes:
        """The contents of the next `slots` slots."""
        timer = self._timer
        self._state.budget.renew(self.clock.seconds, slots)
        if self.datagrams:
            self.datagrams.run_timers()
        end = timer.sent + slots - len(self._outgoing) // FRAME_BYTES
        while (missing := end - timer.sent) > 0:
            if quiet := self._quiet_slots(missing):
                self._add_idle(quiet)
                continue
            step = min(missing, timer.slots_to_next_step)
            if packets := self._next_packets(step):
                self._add_packets(packets)
            else:
                self._add_idle(step)
        self._encode()
        size = slots * FRAME_BYTES
        filled = bytes(self._outgoing[:size])
        del self._outgoing[:size]
        return filled

    def accept(self, slots: bytes) -> None:
        """Take whole slots as they were received: some may be damaged, missing or spurious."""
        self._timer.received += len(slots) // FRAME_BYTES
        packets: list[Packet] = []
        for packet in self._finder.process(slots):
            self.counters.packets_received += 1
            if self._peering.is_hello_seed(packet.seed):
                # A hello can change the peer, and with it the channels and the seeds of what follows.
                self._deliver(packets)
                packets = []
                self._take_hello(packet)
            elif packet.seed == self._peering.datagram_receive_seed:
                self._take_datagram(packet)
            else:
                packets.append(packet)
        self._deliver(packets)
        self.counters.crc_failures = self._finder.crc_failures
        self.counters.idle_slots_received = self._finder.idle_slots

    def count_unused(self, slots: int) -> None:
        """Count slots that the far end's data floor could have carried toward its time to answer."""
        self._timer.received += slots

    def _quiet_slots(self, slots: int) -> int:
        """How many of these slots will surely be idle. This only saves asking at every step of the timers."""
        for channel in self._channels:
            if not (slots := channel.quiet_slots(slots)):
                break
        return slots

    def _next_packets(self, slots: int) -> list[Packet]:
        for channel in self._channels:
            if packets := channel.next_packets(slots):
                return packets
        for channel in self._channels:
            if packet := channel.spare_packet():
                return [packet]
        return []

    def _add_packets(self, packets: list[Packet]) -> None:
        self._unencoded += packets
        self.counters.packets_sent += len(packets)
        self._timer.sent += sum([slots_for(len(packet.body)) for packet in packets])
        if packets[-1].kind == PacketKind.SIGNALLING and packets[-1].seed == self._peering.send_seed:
            self._signalling_ends_at = self._timer.sent

    def _add_idle(self, slots: int) -> None:
        self._encode()
        if self.sends_idle_fill:
            self._outgoing += self._idle.take(slots)
        self.counters.idle_slots_sent += slots
        self._timer.sent += slots

    def _encode(self) -> None:
        if self._unencoded:
            self._outgoing += encode_packets(self._unencoded)
            self._unencoded.clear()

    def _deliver(self, packets: list[Packet]) -> None:
        if packets:
            for channel in self._receivers:
                channel.take(packets)

    def _take_datagram(self, packet: Packet) -> None:
        if self.datagrams:
            self.datagrams.take([packet])
        else:
            self.ip_refused = True

    def _take_hello(self, packet: Packet) -> None:
        if packet.kind == PacketKind.HELLO and self._peering.take_hello(packet.body):
            self.counters.peer_restarts += 1
            self._streams.multiplexer.abandon()
            self._open_channels()
        self._finder.seeds = self._peering.receive_seeds
