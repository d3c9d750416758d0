"""Choosing the FEC level that an end sends, and the one it asks for. Time is in periods of 10 ms sent.

    the far end        this end sends
    is unknown         the plain frame, and a few *probes*: blocks at the top level that report UNHEARD
    reports UNHEARD    the top level, until it hears us
    reports s          level s
    lags our report    no less than we ask for: the report may be failing on a line that is as bad both ways
    is silent for 2 s  as if it were unknown, since it may have restarted with no error correction

Level 0 is the plain frame. That has no room for a report, so a call sends a block now and then. A block costs
a few code bits, which voice-band data cannot spare. So during VBD an end reports QUIET and stops sending
them.
"""

from bisect import bisect_left
from collections import deque

from vadmux.wire.fec.level import HIGHEST_RATES, STRONGEST, FarEnd, FecStats
from vadmux.wire.fec.meter import ErrorMeter

# A report is the FEC level that its sender asks for, or one of these. QUIET asks for level 0, and says that
# no more blocks need follow. UNHEARD says that no block has been heard from the far end.
QUIET, UNHEARD = 6, 7
_REPORT_TIMEOUT, _PROBE_TIMEOUT = 200, 300
# The periods between blocks at level 0. They are rarer in speech, since a burst of errors destroys more
# speech in a block than in plain frames.
_GAP_IN_PAUSE, _GAP_IN_SPEECH = 32, 60
# The periods between one probe and the next, and how long a probe may wait for a pause.
_PROBE_GAPS, _PAUSE_WAIT = (0, 10, 30, 80), 40
# Plain frames reveal the error rate slowly, so a new far end is asked for blocks until this many bits have
# been heard.
_FIRST_BITS = 8000
# Hysteresis: a lower level is asked for only when the error rate is this factor below that level's limit.
_MARGIN = 1.12


class Adaptation:
    """One end's FEC negotiation. It measures the incoming line, and chooses the FEC level to send."""

    def __init__(self, top_level: int = STRONGEST) -> None:
        self.meter = ErrorMeter()
        self.far_end: FarEnd = "unknown"
        self.level = self.far_level = 0
        # The periods sent so far, and how many periods' worth of them was parity.
        self.periods, self.parity_periods = 0, 0.0
        self._top_level = top_level
        self._wanted = self._far_report = self._reported = self._bits_at_meeting = 0
        self._now = self._heard_at = self._block_at = self._asked_at = 0
        self._probe_gaps: list[int] = []
        self._asking = self._ask_again = self._has_vbd = False
        self._parity_shares = deque([0.0], maxlen=100)

    @property
    def report(self) -> int:
        """What a block tells the far end."""
        if self.far_end != "corrects":
            return UNHEARD
        return self._wanted or QUIET * self._has_vbd

    @property
    def hears_clean_line(self) -> bool:
        return self.far_end == "corrects" and not self._wanted

    @property
    def probing(self) -> bool:
        return bool(self._probe_gaps)

    def ask(self, after: int = 0) -> None:
        """Start probing, `after` periods from now. The line has come up, perhaps to another far end."""
        self._probe_gaps, self._asking, self._asked_at = list(_PROBE_GAPS), True, self._now + after
        self._ask_again = False

    def lose_line(self) -> None:
        """Stop probing. The line is down, so a missing answer does not mean that the far end lacks FEC."""
        self._probe_gaps, self._asking = [], False
        if self.far_end == "corrects":
            self.forget()

    def forget(self) -> None:
        self.far_end, self.far_level = "unknown", 0

    def hear(self, report: int) -> None:
        if self.far_end != "corrects" or report == UNHEARD:
            self._bits_at_meeting = self.meter.bits
        self.far_end, self._far_report, self._heard_at = "corrects", report, self._now
        self._probe_gaps, self._asking = [], False

    def hear_refusal(self) -> None:
        self.far_end, self._probe_gaps, self._asking = "cannot", [], False

    def next_level(self, in_pause: bool = True, has_vbd: bool = False) -> int | None:
        """Advance one period. Return the FEC level of its block, or None to send plain frames.

        A probe waits for a pause in speech, but not for long.
        """
        self._now, self._has_vbd = self._now + 1, has_vbd
        self._heard_at = self._now if self._far_report == QUIET else self._heard_at
        self._weigh_errors()
        if self.far_end == "corrects" and self._now - self._heard_at > _REPORT_TIMEOUT:
            self.forget()
            self.ask()
        if self.far_end != "corrects":
            self.level = 0
            return self._probe(in_pause)
        lagging = self.far_level < self._wanted
        before = self.level
        asked = 0 if self._far_report == QUIET else self._far_report
        self.level = min(max(asked, self._wanted * lagging), self._top_level)
        due = self._now - self._block_at >= (_GAP_IN_PAUSE if in_pause else _GAP_IN_SPEECH)
        news = before or (due and not has_vbd) or self._reported != self.report
        if not (self.level or news):
            return None
        self._block_at, self._reported = self._now, self.report
        return self.level

    def count_parity(self, share: float) -> None:
        """Record the share of one sent period that was parity."""
        self._parity_shares.append(share)
        self.periods, self.parity_periods = self.periods + 1, self.parity_periods + share

    def stats(self) -> FecStats:
        return FecStats(
            far_end=self.far_end,
            error_rate=self.meter.rate,
            strength_sent=self.level,
            strength_received=self.far_level if self.far_end == "corrects" else 0,
            parity_share=sum(self._parity_shares) / len(self._parity_shares),
            bits_corrected=self.meter.bits_corrected,
            words_failed=self.meter.words_failed,
        )

    def _weigh_errors(self) -> None:
        meter = self.meter
        if (rate := meter.rate) is not None:
            rate = 0 if meter.is_clean else max(rate, meter.least_rate_now)
            least, most = (bisect_left(HIGHEST_RATES, each) for each in (rate, rate * _MARGIN))
            least = max(least, meter.bits - self._bits_at_meeting < _FIRST_BITS)
            self._wanted = min(max(min(self._wanted, most), least), self._top_level)
        meter.tick()

    def _probe(self, in_pause: bool) -> int | None:
        waited = self._now - self._asked_at
        # On a line this bad, the answers may have been lost.
        self._ask_again |= self._wanted == STRONGEST
        if self._probe_gaps:
            if waited > self._probe_gaps[0] + (0 if in_pause else _PAUSE_WAIT):
                self._probe_gaps, self._asked_at = self._probe_gaps[1:], self._now
                return self._top_level
        elif self._asking and waited > _PROBE_TIMEOUT:
            self.far_end, self._asking = "cannot", False
        elif self._ask_again and not self._asking:
            self.ask()
        return None
