"""What the dialogs and the registration share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from vadmux.sip.hosts import Hosts
from vadmux.sip.settings import SipSettings
from vadmux.sip.transactions import Transactions


class Cancellable(Protocol):
    """A scheduled action that can be cancelled."""

    def cancel(self) -> None: ...


class Tell(Protocol):
    """The user agent's way to send a command to the gateway."""

    def __call__(self, name: str, *arguments: object) -> None:
        """Call the gateway's method of that name."""


@dataclass(frozen=True)
class Context:
    """The settings and services that all dialogs and the registration share."""

    settings: SipSettings
    hosts: Hosts
    transactions: Transactions
    tell: Tell
    later: Callable[[float, Callable[[], None]], Cancellable]

    @property
    def peer_domain(self) -> str:
        return self.settings.domain or str(self.settings.peer)


class Timer:
    """A one-shot timer. Starting it again replaces the earlier time."""

    def __init__(self, context: Context, action: Callable[[], None]) -> None:
        self._later, self._action = context.later, action
        self._pending: Cancellable | None = None

    def start(self, seconds: float) -> None:
        self.stop()
        self._pending = self._later(seconds, self._action)

    def stop(self) -> None:
        if self._pending:
            self._pending.cancel()
        self._pending = None
