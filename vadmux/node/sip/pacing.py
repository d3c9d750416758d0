"""How many SIP messages to take in one turn of the event loop, which the audio clock shares.

A tick that falls due runs at the loop's next turn. A message may take a millisecond, and a tick is late
after ten, so a burst is taken a few messages at a time.
"""

from collections.abc import Callable

_MOST_AT_ONCE, _CATCH_UP_PER_S = 3, 500


class ReadPacing:
    """The share of one socket. On a busy host turns come late, and each takes more, so that SIP keeps up."""

    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self._left_unread_s: float | None = None

    def begin_turn(self) -> int:
        """How many messages may be taken now."""
        waited_s = 0 if self._left_unread_s is None else min(self._now_s() - self._left_unread_s, 1)
        self._left_unread_s = None
        return _MOST_AT_ONCE + int(waited_s * _CATCH_UP_PER_S)

    def note_left_unread(self) -> None:
        self._left_unread_s = self._now_s()
