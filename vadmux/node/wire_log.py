"""Tells the log what a node costs on the wire, and what the circuit does to what it sends."""

import logging
import math
from collections.abc import Mapping

from vadmux.errors import setting
from vadmux.transport.base import Transport, TransportStats

log = logging.getLogger(__name__)

_LOOK_S = 0.25
# The circuit has narrowed under this share of the line's rate. It is back only at the whole rate.
_NARROWED = 0.9
# Loss is worth a warning from the first share, if it lasts, and is over at the second.
_HEAVY_LOSS, _LIGHT_LOSS, _LASTS_S = 0.05, 0.02, 3
_REMINDER_S = 60


class _LastingLoss:
    """Tells loss that keeps on from a burst."""

    def __init__(self) -> None:
        self.lasts = False
        self._since = self._said_at = math.inf

    def is_news(self, loss: float, now: float) -> bool:
        """Whether to warn now, or to say that it is over. `lasts` tells which."""
        if loss < (_LIGHT_LOSS if self.lasts else _HEAVY_LOSS):
            was_said, self.lasts, self._since = self.lasts, False, math.inf
            return was_said
        self._since = min(self._since, now)
        if now - self._since < _LASTS_S or (self.lasts and now - self._said_at < _REMINDER_S):
            return False
        self.lasts, self._said_at = True, now
        return True


class WireLog:
    """The log's account of one node's circuit."""

    def __init__(self, role: str, transport: Transport) -> None:
        self._role, self._transport = role, transport
        self._cost, self._look_at = "", -math.inf
        self._narrowed_to: float | None = None
        self._stalled = False
        self._outward, self._inward = _LastingLoss(), _LastingLoss()
        self._vbd_failed_at: dict[int, float] = {}

    def look(self, line_up: bool, now: float) -> None:
        """Call it at every tick."""
        if now < self._look_at:
            return
        self._look_at = now + _LOOK_S
        if (cost := self._transport.cost) != self._cost:
            self._cost = cost
            log.info("%s sends %s", self._role, cost)
        if line_up:
            stats = self._transport.stats(now)
            self._note_rate(stats.wire.allowed_kbps, stats.wire.most_kbps)
            self._note_loss(stats, now)
            self._note_stall(bool((link := self._transport.packet_link) and link.stalled))

    def note_vbd_failures(self, failures: Mapping[int, str], now: float) -> None:
        """A modem call is many bursts of signal, and one warning serves them all."""
        for channel, why in failures.items():
            if now - self._vbd_failed_at.get(channel, -math.inf) > _REMINDER_S:
                self._vbd_failed_at[channel] = now
                log.warning("%s: a fax or modem on channel %d will fail: %s", self._role, channel, why)

    def _note_stall(self, stalled: bool) -> None:
        if stalled and not self._stalled:
            log.warning(
                "%s: what is sent is not getting through, so speech is dropped and data waits%s",
                self._role,
                self._transport.size_advice,
            )
        elif self._stalled and not stalled:
            log.info("%s: what is sent is getting through again", self._role)
        self._stalled = stalled

    def _note_rate(self, allowed_kbps: float, most_kbps: float) -> None:
        if allowed_kbps < (_NARROWED * most_kbps if self._narrowed_to is None else self._narrowed_to / 2):
            self._narrowed_to = allowed_kbps
            log.warning(
                "%s: the circuit has narrowed, so it sends %.1f of its %g kbps%s",
                self._role,
                allowed_kbps,
                most_kbps,
                self._transport.size_advice,
            )
        elif self._narrowed_to is not None and allowed_kbps >= most_kbps:
            self._narrowed_to = None
            log.info("%s: the circuit is back, and it may send %g kbps again", self._role, most_kbps)

    def _note_loss(self, stats: TransportStats, now: float) -> None:
        wire, has_fixed_rate = stats.wire, self._transport.packet_link is None
        if self._outward.is_news(wire.far_loss, now):
            if has_fixed_rate:
                advice = f"the circuit must carry {wire.recent_kbps:.0f} kbps, or use {setting('line_kbps')}"
            else:
                advice = f"the circuit is faulty, or narrower than {wire.allowed_kbps:.1f} kbps"
            if self._outward.lasts:
                message = "%s: the far end keeps losing what is sent, %.0f%% of it: %s"
                log.warning(message, self._role, 100 * wire.far_loss, advice + self._transport.size_advice)
            else:
                log.info("%s: the far end is no longer losing what is sent", self._role)
        # An older far end is never told of its loss, so this end speaks for it. Nor is any far end, if
        # the reports are in packets that are too long for the path.
        size_advice = self._transport.size_advice
        if (has_fixed_rate or size_advice) and self._inward.is_news(stats.datagrams.loss, now):
            if self._inward.lasts:
                message = "%s keeps losing what the far end sends, %.0f%% of it: is the circuit too narrow?%s"
                log.warning(
                    message, self._role, 100 * stats.datagrams.loss, size_advice.replace("; if", " If", 1)
                )
            else:
                log.info("%s is no longer losing what the far end sends", self._role)
