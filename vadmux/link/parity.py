"""Parity datagrams: each is a weighted sum of the LINE datagrams of the last 40 ms or so.

This is a sliding-window code, like that of RFC 8681, with the weights of a Cauchy matrix. A block code makes
every loss wait for the end of its block. Here the next parity datagram recovers a lone loss, and those after
it recover the rest of a cluster.
"""

import functools
import math
import struct
from collections import deque
from typing import NamedTuple

from vadmux.link.datagram import MAX_LINE_BYTES, POSITION_LIMIT, Piece
from vadmux.link.field import inverse, weighted_sum

MOST_COVERED = 32
# How long after a datagram the parity that covers it may still be sent.
_RECOVERY_WAIT_S = 0.04
# A trunk that hears nothing for 100 ms gives up all of that time, which is worse than one datagram.
_LONGEST_WAIT_S = 0.09
_KEPT_S = 0.025
# Parity follows at least every second tick, so a lone loss is recovered within a playout buffer's margin.
_LONGEST_PAUSE_S = 0.015
_LONGEST_RUN = MOST_COVERED // 4
# The chance that a window loses more than its parity can recover.
_RISK = 5e-4
_PREFIX = struct.Struct(">QH")
LONGEST_SYMBOL = _PREFIX.size + MAX_LINE_BYTES


class ParityDatagram(NamedTuple):
    """A parity datagram, which covers so many LINE datagrams from `first`. `number` is its own."""

    number: int
    first: int
    covered: int
    symbol: bytes


def with_recovery(wait_s: float) -> float:
    """The wait for a missing datagram, lengthened so that its parity can come too."""
    return max(min(wait_s + _RECOVERY_WAIT_S, _LONGEST_WAIT_S), wait_s)


def weight(number: int, sequence: int) -> int:
    return inverse((128 | number & 127) ^ sequence & 127)


def to_symbol(piece: Piece) -> bytes:
    return _PREFIX.pack(piece.position, len(piece.data)) + piece.data


def from_symbol(symbol: bytes) -> Piece | None:
    """Unpack a recovered symbol. Returns None if it is malformed, which valid parity never causes."""
    if len(symbol) < _PREFIX.size:
        return None
    position, size = _PREFIX.unpack_from(symbol)
    data, padding = symbol[_PREFIX.size :][:size], symbol[_PREFIX.size + size :]
    valid = position < POSITION_LIMIT and len(data) == size and not padding.strip(b"\0")
    return Piece(position, data) if valid else None


@functools.lru_cache(maxsize=1024)
def parity_share(loss: float, window: int) -> float:
    """Parity datagrams for each LINE datagram: the fewest that serve.

    Only heavy loss gets more than a half, since the cause of loss may be a path that is already full.
    """
    most = min(max(0.5, 6 * loss), 1)
    for spare in range(1, math.ceil(most * window)):
        sent = window + spare
        recoverable = (
            math.comb(sent, lost) * loss**lost * (1 - loss) ** (sent - lost) for lost in range(spare + 1)
        )
        if 1 - sum(recoverable) <= _RISK:
            return spare / window
    return most


class ParitySender:
    """The parity encoder of one call. While there is loss, give it every LINE datagram that is sent."""

    def __init__(self) -> None:
        self._window: deque[tuple[int, bytes, float]] = deque(maxlen=MOST_COVERED)
        self._owed = 0.0
        self._number = self._uncovered = 0
        self._sent_at = -math.inf

    def follow(
        self, sequence: int, piece: Piece, now: float, loss: float, more: bool
    ) -> list[ParityDatagram]:
        """The parity to send after this datagram. It is put off a little if `more` are about to be sent."""
        window = self._window
        if window and window[-1][0] != sequence - 1:
            window.clear()
        window.append((sequence, to_symbol(piece), now))
        self._owed += parity_share(loss, len(window))
        self._uncovered += 1
        if more and self._uncovered < _LONGEST_RUN:
            return []
        count = max(int(self._owed), not more and now - self._sent_at >= _LONGEST_PAUSE_S)
        if not count:
            return []
        self._owed, self._uncovered, self._sent_at = max(self._owed - count, -1), 0, now
        parities = [self._sum() for _ in range(count)]
        while window[0][2] < now - _KEPT_S:
            window.popleft()
        return parities

    def _sum(self) -> ParityDatagram:
        self._number += 1
        terms = ((weight(self._number, sequence), symbol) for sequence, symbol, _ in self._window)
        return ParityDatagram(self._number, self._window[0][0], len(self._window), weighted_sum(terms))
