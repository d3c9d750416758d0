"""Tells the log whether the line is up, and if not, what it is waiting for."""

import logging
import math

log = logging.getLogger(__name__)

# A line that is coming up passes through several waits, which are too short to be worth logging.
_FIRST_REPORT_S, _REMINDER_S = 1, 60


class LineStatus:
    """The log's account of a line: up or down, and what it has been waiting for."""

    def __init__(self, role: str) -> None:
        self.came_up = False
        self._role = role
        self._up = False
        self._waiting_for: str | None = None
        self._problem: str | None = None
        self._fallback: str | None = None
        self._say_at = math.inf

    def note_fallback(self, fallback: str | None) -> None:
        if fallback and fallback != self._fallback:
            log.warning("%s", fallback)
        self._fallback = fallback

    def note(self, waiting_for: str | None, problem: str | None, now: float) -> None:
        """The line is up when it waits for nothing."""
        if self._up != (waiting_for is None):
            self._up, self.came_up = not self._up, True
            log.info("%s: the line is %s", self._role, "up" if self._up else "down")
        if problem and problem != self._problem:
            log.error("%s", problem)
        if waiting_for != self._waiting_for:
            self._say_at = now + _FIRST_REPORT_S
        self._waiting_for, self._problem = waiting_for, problem
        if waiting_for and now >= self._say_at:
            self._say_at = now + _REMINDER_S
            log.warning("%s is waiting for %s", self._role, waiting_for)
