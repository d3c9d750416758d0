"""The span of packet parity, which is how many packets it covers."""

from collections import deque

from vadmux.packet_trunk.link.parity import LONGEST_SPAN

# Parity spans no more time than this, unless that is under two periods.
_LONGEST_MS = 120
# Parity is sent from this loss on. A span then holds about so many losses, so that most are alone in it.
_LEAST_LOSS, _LOSSES_IN_SPAN = 0.002, 0.15
_LOAD_MEMORY_MS = 5000


def parity_periods(period_ms: int) -> int:
    """The most periods that parity spans."""
    return max(_LONGEST_MS // period_ms, 2)


class ParitySpan:
    """The sender's choice of span. A longer one costs less, but must arrive while the receiver waits."""

    def __init__(self, period_ms: int) -> None:
        self._periods_waited = parity_periods(period_ms) - 1
        self._packets_in_period: deque[int] = deque(maxlen=_LOAD_MEMORY_MS // period_ms)
        self._span = 0

    def note_period(self, packets: int) -> None:
        """So many packets were sent in the last period. Even a wide line has only one while it is quiet."""
        self._packets_in_period.append(max(packets, 1))

    def choose(self, loss: float) -> int:
        """The span for this share of lost packets, or 0 for no parity."""
        if loss < _LEAST_LOSS:
            self._span = 0
            return 0
        ideal = _LOSSES_IN_SPAN / loss
        # The packets just before a change of span cannot be recovered, so the span is slow to change.
        if not self._span or abs(ideal - self._span) >= 1:
            self._span = max(round(ideal), 2)
        in_time = 1 + self._periods_waited * min(self._packets_in_period, default=1)
        self._span = min(self._span, in_time, LONGEST_SPAN)
        return self._span
