"""One end of the link under trunk format 3, with no I/O. It carries each period's messages as packets.

Outward, a message gets a period number, perhaps a receiver report and packet parity, a sequence number and a
check, then BCH parity, and on a stream a frame header. Every one of those bytes is charged to the line's
rate, and so are the transport's own headers and the handshake.
"""

import math
import secrets
from collections import deque
from collections.abc import Callable

from vadmux.errors import VadmuxError, setting
from vadmux.link.counters import DatagramCounters, DatagramStats
from vadmux.link.datagram import MAGIC as OLDER_MAGIC
from vadmux.link.loss import LossMeter
from vadmux.link.session import QUIET_S, DatagramRefusal
from vadmux.packet_trunk.link import block_code, framing
from vadmux.packet_trunk.link.association import Delivery, PacketAssociation
from vadmux.packet_trunk.link.budget import Overheads, Room
from vadmux.packet_trunk.link.error_meter import BitErrorMeter
from vadmux.packet_trunk.link.handshake import Handshake
from vadmux.packet_trunk.link.hello import MAGIC, Terms, read_hello
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.link.packet import PERIOD_NUMBERS, LinkPacket, Report
from vadmux.packet_trunk.link.rate_control import RateControl
from vadmux.packet_trunk.link.span import ParitySpan
from vadmux.packet_trunk.link.stall import StallWatch
from vadmux.units import Peer

PERIODS_MS = 20, 40, 60, 80, 100, 120
_REPORT_GAP_S, _TIMED_REPORTS = 0.2, 8
# An answerer stops sending datagrams to an address that has been silent for this long. It waits longer for
# an association's first packet, which may take a round trip.
_HANG_UP_S, _FIRST_PACKET_S = 5.0, 15.0
# With no report for so long, the line may be too bad for reports to cross.
_REPORTS_LOST_S, _FIRST_FEC_LEVEL = 1.2, 3
# A backlog in the transport is paid off with this share of each period, or if it is this long, with all.
_REPAID_SHARE, _LONG_BACKLOG_S = 0.15, 0.12
# A backlog of this length, or more, is this end's own doing at first: it has been held up, and has caught up.
_OWN_BACKLOG_S, _OWN_BACKLOG_LASTS_S = 0.02, 1.0


