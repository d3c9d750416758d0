"""What two ends share once they have shaken hands: their keys, their sequence numbers and their parity."""

import math
from typing import NamedTuple

from vadmux.link.counters import DatagramCounters
from vadmux.link.order import ReorderTimeout, Resequencer
from vadmux.link.replay import ReplayWindow
from vadmux.packet_trunk.link.hello import Terms
from vadmux.packet_trunk.link.packet import (
    HEADER_BYTES,
    PERIOD_NUMBERS,
    REPORT_TICK_S,
    SEQUENCE_MODULUS,
    LinkPacket,
    Report,
    nearest,
)
from vadmux.packet_trunk.link.parity import LONGEST_SPAN, ParityDecoder, ParityEncoder
from vadmux.packet_trunk.link.protection import protection
from vadmux.packet_trunk.link.span import parity_periods
from vadmux.units import Peer

# A packet may be so many behind the newest. The rest of the sequence numbers are for packets after an outage.
_MOST_BEHIND = 512
_WAIT_MARGIN_S = 0.025


def longest_parity_wait_ms(period_ms: int) -> float:
    """The most by which waiting for parity delays a period."""
    return (parity_periods(period_ms) - 1) * period_ms + max(period_ms, 1000 * _WAIT_MARGIN_S)


class Delivery(NamedTuple):
    """A message from the far end, in order."""

    period_ms: int
    period_number: int
    message: bytes
    after_gap: bool
    # Whether it is the first of an association, so that the far end may have restarted.
    is_first: bool


class PacketAssociation:
    """One call between two link ends, named by a nonce from each."""

    def __init__(
        self, key: bytes, nonces: tuple[bytes, bytes], far: Terms, peer: Peer, counters: DatagramCounters
    ) -> None:
        self.own_nonce, self.far_nonce = nonces
        self.far, self.peer = far, peer
        # Until a packet has come, the far end may not have taken up this association.
        self.heard = False
        self.sequence = self.arrived = 0
        self.parity = ParityEncoder()
        self._sending = protection(key, far.encrypt, *nonces)
        self._receiving = protection(key, far.encrypt, *nonces[::-1])
        self._counters = counters
        self._replays, self._recovery, self._timeout = ReplayWindow(), ParityDecoder(), ReorderTimeout()
        self._order: Resequencer[tuple[int, bytes]] = Resequencer()
        self._far_span = self._delivered = 0
        self._quickest: Report | None = None

    def protect(self, packet: LinkPacket) -> bytes:
        """Give a packet the next sequence number, and its check."""
        self.sequence += 1
        self.parity.add(packet.payload)
        header = packet.header(self.sequence)
        return header + self._sending.protect(self.sequence, header, packet.body())

    def unprotect(self, data: bytes) -> tuple[int, LinkPacket] | None:
        """A packet of this association and its sequence number, or None if the check fails."""
        header = data[:HEADER_BYTES]
        lowest = max(self._order.highest - _MOST_BEHIND, 0)
        sequence = nearest(int.from_bytes(header), SEQUENCE_MODULUS, lowest)
        body = self._receiving.unprotect(sequence, header, data[HEADER_BYTES:])
        packet = LinkPacket.decode(header, body) if body else None
        return (sequence, packet) if packet else None

    def take(self, sequence: int, packet: LinkPacket, now: float, read_late_s: float = 0) -> bool:
        """Queue a packet for delivery. False for a replay."""
        if not self._replays.admit(sequence):
            return False
        self.heard, self.arrived = True, self.arrived + 1
        self._counters.received += 1
        if sequence <= self._order.highest:
            self._counters.reordered += 1
            self._timeout.note(self._order.lateness_s(sequence, now), now)
        else:
            # One transit that is too short would make all later ones look like a queue.
            self._note_transit(sequence, packet.payload[0], now + read_late_s)
            self._far_span = packet.parity.span if packet.parity else 0
        self._counters.parity_received += bool(packet.parity)
        self._recovery.add(sequence, packet.payload, packet.parity)
        if self._order.wants(sequence):
            self._order.add(sequence, (sequence, packet.payload), now)
        return True

    def wait_s(self, now: float) -> float:
        """How long a gap is kept open, for a late packet or for the parity that recovers it."""
        wait_s, period_ms = self._timeout.wait_s(now), self.far.period_ms
        if self._far_span:
            periods = min(self._far_span, parity_periods(period_ms)) - 1
            wait_s += periods * period_ms / 1000 + _WAIT_MARGIN_S
        return wait_s

    def release(self, now: float) -> list[Delivery]:
        if self._far_span:
            self._recover(now)
        ready, given_up = self._order.release(now, self.wait_s(now))
        self._counters.lost += sum(given_up)
        deliveries = []
        for sequence, payload in ready:
            after_gap, is_first = sequence != self._delivered + 1, not self._delivered
            deliveries.append(Delivery(self.far.period_ms, payload[0], payload[1:], after_gap, is_first))
            self._delivered = sequence
        return deliveries

    @property
    def has_report(self) -> bool:
        return self._quickest is not None

    def take_report(self, fec_level: int) -> Report | None:
        report, self._quickest = self._quickest, None
        return report._replace(fec_level=fec_level) if report else None

    def _note_transit(self, sequence: int, period_number: int, now: float) -> None:
        """The quickest packet shows the standing queue, and not the jitter."""
        period_ticks = self.far.period_ms // 10
        modulus = PERIOD_NUMBERS * period_ticks
        transit = (math.floor(now / REPORT_TICK_S + 0.5) - period_number * period_ticks) % modulus
        if not self._quickest or (self._quickest.transit - transit) % modulus < modulus // 2:
            self._quickest = Report(sequence, self.arrived, transit, 0)

    def _recover(self, now: float) -> None:
        order = self._order
        for sequence in range(max(order.next, order.highest - 2 * LONGEST_SPAN), order.highest):
            if order.wants(sequence) and (payload := self._recovery.recover(sequence)):
                order.add(sequence, (sequence, payload), now)
                self._counters.mended += 1
