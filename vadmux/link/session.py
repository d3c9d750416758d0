"""The UDP link protocol, with no I/O: runs of line bytes between one dialler and one answerer.

A call is named by two random numbers, one from each end. A dialler that hears nothing sends DIAL with a fresh
number; an answerer that hears nothing replies OFFER with its own. Each number serves one call, and within a
call each sequence number is taken once, so a recorded datagram is never accepted, even after a restart. An
end sends no line bytes until the other has returned its fresh number in an authenticated datagram, which
proves the key. While an end hears its peer it takes no other call.

A DIAL with the wrong key gets a fixed reply, which is wrong under any key or none. So the dialler learns why
it is refused, and nobody is given a tag to guess the key from. If only one end encrypts, the reply is
DECLINE. Nothing that arrives can change whether an end encrypts.

An end that is to send parity says so in REPORTs, and its peer reports the loss that it measures.
Heavy loss is reported unasked too, so that the sender can warn of it. Versions before 0.4 get no REPORT.
"""

import math
import secrets
import struct
from enum import StrEnum
from typing import NamedTuple

from vadmux.errors import VadmuxError, setting
from vadmux.link.congestion import CongestionWatch
from vadmux.link.counters import DatagramCounters, DatagramStats
from vadmux.link.datagram import (
    FORMAT_3_MAGIC,
    HEADER,
    MAGIC,
    MAX_LINE_BYTES,
    POSITION_LIMIT,
    TAG_BYTES,
    DatagramKind,
    Feature,
    Header,
    Piece,
    cut,
    line_bytes_within,
)
from vadmux.link.parity import LONGEST_SYMBOL, MOST_COVERED, ParityDatagram, ParitySender
from vadmux.link.receiver import LinkReceiver
from vadmux.link.replay import ReplayWindow
from vadmux.link.security import Authenticated, Encrypted, Protection, Unprotected
from vadmux.units import Peer

QUIET_S = 0.5
_POLL_S = 0.1
_HANG_UP_S = 5.0
_SHORT_ONLY_S = 1.9
_WRONG_KEY = HEADER.pack(MAGIC, DatagramKind.DIAL, 0, 0, 0, 0) + b"?"
_HANDSHAKE = DatagramKind.DIAL, DatagramKind.OFFER, DatagramKind.DECLINE
# Whether its sender is to send parity, and the loss on the way to it, in thousandths.
_REPORT, _LOSS_STEPS = struct.Struct(">?H"), 1000
_LOSS_WORTH_REPORTING = 0.02
# The longest that a report stands for, since none says that loss has ended.
_REPORT_LASTS_S = 3.0


class DatagramRefusal(StrEnum):
    """The reason why a datagram was refused."""

    MALFORMED = "malformed"
    KEY = "key"
    ENCRYPTION = "encryption"
    STRANGER = "stranger"
    STALE = "stale"


class Arrival(NamedTuple):
    """Line bytes, and how many went missing just before them.

    In trunk format 3 it is a datagram, or a stream's bytes, just as it came. `source` is then its sender.
    """

    missing: int
    data: bytes
    source: Peer = None


class Association:
    """The state of one call on the link, which starts afresh with each call."""

    def __init__(
        self, numbers: tuple[int, int], peer: Peer, protection: Protection, peer_takes_parity: bool
    ) -> None:
        self.numbers, self.peer, self.protection, self.peer_takes_parity = (
            numbers,
            peer,
            protection,
            peer_takes_parity,
        )
        self.parity = ParitySender()
        self.replays = {DatagramKind.PARITY.value: ReplayWindow(), DatagramKind.REPORT.value: ReplayWindow()}
        self.peer_sends_parity = False
        self.loss_reported, self.reported_at = 0.0, -math.inf


