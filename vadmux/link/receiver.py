"""The receiving half of the link: authentic datagrams in, in any order; pieces of the line out, in order."""

import math

from vadmux.link.congestion import CongestionWatch
from vadmux.link.counters import DatagramCounters
from vadmux.link.datagram import Piece
from vadmux.link.loss import LossMeter
from vadmux.link.order import LONGEST_WAIT_S, ReorderTimeout, Resequencer
from vadmux.link.parity import ParityDatagram, with_recovery
from vadmux.link.recovery import Recoverer
from vadmux.link.replay import ReplayWindow

# A longer gap is an outage, which more parity would not have recovered.
_LONGEST_LOSS = 4
_PARITY_LASTS_S = 0.5


class LinkReceiver:
    """The receiver that reorders and recovers datagrams. What it learns of the path outlasts a call."""

    def __init__(self, counters: DatagramCounters) -> None:
        self.meter = LossMeter()
        self.congestion: CongestionWatch | None = None
        self._counters, self._timeout = counters, ReorderTimeout()
        self._parity_at = -math.inf
        self.start_call()

    def start_call(self) -> None:
        if self.congestion:
            self.congestion.start_call()
        self._replays, self._order = ReplayWindow(), Resequencer[Piece]()
        self._recoverer: Recoverer | None = None
        # Parity can overtake the datagrams that it covers. So a recovery is counted only once the original
        # has failed to arrive.
        self._recovered_at: dict[int, float] = {}

    def expect_parity(self) -> Recoverer:
        self._recoverer = self._recoverer or Recoverer()
        return self._recoverer

    def wait_s(self, now: float) -> float:
        wait_s = self._timeout.wait_s(now)
        return with_recovery(wait_s) if now - self._parity_at < _PARITY_LASTS_S else wait_s

    def next_due(self, now: float) -> float | None:
        """When `release` will give up a gap."""
        since = self._order.waiting_since
        return None if since is None else since + self.wait_s(now)

    def take(self, sequence: int, piece: Piece, now: float) -> bool:
        """Take a LINE datagram. Returns False for a replay, or if it comes after its gap was given up."""
        if not self._replays.admit(sequence):
            return False
        self._counters.received += 1
        self.meter.arrived += 1
        if self.congestion and piece.data:
            self.congestion.note(piece.position + len(piece.data))
        if sequence <= self._order.highest:
            self._counters.reordered += 1
            self._timeout.note(self._order.lateness_s(sequence, now), now)
        if self._recoverer:
            self._recoverer.know(sequence, piece)
        if self._order.wants(sequence):
            self._order.add(sequence, piece, now)
            return True
        if self._recovered_at.pop(sequence, None) is not None:
            return True
        self.meter.missed -= 1  # it was late, which calls for a longer timeout and not for parity
        return False

    def take_parity(self, parity: ParityDatagram, now: float) -> None:
        self._counters.parity_received += 1
        self._parity_at = now
        self.expect_parity().add(parity)

    def release(self, now: float) -> list[Piece]:
        if self._recoverer and self._order.next:
            self._recover(self._recoverer, now)
        ready, given_up = self._order.release(now, self.wait_s(now))
        for length in given_up:
            self._counters.lost += length
            self.meter.missed += min(length, _LONGEST_LOSS)
        congested = self.congestion and self.congestion.update(now, self.meter.arrived, self.meter.missed)
        self.meter.update(now, bool(congested))
        return ready

    def _recover(self, recoverer: Recoverer, now: float) -> None:
        for sequence, piece in recoverer.recover(self._order.next):
            if self._order.wants(sequence):
                self._order.add(sequence, piece, now)
                self._recovered_at[sequence] = now
        for sequence in [each for each, at in self._recovered_at.items() if at < now - LONGEST_WAIT_S]:
            del self._recovered_at[sequence]
            self._counters.mended += 1
            self.meter.missed += 1
