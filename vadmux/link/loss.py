"""Measures the share of datagrams that the path loses."""

from collections import deque

_NOTE_S = 0.25
# A rise shows within the short span. Parity stays on until the long one has been clean.
_SHORT_NOTES, _LONG_NOTES = 8, 80
_FEWEST = 100


class LossMeter:
    """The meter of datagram loss on the incoming path.

    `loss` is over the last 20 s. `design_loss` is what parity should allow for, and it rises sooner.
    It leaves out the loss of congestion, which parity would only add to.
    """

    def __init__(self) -> None:
        self.loss = self.design_loss = 0.0
        self.arrived = self.missed = 0
        self._notes = deque([(0, 0)], maxlen=_LONG_NOTES + 1)
        self._note_at = 0.0
        self._notes_since_congestion = _LONG_NOTES

    def update(self, now: float, congested: bool = False) -> None:
        if now >= self._note_at:
            self._note_at = now + _NOTE_S
            self._notes.append((self.arrived, self.missed))
            self.loss = self._over(_LONG_NOTES)
            self._notes_since_congestion = 0 if congested else self._notes_since_congestion + 1
            spans = (min(notes, self._notes_since_congestion) for notes in (_SHORT_NOTES, _LONG_NOTES))
            self.design_loss = max(map(self._over, spans))

    def _over(self, notes: int) -> float:
        arrived, missed = self._notes[-min(notes + 1, len(self._notes))]
        missed = max(self.missed - missed, 0)
        return missed / max(self.arrived - arrived + missed, _FEWEST)
