"""The logical channel of IP packets. They are datagrams: one may be lost, but none is wrong or repeated.

Its packets have a CRC seed of their own, which gives it four kinds, and makes other nodes pass over them.
"""

from copy import deepcopy
from enum import IntEnum

from vadmux.data.channel import LinkState
from vadmux.data.ip.compression import (
    CONFIRMATION_BYTES,
    OVERHEAD_BYTES,
    HeaderCompressor,
    HeaderDecompressor,
)
from vadmux.data.ip.counters import FarEnd, IpCounters, IpStats
from vadmux.data.ip.fq_codel import FqCodel
from vadmux.data.ip.headers import MAX_PACKET_BYTES, read_headers
from vadmux.data.ip.pieces import HEADER_BYTES, SERIALS, Joiner, Splitter
from vadmux.data.ip.status import StatusExchange
from vadmux.data.packets import MAX_SLOTS, Packet, capacity, slots_for

# A piece holds up every other flow. So it lasts about this long, unless its header would cost too much.
_PIECE_S, _SHORT_PIECE_SLOTS = 0.05, 12
# What a piece takes of a wide trunk's budget of packets, for the CPU time of queueing and compressing it.
_PIECE_COST = 4
_QUEUE_SEND_BUFFERS = 4
_MOST_UNREAD = 4096
_MOST_REQUESTS, _MOST_CONFIRMATIONS = 16, 8
# A missing piece is waited for this many round trips after each request, and a little more.
_TIMEOUT_ROUND_TRIPS, _TIMEOUT_MARGIN_S = 1.25, 0.1


class IpChannelKind(IntEnum):
    """What a packet of the datagram channel holds."""

    PIECE = 0
    STATUS = 1
    REQUESTS = 2
    CONFIRMATIONS = 3


