"""Splits datagrams into pieces and joins them again, with a bounded retry of the pieces that are lost.

Pieces are numbered in the order sent. The line keeps that order, so a gap in the numbers is a loss, and the
receiver asks for what is missing. Each piece also says how far back the previous piece of its queue was. That
joins the pieces of a datagram, and keeps a flow in order while one piece is awaited. Other flows do not wait.
"""

import struct
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from vadmux.data.ip.compression import OVERHEAD_BYTES
from vadmux.data.ip.counters import IpCounters
from vadmux.data.ip.fq_codel import QUEUES, Cut
from vadmux.data.ip.headers import MAX_PACKET_BYTES
from vadmux.data.packets import slots_for
from vadmux.data.sizing import PacketSizer

SERIALS = 1 << 16
_HEADER = struct.Struct(">HH")
HEADER_BYTES = _HEADER.size
_FIRST, _LAST, _FARTHEST_BACK = 0x8000, 0x4000, 0x3FFF
# How many times a piece may be sent again.
RETRIES = 2
# Only the latest pieces are kept, or waited for.
_WINDOW = 2048
# A longer gap is an outage. What was lost in it is too old to be worth the line's time.
_LONGEST_GAP = 128
_LONGEST_KEPT_S = 8.0


@dataclass(slots=True)
class _Kept:
    """A piece that has been sent, and may be asked for again."""

    piece: bytes
    sent_at: float
    retries: int = 0


class Splitter:
    """The sending half. It numbers the pieces, keeps the latest, and finds the best size for them."""

    def __init__(self, counters: IpCounters) -> None:
        self.sizer = PacketSizer()
        self.next_serial = 0
        self.to_resend: deque[bytes] = deque(maxlen=_WINDOW)
        self._counters = counters
        self._kept: deque[_Kept] = deque(maxlen=_WINDOW)
        self._latest_by_queue: dict[int, int] = {}

    def piece(self, cut: Cut, now: float) -> bytes:
        serial = self.next_serial
        back = serial - self._latest_by_queue.get(cut.queue, serial)
        flags = _FIRST * cut.is_first | _LAST * cut.is_last
        piece = _HEADER.pack(serial % SERIALS, flags | (back if back <= _FARTHEST_BACK else 0)) + cut.data
        self._latest_by_queue[cut.queue] = serial
        self.next_serial += 1
        self._kept.append(_Kept(piece, now))
        self.sizer.record(slots_for(len(piece)), arrived=True)
        self.sizer.resize()
        return piece

    def take_request(self, serial: int, now: float) -> None:
        age = (self.next_serial - 1 - serial) % SERIALS
        if age >= len(self._kept):
            return
        kept = self._kept[-1 - age]
        if not kept.retries:
            # Its slots were counted when it was sent.
            self.sizer.record(0, arrived=False)
        if kept.retries < RETRIES and now - kept.sent_at < _LONGEST_KEPT_S:
            kept.retries += 1
            self._counters.pieces_resent += 1
            self.to_resend.append(kept.piece)


class _Piece(NamedTuple):
    serial: int
    previous: int | None
    flags: int
    data: bytes


@dataclass(slots=True)
class _Missing:
    """A piece that has not come, and when to ask for it again or give it up."""

    due_at: float
    requests: int = 0


class Joiner:
    """The receiving half. Whole datagrams gather in `joined`, and the serials to ask for in `to_request`."""

    def __init__(self, counters: IpCounters) -> None:
        self.joined: list[bytes] = []
        self.to_request: dict[int, None] = {}
        self._counters = counters
        self._next_serial = 0
        self._missing: dict[int, _Missing] = {}
        # Pieces that wait for an earlier one: by the serial that each waits for, and their own serials.
        self._held: dict[int, _Piece] = {}
        self._held_serials: set[int] = set()
        # The unfinished datagrams, each by the serial of its latest piece.
        self._unfinished: dict[int, bytes] = {}

    def take(self, body: bytes, now: float) -> None:
        if len(body) <= HEADER_BYTES:
            return
        number, word = _HEADER.unpack_from(body)
        serial = self._unwrap(number)
        if serial >= self._next_serial:
            self._advance(serial, now)
            self._next_serial += 1
        elif not self._missing.pop(serial, None):
            return
        self.to_request.pop(serial, None)
        back = word & _FARTHEST_BACK
        piece = _Piece(serial, serial - back if back else None, word, body[HEADER_BYTES:])
        previous = piece.previous
        if previous is None or not (previous in self._missing or previous in self._held_serials):
            self._join(piece)
            self._release(serial)
        elif previous in self._held:
            # No sender gives a piece two successors.
            self._release(serial)
        else:
            self._held[previous] = piece
            self._held_serials.add(serial)

    def note_next_serial(self, number: int, now: float) -> None:
        """Take the sender's word for how many pieces it has sent, which shows a loss of the last ones."""
        if (serial := self._unwrap(number)) > self._next_serial:
            self._advance(serial, now)

    def run_timers(self, now: float, timeout_s: float) -> None:
        """Ask for the missing pieces, and give up those that have been asked for often enough."""
        for serial, missing in list(self._missing.items()):
            if now < missing.due_at:
                continue
            if missing.requests < RETRIES:
                missing.requests += 1
                missing.due_at = now + timeout_s
                self.to_request[serial] = None
            else:
                self._give_up_before(serial + 1)

    def _unwrap(self, number: int) -> int:
        return self._next_serial + (number - self._next_serial + _WINDOW) % SERIALS - _WINDOW

    def _advance(self, serial: int, now: float) -> None:
        """Note that every piece before this one has been sent."""
        if serial - self._next_serial > _LONGEST_GAP:
            self._counters.pieces_lost += serial - self._next_serial
            self._give_up_before(serial)
        else:
            self._missing |= {each: _Missing(now) for each in range(self._next_serial, serial)}
        self._next_serial = serial
        self._give_up_before(serial - _WINDOW + 1)

    def _give_up_before(self, end: int) -> None:
        """Pieces are given up in order, or what follows a lost one could overtake an earlier one."""
        while self._missing and (serial := next(iter(self._missing))) < end:
            del self._missing[serial]
            self.to_request.pop(serial, None)
            self._counters.pieces_lost += 1
            self._release(serial)

    def _release(self, serial: int) -> None:
        """Join the pieces that waited for this one."""
        while piece := self._held.pop(serial, None):
            serial = piece.serial
            self._held_serials.remove(serial)
            self._join(piece)

    def _join(self, piece: _Piece) -> None:
        earlier = b"" if piece.previous is None else self._unfinished.pop(piece.previous, b"")
        if piece.flags & _FIRST:
            earlier = b""
        elif not earlier or len(earlier) + len(piece.data) > MAX_PACKET_BYTES + OVERHEAD_BYTES:
            self._counters.drops["line"] += bool(piece.flags & _LAST)
            return
        if piece.flags & _LAST:
            self.joined.append(earlier + piece.data)
            return
        self._unfinished[piece.serial] = earlier + piece.data
        if len(self._unfinished) > QUEUES:
            del self._unfinished[next(iter(self._unfinished))]
