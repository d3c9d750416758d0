"""Warnings about a transport, whose cause may come again at every tick."""

import logging

log = logging.getLogger(__name__)


class WarnOnce:
    """Logs each message the first time that it is called with it."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning("%s", message)

    def forget(self) -> None:
        """The trouble is over, so it is news if it comes again."""
        self._said.clear()