class DatagramChannel:
    """The logical channel that carries IP packets to and from one peer.

    A new one replaces it when the peer restarts, and takes over its `counters`.
    """

    def __init__(self, link: LinkState, counters: IpCounters) -> None:
        self.counters = counters
        self._link, self._clock = link, link.clock
        max_bytes = _QUEUE_SEND_BUFFERS * link.scale.send_buffer_bytes
        self._queue = FqCodel(link.clock, counters, max_bytes, self._compress)
        self._compressor, self._decompressor = HeaderCompressor(), HeaderDecompressor()
        self._splitter, self._joiner = Splitter(counters), Joiner(counters)
        self._status = StatusExchange(link)
        self._unread: list[bytes] = []
        self._serial_told = 0
        self._timers_ran_at = 0.0

    @property
    def far_end(self) -> FarEnd:
        return self._status.far_end

    def send(self, packet: bytes) -> None:
        """Queue an IP packet. One that cannot be carried is counted as dropped."""
        if len(packet) > MAX_PACKET_BYTES or not (headers := read_headers(packet)):
            self.counters.drops["invalid"] += 1
        elif self.far_end == "absent":
            self.counters.drops["no_peer"] += 1
        else:
            self._queue.add(packet, headers.flow, salt=self._link.peering.epoch)

    def receive(self) -> list[bytes]:
        """The IP packets that have come since the last call."""
        packets, self._unread = self._unread, []
        return packets

    def stats(self) -> IpStats:
        return IpStats(
            **deepcopy(vars(self.counters)),
            far_end=self.far_end,
            queued_bytes=self._queue.queued_bytes,
            queue_delay_s=self._queue.delay_s,
        )

    def abandon(self) -> None:
        """Drop what waits for a peer that is gone, or that does not carry IP."""
        self._queue.drop_all("no_peer")

    @property
    def wants_data_floor(self) -> bool:
        if not self._link.peering.confirmed:
            return False
        if self._status.is_due or self._joiner.to_request or self._decompressor.confirmations:
            return True
        return self._status.is_present and (self._queue.has_bytes or bool(self._splitter.to_resend))

    def quiet_slots(self, most: int) -> int:
        return 0 if self.wants_data_floor or self._owes_serial else most

    def next_packets(self, slots: int) -> list[Packet]:
        if not self.wants_data_floor:
            return []
        if self._status.is_due:
            return [self._status_packet()]
        if requests := self._joiner.to_request:
            serials = list(requests)[:_MOST_REQUESTS]
            for serial in serials:
                del requests[serial]
            body = b"".join((serial % SERIALS).to_bytes(2) for serial in serials)
            return [self._packet(IpChannelKind.REQUESTS, body)]
        if confirmations := self._decompressor.confirmations:
            body = b"".join(confirmations.pop(each) for each in list(confirmations)[:_MOST_CONFIRMATIONS])
            return [self._packet(IpChannelKind.CONFIRMATIONS, body)]
        if self._link.budget.allowance <= 0 or not (piece := self._next_piece()):
            return []
        self._link.budget.allowance -= _PIECE_COST
        self._status.is_busy = True
        return [self._packet(IpChannelKind.PIECE, piece)]

    def spare_packet(self) -> Packet | None:
        return self._status_packet() if self._owes_serial else None

    def take(self, packets: list[Packet]) -> None:
        """It is given only the packets that have its seed."""
        now = self._clock.seconds
        self._status.is_present = True
        for kind, body, _ in packets:
            if kind == IpChannelKind.PIECE:
                self._status.is_busy = True
                self._joiner.take(body, now)
            elif kind == IpChannelKind.STATUS:
                if (next_serial := self._status.read(body)) is not None:
                    self._joiner.note_next_serial(next_serial, now)
                self._queue.round_trip_s = self._status.round_trip_s
            elif kind == IpChannelKind.REQUESTS:
                for at in range(0, len(body) - 1, 2):
                    self._splitter.take_request(int.from_bytes(body[at : at + 2]), now)
            else:
                for at in range(0, len(body), CONFIRMATION_BYTES):
                    self._compressor.confirm(body[at : at + CONFIRMATION_BYTES])
        self._expand_joined()

    def run_timers(self) -> None:
        """These go by the line's clock, since a missing piece must be given up even if no slots come."""
        if (now := self._clock.seconds) == self._timers_ran_at:
            return
        self._timers_ran_at = now
        self._joiner.run_timers(now, _TIMEOUT_ROUND_TRIPS * self._status.round_trip_s + _TIMEOUT_MARGIN_S)
        self._expand_joined()
        if self._queue.has_bytes and self.far_end == "absent":
            self.abandon()

    @property
    def _owes_serial(self) -> bool:
        """On a lossy line a status follows the last piece, or nothing would show that it was lost."""
        splitter = self._splitter
        return (
            splitter.next_serial != self._serial_told and splitter.sizer.lossy and not self._queue.has_bytes
        )

    def _status_packet(self) -> Packet:
        self._serial_told = self._splitter.next_serial
        return self._packet(IpChannelKind.STATUS, self._status.write(self._serial_told % SERIALS))

    def _packet(self, kind: IpChannelKind, body: bytes) -> Packet:
        return Packet(kind, body, self._link.peering.datagram_send_seed)

    def _next_piece(self) -> bytes:
        if self._splitter.to_resend:
            return self._splitter.to_resend.popleft()
        prompt_slots = max(slots_for(int(self._queue.bytes_per_s * _PIECE_S)), _SHORT_PIECE_SLOTS)
        slots = min(self._splitter.sizer.slots, prompt_slots)
        # A slightly long piece is cheaper than another for the few bytes left.
        most_slots = min(slots + 1 + slots // 4, MAX_SLOTS)
        cut = self._queue.cut(capacity(slots) - HEADER_BYTES, capacity(most_slots) - HEADER_BYTES)
        return self._splitter.piece(cut, self._clock.seconds) if cut else b""

    def _compress(self, packet: bytes) -> bytes:
        data = self._compressor.compress(packet, self._clock.seconds)
        self.counters.header_bytes_saved += len(packet) + OVERHEAD_BYTES - len(data)
        self._link.counters.bytes_sent += len(packet)
        return data

    def _expand_joined(self) -> None:
        counters = self.counters
        for data in self._joiner.joined:
            if not (packet := self._decompressor.expand(data)):
                counters.drops["line"] += 1
            elif len(self._unread) >= _MOST_UNREAD:
                counters.drops["device"] += 1
            else:
                counters.packets_received += 1
                counters.bytes_received += len(packet)
                self._link.counters.bytes_delivered += len(packet)
                self._unread.append(packet)
        self._joiner.joined.clear()