class Session:
    """One end of the link. Give it datagrams and the time, take its `arrivals`, and send its `outbox`."""

    def __init__(
        self,
        dialler: bool,
        key: bytes | None = None,
        encrypt: bool = False,
        sends_parity: bool = False,
        mtu: int | None = None,
    ) -> None:
        if encrypt and not key:
            raise VadmuxError(f"{setting('encrypt')} needs a shared key: give one with {setting('key')}")
        self.dialler, self.encrypt, self.sends_parity = dialler, encrypt, sends_parity
        self.most_line_bytes = line_bytes_within(mtu)
        self.outbox: list[tuple[bytes, Peer]] = []
        self.call: Association | None = None
        self.counters = DatagramCounters()
        self.refused = dict.fromkeys(DatagramRefusal, 0)
        self.refused_at = dict.fromkeys(DatagramRefusal, -math.inf)
        self.format_3_met_at = -math.inf
        # A relay passes on the loss beyond it, so that the sender hears of it.
        self.onward_loss = 0.0
        self.key, self._protection = key or b"", Authenticated(key) if key else Unprotected()
        self._features = Feature.TAKES_PARITY | Feature.ENCRYPTS * encrypt
        self._receiver = LinkReceiver(self.counters)
        self._fresh = _fresh_number()
        self._heard_at = self._sent_at = self._dialled_at = self._reported_at = -math.inf
        # How long the peer has been heard only in handshakes and reports.
        self._short_only_s = 0.0
        self._sequence = self._reports = self._position = 0
        self._peer_position: int | None = None
        if encrypt:  # loads the library now, so that it does not hold up the first call
            self._protection_for((0, 0))

    def connected(self, now: float) -> bool:
        return now - self._heard_at < QUIET_S

    def hears_only_short(self, now: float) -> bool:
        """Whether the peer's short datagrams keep coming, but none of its long ones, with line bytes."""
        return self._short_only_s > _SHORT_ONLY_S and now - self._heard_at < _HANG_UP_S + 1

    def watch_for_congestion(self, byte_rate: float) -> None:
        """Ask for no parity against the loss of a full queue. `byte_rate` is the line's."""
        self._receiver.congestion = CongestionWatch(byte_rate)

    def stats(self, now: float) -> DatagramStats:
        loss, wait_s = self._receiver.meter.loss, self._receiver.wait_s(now)
        return DatagramStats(**vars(self.counters), loss=loss, wait_s=wait_s, encrypted=self.encrypt)

    def far_loss(self, now: float) -> float:
        """The share of this end's datagrams that the peer has lately reported lost."""
        call = self.call
        return call.loss_reported if call and now - call.reported_at < _REPORT_LASTS_S else 0

    def send(self, data: bytes, now: float, missing: int = 0) -> None:
        """Send line bytes, after a gap of `missing`. With nobody to send to, they are lost."""
        position = self._position + missing
        self._position = position + len(data)
        if not (call := self.call) or now - self._heard_at >= _HANG_UP_S:
            return
        self._sent_at = now
        for part in cut(data, self.most_line_bytes):
            self._sequence += 1
            self.counters.sent += 1
            piece, position = Piece(position % POSITION_LIMIT, part), position + len(part)
            self._post(call, DatagramKind.LINE, self._sequence, *piece)
            if self.sends_parity and call.loss_reported:
                more = position < self._position
                for each in call.parity.follow(self._sequence, piece, now, call.loss_reported, more):
                    self.counters.parity_sent += 1
                    self._post(
                        call,
                        DatagramKind.PARITY,
                        each.number,
                        each.first,
                        bytes([each.covered]) + each.symbol,
                    )

    def poll(self, now: float) -> None:
        """Call this often. It keeps an idle call alive, reports, and dials."""
        if now - self._sent_at >= _POLL_S:
            self.send(b"", now)
        if not self.connected(now):
            if self.dialler and now - self._dialled_at >= _POLL_S:
                self._dialled_at = now
                self._greet(DatagramKind.DIAL, self._fresh, 0, None)
        elif (call := self.call) and call.peer_takes_parity:
            meter = self._receiver.meter
            if self.sends_parity or call.peer_sends_parity:
                self._report(call, meter.design_loss, _POLL_S if meter.design_loss else QUIET_S, now)
            elif (loss := max(meter.loss, self.onward_loss)) >= _LOSS_WORTH_REPORTING:
                self._report(call, loss, QUIET_S, now)

    def receive(self, datagram: bytes, source: Peer, now: float) -> None:
        if refusal := self._refusal_of(datagram, source, now):
            self.refused[refusal] += 1
            self.refused_at[refusal] = now

    def arrivals(self, now: float) -> list[Arrival]:
        """Line bytes, in order. Call it once all that has come is received, and again by `next_due`."""
        arrivals = []
        for position, data in self._receiver.release(now):
            if data:
                # Positions run on from call to call, and go back only when the peer has restarted.
                missing = 0 if self._peer_position is None else max(0, position - self._peer_position)
                self._peer_position = position + len(data)
                arrivals.append(Arrival(missing, data))
        return arrivals

    def next_due(self, now: float) -> float | None:
        """When the gap that holds up `arrivals` will be given up, if there is one."""
        return self._receiver.next_due(now)

    def _report(self, call: Association, loss: float, gap_s: float, now: float) -> None:
        if now - self._reported_at >= gap_s:
            self._reported_at, self._reports = now, self._reports + 1
            report = _REPORT.pack(self.sends_parity, math.ceil(loss * _LOSS_STEPS))
            self._post(call, DatagramKind.REPORT, self._reports, 0, report)

    def _refusal_of(self, datagram: bytes, source: Peer, now: float) -> DatagramRefusal | None:
        if datagram.startswith(FORMAT_3_MAGIC) and not self.connected(now):
            self._meet_format_3(datagram, source, now)
        if len(datagram) < HEADER.size or not datagram.startswith(MAGIC):
            return DatagramRefusal.MALFORMED
        header = Header(*HEADER.unpack_from(datagram))
        if header.kind in _HANDSHAKE:
            return self._shake_hands(header, datagram, source, now)
        if header.kind & 1 != self.dialler:  # this end's own, sent back
            return DatagramRefusal.STRANGER
        call, numbers = self.call, (header.dialler, header.answerer)
        if not (call and numbers == call.numbers and source == call.peer):
            offered = (
                not self.dialler and header.kind == DatagramKind.LINE and header.answerer & ~1 == self._fresh
            )
            if self.connected(now) or not offered:
                return DatagramRefusal.STRANGER
            call = Association(numbers, source, self._protection_for(numbers), bool(header.answerer & 1))
        if (body := call.protection.unprotect(datagram)) is None:
            return DatagramRefusal.KEY
        if header.position >= POSITION_LIMIT or not _fits(header.kind & ~1, body):
            return DatagramRefusal.MALFORMED
        if call is not self.call:
            self._start(call, now)
        elif header.kind & ~1 == DatagramKind.LINE:
            self._short_only_s = 0
        else:
            self._short_only_s += min(now - self._heard_at, QUIET_S)
        if not self._take(call, header, body, now):
            return DatagramRefusal.STALE
        self._heard_at = now
        return None

    def _meet_format_3(self, hello: bytes, source: Peer, now: float) -> None:
        """A dialler is sent this format's magic, from which it learns why it gets no further."""
        self.format_3_met_at = now
        if int.from_bytes(hello[len(FORMAT_3_MAGIC) :][:1]) & 1 and not self.dialler:
            self.outbox.append((MAGIC, source))

    def _shake_hands(
        self, header: Header, datagram: bytes, source: Peer, now: float
    ) -> DatagramRefusal | None:
        dialled = header.kind == DatagramKind.DIAL and not (self.dialler or self.connected(now))
        if self._protection.unprotect(datagram) != b"":  # with no key, a tag is taken for a body
            if dialled and len(datagram) - HEADER.size in (0, TAG_BYTES):
                self.outbox.append((_WRONG_KEY, source))
            return DatagramRefusal.KEY
        answered = header.kind != DatagramKind.DIAL and self.dialler and header.dialler == self._fresh
        if self.connected(now) or not (dialled or answered):
            return DatagramRefusal.STRANGER
        if header.kind == DatagramKind.DECLINE or bool(header.position & Feature.ENCRYPTS) != self.encrypt:
            if dialled:  # an OFFER would start an older dialler sending in clear
                self._greet(DatagramKind.DECLINE, header.dialler, 0, source)
            return DatagramRefusal.ENCRYPTION
        takes_parity = bool(header.position & Feature.TAKES_PARITY)
        if dialled:  # the number's last bit comes back with the call, so nothing is kept for a mere DIAL
            self._greet(DatagramKind.OFFER, header.dialler, self._fresh | takes_parity, source)
        else:
            numbers = header.dialler, header.answerer
            self._start(Association(numbers, source, self._protection_for(numbers), takes_parity), now)
            self.send(b"", now)
        return None

    def _take(self, call: Association, header: Header, body: bytes, now: float) -> bool:
        if (kind := header.kind & ~1) == DatagramKind.LINE:
            return self._receiver.take(header.sequence, Piece(header.position, body), now)
        if not call.replays[kind].admit(header.sequence):
            return False
        if kind == DatagramKind.PARITY:
            self._receiver.take_parity(
                ParityDatagram(header.sequence, header.position, body[0], body[1:]), now
            )
        else:
            call.peer_sends_parity, loss = _REPORT.unpack(body)
            call.loss_reported, call.reported_at = min(loss / _LOSS_STEPS, 1), now
            if call.peer_sends_parity:
                self._receiver.expect_parity()
        return True

    def _start(self, call: Association, now: float) -> None:
        self._short_only_s += QUIET_S
        self.call, self._heard_at, self._fresh = call, now, _fresh_number()
        self._receiver.start_call()

    def _protection_for(self, numbers: tuple[int, int]) -> Protection:
        return Encrypted(self.key, numbers, self.dialler) if self.encrypt else self._protection

    def _greet(self, kind: DatagramKind, dialler: int, answerer: int, to: Peer) -> None:
        header = HEADER.pack(MAGIC, kind, dialler, answerer, 0, self._features)
        self.outbox.append((self._protection.protect(header, b""), to))

    def _post(self, call: Association, kind: DatagramKind, sequence: int, position: int, body: bytes) -> None:
        header = HEADER.pack(MAGIC, kind + (not self.dialler), *call.numbers, sequence, position)
        self.outbox.append((datagram := call.protection.protect(header, body), call.peer))
        self.counters.bytes_sent += len(datagram)


def _fresh_number() -> int:
    return secrets.randbits(63) << 1


def _fits(kind: int, body: bytes) -> bool:
    if kind == DatagramKind.LINE:
        return len(body) <= MAX_LINE_BYTES
    if kind == DatagramKind.PARITY:
        return 1 < len(body) <= 1 + LONGEST_SYMBOL and 0 < body[0] <= MOST_COVERED
    return kind == DatagramKind.REPORT and len(body) == _REPORT.size
