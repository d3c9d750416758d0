"""A relay whose two directions are circuits, each with a rate and a queue."""

import logging
import math
import time
from collections import deque
from dataclasses import replace

from vadmux.config.trunk import HIGHEST_KBPS, LOWEST_CIRCUIT_KBPS
from vadmux.errors import require_range, setting
from vadmux.line import LineSettings
from vadmux.link.counters import DatagramStats
from vadmux.link.session import QUIET_S, DatagramRefusal
from vadmux.node.relays.base import WAYS, QueueStats, Relay, RelaySettings, RelayStats
from vadmux.packet_trunk.circuit import Circuit
from vadmux.packet_trunk.link.medium import Medium
from vadmux.transport.address import Address

log = logging.getLogger(__name__)

# The side at which each direction enters, and the side at which it leaves.
ENTRY, EXIT = {"forward": "listen", "return": "forward"}, {"forward": "forward", "return": "listen"}
# A node that has no far end yet sends a HELLO only twice a second.
_QUIET_S = 2 * QUIET_S


class CircuitRelay(Relay):
    """Two circuits on the real clock. Outages and changes of rate are timed from the first byte."""

    def __init__(self, address: Address, settings: RelaySettings, medium: Medium, line_kbps: float) -> None:
        super().__init__(address)
        self._line_kbps, clock = line_kbps, 1 + settings.clock_ppm / 1e6
        # Each direction's true rate, as a multiple of `line_kbps`.
        self._ratios = {"forward": clock, "return": clock * (settings.return_kbps or line_kbps) / line_kbps}
        self._circuits = {
            way: Circuit(medium, line_kbps * self._ratios[way], settings.line, index)
            for index, way in enumerate(WAYS)
        }
        self._changes = deque(sorted(settings.rate_changes))
        self._began: float | None = None
        self._heard_at = dict.fromkeys(ENTRY.values(), -math.inf)
        self._datagrams = {side: DatagramStats() for side in ENTRY.values()}
        self._excess_bytes, self._refused = dict.fromkeys(WAYS, 0), dict.fromkeys(DatagramRefusal, 0)

    @property
    def line_settings(self) -> LineSettings:
        return self._circuits["forward"].settings

    @line_settings.setter
    def line_settings(self, settings: LineSettings) -> None:
        for circuit in self._circuits.values():
            circuit.settings = settings

    @property
    def line_kbps(self) -> float:
        return self._line_kbps

    def set_line_kbps(self, line_kbps: float) -> None:
        require_range(setting("line_kbps"), line_kbps, LOWEST_CIRCUIT_KBPS, HIGHEST_KBPS)
        if line_kbps != self._line_kbps:
            log.info("link: the circuit now carries %g kbps", line_kbps)
        self._line_kbps = line_kbps
        for way, circuit in self._circuits.items():
            circuit.kbps = line_kbps * self._ratios[way]

    def stats(self) -> RelayStats:
        ways, now = self._circuits.items(), self._circuit_time()
        return RelayStats(
            self.line_settings,
            {
                way: replace(each.line.counters, bytes_carried=each.counters.bytes_carried)
                for way, each in ways
            },
            dict(self._excess_bytes),
            {side: self._hears(side) for side in self._heard_at},
            {why.value: count for why, count in self._refused.items()},
            self.waiting_for,
            self._status.came_up,
            {way: each.counters.lost for way, each in ways},
            {side: replace(each) for side, each in self._datagrams.items()},
            self._line_kbps,
            {
                way: QueueStats(each.queue_s(now), each.counters.longest_queue_s, each.counters.overflowed)
                for way, each in ways
            },
        )

    def _hears(self, side: str) -> bool:
        return time.perf_counter() - self._heard_at[side] < _QUIET_S

    def _circuit_time(self) -> float:
        return 0 if self._began is None else time.perf_counter() - self._began

    def _enter(self, way: str, data: bytes, at: float) -> None:
        circuit, side = self._circuits[way], ENTRY[way]
        self._heard_at[side] = time.perf_counter()
        if self._began is None:
            self._began = self._heard_at[side]
        overflowed = circuit.counters.overflowed
        circuit.enter(data, at)
        self._datagrams[side].received += 1
        self._excess_bytes[way] += len(data) * (circuit.counters.overflowed - overflowed)

    def _leave(self, way: str, now: float) -> list[bytes]:
        while self._changes and self._began is not None and self._changes[0][0] <= now:
            self.set_line_kbps(self._changes.popleft()[1])
        due, counters = self._circuits[way].leave(now), self._datagrams[EXIT[way]]
        counters.sent += len(due)
        counters.bytes_sent += sum(map(len, due))
        return due
