"""Whether the two ends of a trunk have the same plan, and which format they share.

An end that has heard no agreeing end for a second sends announcements in place of its periods. So ends that
disagree learn each other's plan, and neither has anything to play. Time is counted in the periods sent.
"""

import functools

from vadmux.trunk.capabilities import CORRECTS_ERRORS, EXTENDED_MESSAGES, Capabilities
from vadmux.trunk.plan import PERIOD_RATE, TrunkPlan
from vadmux.wire.announcement import Announcement, find_announcement

_LOCK_PERIODS, _AGREEMENT_PERIODS, _LOSS_OF_FRAME_PERIODS = PERIOD_RATE // 2, PERIOD_RATE, 2 * PERIOD_RATE


class Agreement:
    """One end's view of whether the far end is in frame and has the same trunk plan."""

    def __init__(self, plan: TrunkPlan, fec: bool = False) -> None:
        self.messages_lost = self.sync_losses = self.now = 0
        self._plan, self._own = plan, Announcement(plan.talkers, plan.bearers, plan.bit_dropping)
        self.capabilities = Capabilities(plan, EXTENDED_MESSAGES | CORRECTS_ERRORS * fec)
        self._far: Announcement | None = None
        self._agreed_at = self._heard_at = -_AGREEMENT_PERIODS
        # When the arriving bits stopped being readable, and how many periods in a row have had no valid
        # assignment message.
        self._frame_lost_at = 0
        self._periods_unlocked = _LOCK_PERIODS

    @property
    def agreed(self) -> bool:
        return self.now - self._agreed_at < _AGREEMENT_PERIODS

    @property
    def locked(self) -> bool:
        """Whether assignment messages are being found."""
        return self._periods_unlocked < _LOCK_PERIODS

    @property
    def problem(self) -> str | None:
        if self.now - self._heard_at >= _AGREEMENT_PERIODS:
            return None
        if self._far and self._far != self._own:
            return f"the far end has {self._far}, but this end has {self._own}; nothing is played"
        if self.now - self._frame_lost_at >= _LOSS_OF_FRAME_PERIODS:
            return (
                f"the far end sends no trunk that can be read; it needs {self._own}, and a line that is sound"
            )
        return None

    @functools.cached_property
    def announcements(self) -> bytes:
        """One period filled with announcements of this end's plan."""
        return self._own.frames(self._plan.line_frames)

    def assume(self, periods: int) -> None:
        """Send as if the far end had agreed, even if nothing is heard from it for so many periods."""
        self._agreed_at, self.capabilities.far = self.now + periods, self.capabilities.own

    def hear(self, line: bytes, trusted: bytes, moves: int) -> bool:
        """Take received line bytes, and return whether the far end announced its plan in them.

        `trusted` has a 1 for each period with a valid assignment message. `moves` counts the messages that
        were found at an unexpected bit offset.
        """
        self.sync_losses += moves * self.locked
        for found in trusted:
            self.messages_lost += not found and self.locked
            self._periods_unlocked = 0 if found else self._periods_unlocked + 1
            self.sync_losses += self._periods_unlocked == _LOCK_PERIODS
        if 1 in trusted:
            self._note_heard(self._own)
        elif line.count(0) < len(line):
            self._note_heard(announcement := find_announcement(line))
            if announcement:
                # The far end has restarted, or cannot read what it is sent.
                self.capabilities.forget()
                return True
        return False

    def miss(self, periods: int) -> None:
        self.messages_lost += periods * self.locked

    def _note_heard(self, far: Announcement | None) -> None:
        if far or self.now - self._heard_at >= _AGREEMENT_PERIODS:
            self._far, self._frame_lost_at = far, self.now
        self._heard_at = self.now
        if far == self._own:
            self._agreed_at = max(self._agreed_at, self.now)
        elif far:
            self._agreed_at, self._periods_unlocked = self.now - _AGREEMENT_PERIODS, _LOCK_PERIODS + 1