class PacketLink:
    """The sender and receiver of packets at one end. What is to be sent gathers in `outbox`.

    For each period, call `open_period`, and then `send` each message. `least_message_bytes` is what one
    talker needs: neither parity nor a narrowed circuit leaves a period with less.
    """

    def __init__(
        self,
        medium: Medium,
        line_kbps: float,
        terms: Terms,
        dialler: bool,
        least_message_bytes: int,
        key: bytes = b"",
        fec: bool = False,
        random_bytes: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        if terms.encrypt and not key:
            raise VadmuxError(f"{setting('encrypt')} needs a shared key: give one with {setting('key')}")
        self.dialler, self.terms, self.fec = dialler, terms, fec
        self.outbox: list[tuple[bytes, Peer]] = []
        self.counters, self.errors = DatagramCounters(), BitErrorMeter()
        self._loss_meter = LossMeter()
        self.refused = dict.fromkeys(DatagramRefusal, 0)
        # All that has been sent, with the transport's headers, and the part of that which was parity.
        self.wire_bytes = self.parity_bytes = 0
        # How long after their stated time the latest arrivals were read. Some may have come only then.
        self.read_late_s = 0.0
        self.overheads = Overheads(medium, bool(key))
        self.key, self._least_bytes, self._period_s = key, least_message_bytes, terms.period_ms / 1000
        self.rate = RateControl(
            medium.byte_rate(line_kbps), self._floor_rate(), self._period_s, medium.has_datagrams
        )
        self._handshake = Handshake(dialler, terms, key, random_bytes)
        self._code, self._deframer = block_code.BlockCode(), framing.FrameFinder()
        # The newest is last. The one before it is kept until the far end has moved on too.
        self._associations: list[PacketAssociation] = []
        self._now = self._credit = 0.0
        self._heard_at = self._damaged_at = self._reported_at = self._report_heard_at = -math.inf
        self._period = self._associated_in_period = self._periods_behind = 0
        self._report_due = False
        self._round_trips_s: deque[float] = deque(maxlen=_TIMED_REPORTS)
        self._stall: StallWatch | None = None
        self._asked_fec_level = _FIRST_FEC_LEVEL
        self._span, self._packets_in_period = ParitySpan(terms.period_ms), 0

    @property
    def medium(self) -> Medium:
        return self.overheads.medium

    @medium.setter
    def medium(self, medium: Medium) -> None:
        """A transport may learn only later that its peer is on IPv6."""
        self.overheads = self.overheads._replace(medium=medium)

    @property
    def association(self) -> PacketAssociation | None:
        return self._associations[-1] if self._associations else None

    @property
    def connected(self) -> bool:
        """Whether the far end's packets are arriving."""
        far_period_s = self.association.far.period_ms / 1000 if self.association else 0
        return self._now - self._heard_at < QUIET_S + far_period_s

    @property
    def problem(self) -> str | None:
        """How the two ends disagree, while they do."""
        return None if self.connected else self._handshake.disagreement(self._now)

    @property
    def met_wrong_key(self) -> bool:
        return not self.connected and self._handshake.met_wrong_key(self._now)

    @property
    def hears_damage(self) -> bool:
        """Whether damaged packets are arriving from the far end."""
        return self._now - self._damaged_at < QUIET_S

    @property
    def wait_s(self) -> float:
        """How long a missing packet now holds up those after it."""
        return self.association.wait_s(self._now) if self.association else 0.0

    @property
    def round_trip_s(self) -> float | None:
        """The quickest of the latest reports, since the far end may hold one for a while."""
        return min(self._round_trips_s, default=None)

    @property
    def steady_room(self) -> Room:
        """The room of an ordinary period at the present rate and parity."""
        return self.overheads.room(self.rate.rate * self._period_s)

    @property
    def stalled(self) -> bool:
        """Whether speech and data are being held back, since what was sent seems not to have left."""
        return bool(self._stall and self._stall.stalled)

    def watch_for_stalls(self) -> None:
        """Be told that the transport is a stream which may stop, and hide what it holds."""
        self._stall = StallWatch()

    def meet_older_format(self) -> None:
        """Be told that the stream carries the frames of a call or of bearers."""
        self._handshake.refuse_older_format(None, self._now)

    def stats(self) -> DatagramStats:
        counters, loss = self.counters, self._loss_meter.loss
        return DatagramStats(**vars(counters), loss=loss, wait_s=self.wait_s, encrypted=self.terms.encrypt)

    def open_period(self, period: int, backlog_bytes: float = 0) -> Room:
        """Begin the period with this count from the start, and give its room, which may be none.

        `backlog_bytes` is what the transport has been given and the line has not yet carried.
        """
        self._period, allowed = period, self.rate.rate * self._period_s
        excess = backlog_bytes - allowed / 2
        self._periods_behind = self._periods_behind + 1 if excess > self.rate.rate * _OWN_BACKLOG_S else 0
        if excess > self.rate.rate * _LONG_BACKLOG_S:
            allowed = 0
        # Only the fraction of a byte is saved from one period to the next, but any debt is kept.
        self._credit = min(self._credit, 0.999) + allowed - min(max(excess, 0), _REPAID_SHARE * allowed)
        association = self.association
        if self.dialler or not self.medium.has_datagrams or self.is_sending:
            self._handshake.greet(association, self.connected, self._now)
        self._send_hellos()
        if self.fec:
            self._choose_parity()
        due = self._now - self._reported_at >= _REPORT_GAP_S - self._period_s / 2
        self._report_due = bool(due and association and association.has_report)
        span = self.overheads.span
        parity_bytes = len(association.parity.parity(span).data) if association and span else None
        room = self.overheads.room(self._credit, self._report_due, parity_bytes)
        if self._stall:
            self._stall.check(period * self._period_s)
        # An empty message still goes in each period of a stall, for the far end to report.
        return room._replace(total=min(room.total, 1), messages=1) if self.stalled else room

    @property
    def is_sending(self) -> bool:
        """Whether `send` has anyone to send to."""
        if not self.association:
            return False
        if self.dialler or not self.medium.has_datagrams:
            return True
        if self.association.heard:
            return self._now - self._heard_at < _HANG_UP_S
        return (self._period - self._associated_in_period) * self._period_s < _FIRST_PACKET_S

    def send(self, message: bytes) -> None:
        """Send one of this period's messages. With nobody to send to, it is lost."""
        if not (self.is_sending and (association := self.association)):
            return
        packet, overheads = LinkPacket(bytes([self._period % PERIOD_NUMBERS]) + message), self.overheads
        if self._report_due:
            self._report_due, self._reported_at = False, self._now
            packet = packet._replace(report=association.take_report(self.errors.wanted_level))
        if overheads.span:
            parity = association.parity.parity(overheads.span)
            if len(message) + len(parity.data) <= overheads.longest_message_bytes:
                packet = packet._replace(parity=parity)
                self.parity_bytes += len(parity.data)
                self.counters.parity_sent += 1
        protected = association.protect(packet)
        size = self._post(protected, overheads.fec_level, association.peer)
        self.parity_bytes += size - self.medium.header_bytes - len(protected)
        self.counters.sent += 1
        self._packets_in_period += 1
        if self._stall:
            self._stall.note_sent(association.sequence, self._period * self._period_s)
        held_up = 0 < self._periods_behind * self._period_s < _OWN_BACKLOG_LASTS_S
        self.rate.note_sent(association.sequence, size, self._period * self._period_s, held_up)

    def receive(self, data: bytes, source: Peer, now: float) -> None:
        """Take a datagram, or the next bytes of a stream. `source` tells one sender from another."""
        self._now = now
        if not self.medium.has_datagrams:
            self._deframer.process(data, self._take_frame)
        elif not self._take(data, source):
            association = self.association
            if data.startswith(OLDER_MAGIC) and not self.connected:
                self._handshake.refuse_older_format(source, now)
            elif association and source == association.peer:
                self._count_damaged(association, len(data))
            else:
                self.refused[DatagramRefusal.STRANGER] += 1

    def release(self, now: float) -> list[Delivery]:
        """The far end's messages, in order. Call it at every tick, after `receive`."""
        self._now, meter, counters = now, self._loss_meter, self.counters
        meter.arrived, meter.missed = counters.received, counters.lost + counters.mended
        meter.update(now)
        return [delivery for each in self._associations for delivery in each.release(now)]

    def _take_frame(self, frame: framing.Frame) -> bool:
        taken = self._take(frame.packet, None)
        # Chance makes headers with two or three wrong bits, but hardly any with fewer.
        if taken or frame.wrong_header_bits <= 1:
            self.errors.count_frame_header(framing.HEADER_BITS, frame.wrong_header_bits)
            if not taken and self.association:
                self._count_damaged(self.association, len(frame.packet))
        return taken

    def _count_damaged(self, association: PacketAssociation, size: int) -> None:
        """A damaged packet has arrived, so it is no sign of a full circuit."""
        association.arrived += 1
        self._damaged_at = self._now
        self.refused[DatagramRefusal.MALFORMED] += 1
        self.errors.count_damaged(size, self._now)

    def _take(self, coded: bytes, source: Peer) -> bool:
        """Whether these bytes were a packet or a HELLO."""
        if len(coded) > block_code.LONGEST_PACKET_BYTES:
            return False
        associations = [each for each in reversed(self._associations) if each.peer == source]
        # A stranger's bytes are not worth decoding while the peer is heard.
        if self.connected and not associations:
            return False
        for level, data, corrected in self._code.readings(coded, self.errors.far_level):
            if data.startswith(MAGIC) and self._take_hello(data, source):
                return True
            for association in associations:
                if opened := association.unprotect(data):
                    self.errors.count_packet(len(coded), level, corrected, self._now)
                    self._take_packet(association, *opened)
                    return True
        return False

    def _take_packet(self, association: PacketAssociation, sequence: int, packet: LinkPacket) -> None:
        if not association.take(sequence, packet, self._now, self.read_late_s):
            self.refused[DatagramRefusal.STALE] += 1
            return
        self._heard_at = self._now
        if association is self.association:
            del self._associations[:-1]
            if packet.report:
                self._asked_fec_level = min(packet.report.fec_level, block_code.STRONGEST)
                self._report_heard_at = self._now
                if (sent_s := self.rate.sent_s(packet.report.sequence)) is not None:
                    self._round_trips_s.append(self._period * self._period_s - sent_s)
                self._take_report(packet.report)

    def _take_report(self, report: Report) -> None:
        """A stall says nothing of the circuit's rate, so the rate control starts afresh after one."""
        was_stalled = self.stalled
        if self._stall:
            self._stall.take_report(report.sequence, self._period * self._period_s)
        if not was_stalled:
            self.rate.take(report)
        elif not self.stalled:
            self.rate.restart()

    def _take_hello(self, data: bytes, source: Peer) -> bool:
        if not (read := read_hello(data, self.key)):
            return False
        hello, same_key = read
        if not same_key:
            self.refused[DatagramRefusal.KEY] += 1
            if not self.connected:
                self._handshake.refuse_key(hello, source, self._now)
        elif hello.terms.period_ms not in PERIODS_MS:
            self.refused[DatagramRefusal.MALFORMED] += 1
        elif agreed := self._handshake.take(hello, source, self.association, self.connected, self._now):
            association = PacketAssociation(self.key, agreed.nonces, agreed.far, source, self.counters)
            self._associations = [*self._associations[-1:], association]
            self._associated_in_period = self._period
            self._report_heard_at, self._asked_fec_level = self._now, _FIRST_FEC_LEVEL
            self.rate.restart()
            self._stall = self._stall and StallWatch()
            self._handshake.greet(association, False, self._now)
        elif hello.terms.encrypt != self.terms.encrypt:
            self.refused[DatagramRefusal.ENCRYPTION] += 1
        return True

    def _send_hellos(self) -> None:
        """With FEC they have the most parity, since nothing is known of the line yet."""
        for hello, destination in self._handshake.outbox:
            if self._credit > 0:
                self._post(hello, block_code.STRONGEST * self.fec, destination)
        self._handshake.outbox.clear()

    def _post(self, packet: bytes, fec_level: int, destination: Peer) -> int:
        """Returns what it costs on the line."""
        coded = self._code.encode(fec_level, packet)
        self.outbox.append((coded if self.medium.has_datagrams else framing.frame(coded), destination))
        size = len(coded) + self.medium.header_bytes
        self.counters.bytes_sent += len(self.outbox[-1][0])
        self.wire_bytes += size
        self._credit -= size
        return size

    def _choose_parity(self) -> None:
        """As much as the far end's reports call for, but never so much that not one talker fits."""
        level = self._asked_fec_level
        if self._now - self._report_heard_at > _REPORTS_LOST_S:
            level = max(level, self.errors.wanted_level)
        self._span.note_period(self._packets_in_period)
        self._packets_in_period = 0
        span = self._span.choose(self.rate.random_loss)
        choices = [(level, span), *((each, 0) for each in range(level, -1, -1))]
        for fec_level, span in choices:
            self.overheads = self.overheads._replace(fec_level=fec_level, span=span)
            if self.steady_room.total >= self._least_bytes:
                break

    def _floor_rate(self) -> float:
        overheads = self.overheads
        empty = (
            overheads.medium.usual_packet_bytes - overheads.room(overheads.medium.usual_packet_bytes).total
        )
        return (empty + self._least_bytes + 1) / self._period_s
