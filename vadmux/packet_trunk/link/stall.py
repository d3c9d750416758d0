"""Notices that a stream has stalled, from the age of the newest packet that the far end has reported.

A stream loses nothing when it stalls. Its bytes wait in an adapter, a modem or a TCP connection, where the
sender cannot see them, and each one delays all that follows. So the sender holds back speech and data until
the reports are fresh again.
"""

import math

from vadmux.packet_trunk.link.packet import SEQUENCE_MODULUS

# Beyond the usual age of a reported packet: this much is a stall, and this little is the end of one. Reports
# are 0.2 s apart, so a few in a row may be lost.
_STALLED_S, _CLEARED_S = 1.0, 0.4
# Reports that keep coming, and are as late as ever, show a longer route and not a queue.
_NEW_ROUTE_S, _LEVEL_S = 2.0, 0.5


class StallWatch:
    """The judge of whether one association's packets are getting through. Times are the sender's."""

    def __init__(self) -> None:
        self.stalled = False
        # When each packet was sent, by the low bits of its sequence number, which is what a report has.
        self._sent_s: dict[int, float] = {}
        self._reported_s = self._usual_age_s = math.inf
        # When the reports of this stall settled at an age, and that age.
        self._level: tuple[float, float] | None = None

    def note_sent(self, sequence: int, now: float) -> None:
        self._sent_s[sequence % SEQUENCE_MODULUS] = now

    def take_report(self, sequence: int, now: float) -> None:
        """The far end has reported this packet."""
        if (sent_s := self._sent_s.get(sequence)) is None:
            return
        self._reported_s, age_s = sent_s, now - sent_s
        if self.stalled:
            if not self._level or abs(age_s - self._level[1]) > _LEVEL_S:
                self._level = now, age_s
            elif now - self._level[0] > _NEW_ROUTE_S:
                self._usual_age_s = age_s
        self._usual_age_s = min(self._usual_age_s, age_s)
        if age_s < self._usual_age_s + _CLEARED_S:
            self.stalled, self._level = False, None

    def check(self, now: float) -> None:
        self.stalled |= now - self._reported_s > self._usual_age_s + _STALLED_S
