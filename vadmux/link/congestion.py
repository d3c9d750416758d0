"""Tells the loss of a full queue from that of a faulty path, by the delay that comes with it.

The datagrams have no timestamps, but the line has a fixed rate, so a position in it is a time at the sender.
A queue raises the delay gradually. A new route, or a sender that stalled, raises it in one step.
"""

import math
from collections import deque

_NOTE_S = 0.25
# The delay has risen if it is this far above its lowest, and has stepped if it jumps by the second.
_RISEN_S, _STEP_S = 0.015, 0.03
# The lowest delay is let rise this fast, since the two ends' clocks differ.
_DRIFT = 3e-4
# A queue is taken to overflow once the loss is this far above twice that of the calm path.
_EXCESS_LOSS = 0.02
# Loss is measured over the first, and a delay that is steady for the second with no more loss is the path's.
_LOSS_NOTES, _STEADY_NOTES = 4, 20
_CALM_NOTES = 40
# The gaps that a queue left are counted a little after it has emptied.
_AFTERMATH_NOTES = 2


class CongestionWatch:
    """Says whether the incoming path is congested: from loss with a risen delay, until the delay is down."""

    def __init__(self, byte_rate: float) -> None:
        self._byte_rate, self._calm_loss = byte_rate, 0.0
        self._counts: deque[tuple[int, int]] = deque(maxlen=_LOSS_NOTES + 1)
        self._notes_congested = self._furthest = 0
        self._read_at = self._note_at = -math.inf
        self.start_call()

    def start_call(self) -> None:
        """The peer may have restarted, and its positions with it."""
        self._lowest_s = self._delay_before_s = math.inf
        # The least delay in this note lies between these, since the socket is read only now and then.
        self._at_least_s = self._at_most_s = math.inf
        self._delays_s: deque[float] = deque(maxlen=_STEADY_NOTES)
        self._step_s = 0.0

    def note(self, position: int) -> None:
        """The line has arrived up to this position."""
        self._furthest = max(self._furthest, position)

    def update(self, now: float, arrived: int, missed: int) -> bool:
        """Call it after each reading of the socket, with the counts of datagrams so far."""
        if self._furthest:
            sent_s, self._furthest = self._furthest / self._byte_rate, 0
            at_least_s, at_most_s = self._read_at - sent_s, now - sent_s
            if at_least_s - self._delay_before_s > _STEP_S:
                self._step_s += at_most_s - self._delay_before_s
                self._at_least_s = self._at_most_s = math.inf
                self._note_at = now + _NOTE_S
            self._at_least_s = min(self._at_least_s, at_least_s)
            self._at_most_s, self._delay_before_s = min(self._at_most_s, at_most_s), at_most_s
        self._read_at = now
        if now >= self._note_at and self._at_most_s < math.inf:
            self._counts.append((arrived, missed))
            self._judge()
            self._note_at, self._at_least_s, self._at_most_s = now + _NOTE_S, math.inf, math.inf
        return self._notes_congested > 0

    def _judge(self) -> None:
        delays_s = self._delays_s
        if self._step_s and delays_s:  # only what lasts of a step counts
            self._lowest_s += min(max(self._at_most_s - delays_s[-1], 0), self._step_s)
        self._step_s = 0
        delays_s.append(self._at_most_s)
        arrived, missed = (now - then for now, then in zip(self._counts[-1], self._counts[0], strict=True))
        loss = missed / max(arrived + missed, 1)
        if self._at_least_s - self._lowest_s <= _RISEN_S:
            self._lowest_s = min(self._lowest_s + _DRIFT * _NOTE_S, self._at_most_s)
            if self._notes_congested:
                self._notes_congested -= 1
            else:
                self._calm_loss += (loss - self._calm_loss) / _CALM_NOTES
        elif loss > 2 * self._calm_loss + _EXCESS_LOSS:
            self._notes_congested = 1 + _AFTERMATH_NOTES
        elif len(delays_s) == _STEADY_NOTES and max(delays_s) - min(delays_s) < _RISEN_S:
            self._lowest_s = min(delays_s)
