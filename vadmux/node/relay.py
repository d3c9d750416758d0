"""The simulated line between two nodes: a rate limit, faults and delay in each direction."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, replace

from vadmux.errors import setting
from vadmux.line import BYTE_RATE, Line, LineCounters, LineSettings
from vadmux.link.session import Arrival, Refusal
from vadmux.node.address import Address
from vadmux.node.clock import TICK_S
from vadmux.node.link_socket import LinkSocket
from vadmux.node.status import LineStatus
from vadmux.units import CATCH_UP_TICKS

log = logging.getLogger(__name__)

# A node that was held up sends its missed ticks at once. They fit, because the line was idle meanwhile.
BURST_BYTES = round((CATCH_UP_TICKS + 5) * TICK_S * BYTE_RATE)
_POLL_S = 0.05


class RelayDirection:
    """One way through the line. Bytes beyond 56,000 bits a second for each bearer are lost, not queued."""

    def __init__(self, settings: LineSettings, index: int, bearers: int = 1) -> None:
        self.line = Line(settings, index, bearers)
        self.excess_bytes = 0
        self._allowance = self._burst_bytes = float(BURST_BYTES * bearers)
        self._allowed_at = -math.inf
        self._missing = self._position = 0
        self._in_flight: deque[tuple[float, Arrival]] = deque()

    @property
    def next_due(self) -> float | None:
        return self._in_flight[0][0] if self._in_flight else None

    def enter(self, arrival: Arrival, now: float) -> None:
        self._allowance = min(
            self._burst_bytes, self._allowance + (now - self._allowed_at) * self.line.byte_rate
        )
        self._allowed_at = now
        self._missing += arrival.missing
        if len(arrival.data) > self._allowance:
            self.excess_bytes += len(arrival.data)
            self._missing += len(arrival.data)
            return
        self._allowance -= len(arrival.data)
        for position, data in self.line.carry(arrival.data):
            leaving = Arrival(self._missing + position - self._position, data)
            self._in_flight.append((now + self.line.delay_ms / 1000, leaving))
            self._missing, self._position = 0, position + len(data)

    def leave(self, now: float) -> list[Arrival]:
        """What is due, in order: on a line, nothing overtakes."""
        due = []
        while self._in_flight and self._in_flight[0][0] <= now:
            due.append(self._in_flight.popleft()[1])
        return due


@dataclass(frozen=True)
class RelaySettings:
    listen: Address
    forward: Address
    line: LineSettings
    key: bytes | None = None
    allow_no_key: bool = False
    bearers: int = 1


@dataclass(frozen=True)
class RelayStats:
    """`counters` and `excess_bytes` are by direction, and `connected` by side."""

    line: LineSettings
    counters: dict[str, LineCounters]
    excess_bytes: dict[str, int]
    connected: dict[str, bool]
    datagrams_refused: dict[str, int]
    waiting_for: str | None
    came_up: bool


class Relay:
    """Answers one node and dials the other. It changes bits, so it holds the key too."""

    def __init__(self, settings: RelaySettings, cleanup: ExitStack) -> None:
        self.near = LinkSocket(settings.listen, False, settings.key, settings.allow_no_key)
        cleanup.callback(self.near.socket.close)
        self.far = LinkSocket(settings.forward, True, settings.key, settings.allow_no_key)
        cleanup.callback(self.far.socket.close)
        self.directions = {
            "forward": RelayDirection(settings.line, 0, settings.bearers),
            "return": RelayDirection(settings.line, 1, settings.bearers),
        }
        self.address = self.near.socket.address
        self._bearers, self._warned = settings.bearers, False
        self._status = LineStatus("link")
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self.running = asyncio.create_task(self._run())

    @property
    def waiting_for(self) -> str | None:
        return ", and for ".join(filter(None, (self.near.waiting_for, self.far.waiting_for))) or None

    @property
    def line_settings(self) -> LineSettings:
        return self.directions["forward"].line.settings

    @line_settings.setter
    def line_settings(self, settings: LineSettings) -> None:
        for direction in self.directions.values():
            direction.line.settings = settings

    def stats(self) -> RelayStats:
        ways, sides = self.directions.items(), {"listen": self.near, "forward": self.far}
        return RelayStats(
            self.line_settings,
            {way: replace(each.line.counters) for way, each in ways},
            {way: each.excess_bytes for way, each in ways},
            {side: each.connected for side, each in sides.items()},
            {why.value: sum(each.session.refused[why] for each in sides.values()) for why in Refusal},
            self.waiting_for,
            self._status.came_up,
        )

    async def wait_stopped(self) -> None:
        await asyncio.shield(self.running)

    async def _run(self) -> None:
        self.near.socket.watch(lambda: self._carry("forward", self.near, self.far))
        self.far.socket.watch(lambda: self._carry("return", self.far, self.near))
        dialling = asyncio.create_task(self.far.run())
        try:
            while True:
                self.near.poll(time.perf_counter())
                self.far.poll(time.perf_counter())
                self._status.note(self.waiting_for, None, time.perf_counter())
                self._warn_of_excess()
                await asyncio.sleep(_POLL_S)
        finally:
            dialling.cancel()
            for timer in self._timers.values():
                timer.cancel()

    def _warn_of_excess(self) -> None:
        if not self._warned and any(
            each.excess_bytes > each.line.byte_rate for each in self.directions.values()
        ):
            self._warned = True
            log.warning(
                "a node sends more than %s can carry; the rest is lost", setting("bearers", self._bearers)
            )

    def _carry(self, name: str, source: LinkSocket, destination: LinkSocket) -> None:
        now = time.perf_counter()
        for arrival in source.receive(now):
            self.directions[name].enter(arrival, now)
        if name not in self._timers:
            self._deliver(name, destination)

    def _deliver(self, name: str, destination: LinkSocket) -> None:
        now, direction = time.perf_counter(), self.directions[name]
        self._timers.pop(name, None)
        for missing, data in direction.leave(now):
            destination.send(data, now, missing)
        if direction.next_due is not None:
            wait_s = max(direction.next_due - now, 0.001)
            self._timers[name] = asyncio.get_running_loop().call_later(
                wait_s, self._deliver, name, destination
            )


@asynccontextmanager
async def open_relay(settings: RelaySettings) -> AsyncIterator[Relay]:
    with ExitStack() as cleanup:
        relay = Relay(settings, cleanup)
        try:
            yield relay
        finally:
            relay.running.cancel()
            await asyncio.wait([relay.running])
