"""What every simulated line between two nodes has: its settings, its counters and its controls."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from vadmux.errors import VadmuxError, setting
from vadmux.line import LineCounters, LineSettings
from vadmux.link.counters import DatagramStats
from vadmux.node.health import Health
from vadmux.node.status import LineStatus
from vadmux.transport.address import Address

WAYS = "forward", "return"
POLL_S = 0.05

# The faults of a line that can be changed while it runs.
CHANGEABLE_FAULTS = (
    "ber",
    "burst_rate",
    "burst_ms",
    "slip_rate",
    "delay_ms",
    "jitter_ms",
    "loss",
    "reorder_ms",
)


@dataclass(frozen=True)
class RelaySettings:
    """Where a relay listens and forwards, and the line that it simulates.

    With `line_kbps` it is a circuit for format 3's datagrams. With `baud` it is a serial line, and the hosts
    of its two addresses are the paths at which it puts its pseudo-terminals. Each of `rate_changes` is a time
    and a rate in kbps, and the way back changes in proportion.
    """

    listen: Address
    forward: Address
    line: LineSettings
    key: bytes | None = None
    allow_no_key: bool = False
    bearers: int = 1
    encrypt: bool = False
    line_kbps: float | None = None
    return_kbps: float | None = None
    rate_changes: Sequence[tuple[float, float]] = ()
    baud: int | None = None
    clock_ppm: float = 0
    mtu: int | None = None


@dataclass(frozen=True)
class QueueStats:
    """The queue before one direction of a circuit: its length now and at most, and what overflowed."""

    queue_s: float
    longest_queue_s: float
    datagrams_overflowed: int


@dataclass(frozen=True)
class RelayStats:
    """A snapshot of a relay's counters.

    `counters`, `excess_bytes`, `dropped` and `queues` are by direction; `connected` and `datagrams` by side.
    Bearers have no `line_kbps` and no `queues`.
    """

    line: LineSettings
    counters: dict[str, LineCounters]
    excess_bytes: dict[str, int]
    connected: dict[str, bool]
    datagrams_refused: dict[str, int]
    waiting_for: str | None
    came_up: bool
    dropped: dict[str, int]
    datagrams: dict[str, DatagramStats]
    line_kbps: float | None = None
    queues: dict[str, QueueStats] = field(default_factory=dict)


class Relay(ABC):
    """The simulated line of `vadmux link`. It runs from when it is made. `address` is where tx finds it."""

    def __init__(self, address: Address) -> None:
        self.address, self._status = address, LineStatus("link")
        self.health = Health("link")
        self.running = asyncio.create_task(self._run())

    @property
    @abstractmethod
    def waiting_for(self) -> str | None:
        """The nodes that it does not hear, in words that follow "waiting for"."""

    @property
    @abstractmethod
    def line_settings(self) -> LineSettings:
        """Its faults. They may be replaced while it runs."""

    @line_settings.setter
    @abstractmethod
    def line_settings(self, settings: LineSettings) -> None: ...

    @property
    def line_kbps(self) -> float | None:
        """A circuit's present rate. Bearers have none."""
        return None

    def set_line_kbps(self, line_kbps: float) -> None:
        """Narrow or widen a circuit, in both directions."""
        raise VadmuxError(
            f"only a link with {setting('line_kbps')} or {setting('baud')} has a rate to change"
        )

    @abstractmethod
    def stats(self) -> RelayStats:
        """A snapshot of its counters."""

    async def wait_stopped(self) -> None:
        await asyncio.shield(self.running)

    @abstractmethod
    async def _run(self) -> None:
        """Carry the line until cancelled."""


class Alarms:
    """One timer for each direction, set for when its next bytes are due."""

    def __init__(self) -> None:
        self._timers: dict[str, asyncio.TimerHandle] = {}

    def set(self, way: str, wait_s: float | None, carry: Callable[[str], None]) -> None:
        if timer := self._timers.pop(way, None):
            timer.cancel()
        if wait_s is not None:
            self._timers[way] = asyncio.get_running_loop().call_later(max(wait_s, 0.001), carry, way)

    def cancel(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
