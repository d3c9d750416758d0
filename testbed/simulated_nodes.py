"""Two real nodes on a simulated clock, with phones, a line between them, and faults to inject."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from testbed.phone import Packet, Phone, batch, over_network
from testbed.processes import HOST, free_ports
from vadmux.line import Line, LineSettings
from vadmux.link.counters import DatagramStats
from vadmux.link.session import Arrival
from vadmux.node.calls import CallHandling
from vadmux.node.clock import TICK_S, Pacer, TickSchedule
from vadmux.node.node import Node
from vadmux.node.settings import NodeSettings
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.terminal import open_link
from vadmux.terminal import Sent
from vadmux.transport.address import Address
from vadmux.transport.base import Transport, TransportStats
from vadmux.transport.wire import WireMeter
from vadmux.units import TICK_FRAMES, Samples


@dataclass(frozen=True)
class Trouble:
    """What goes wrong. The line's faults are both ways; the phones and the stalls are those of tx.

    In each second, tx gets no CPU for `stall_s`.
    """

    ber: float = 0
    delay_s: float = 0
    phone_loss: float = 0
    phone_jitter_ms: float = 0
    stall_s: float = 0


class _MemoryTransport(Transport):
    """A line in memory. `arriving` has each arrival with its time."""

    address, waiting_for, cost = Address(HOST, 0), None, "nothing"

    def __init__(self, settings: NodeSettings, dialler: bool, trouble: Trouble) -> None:
        if isinstance(settings.plan, PacketPlan):
            self.packet_link = open_link(settings.plan, dialler, fec=settings.voice.fec)
        self.far = self
        self.arriving: deque[tuple[float, Arrival]] = deque()
        self._line = Line(LineSettings(ber=trouble.ber), dialler, settings.bearers or 1)
        self._delay_s = trouble.delay_s

    async def run(self) -> None:
        """It has nothing to wait for."""

    def send(self, sent: Sent, now: float) -> None:
        for data in [data for data, _ in sent.datagrams] if self.packet_link else [sent.line]:
            damaged = b"".join(run.data for run in self._line.carry(data))
            self.far.arriving.append((now + self._delay_s, Arrival(0, damaged)))

    def receive(self, now: float) -> list[Arrival]:
        return [self.arriving.popleft()[1] for at, _ in list(self.arriving) if at <= now]

    def stats(self, now: float) -> TransportStats:
        link = self.packet_link
        wire = WireMeter("udp").stats(now, 0, 0, link.rate.recent_loss if link else 0)
        return TransportStats(link.stats() if link else DatagramStats(), {}, wire)

    def close(self) -> None:
        """It holds nothing open."""


class SimulatedNodes:
    """The nodes tx and rx. A phone on each of tx's first `phones` channels says `said`."""

    def __init__(self, tx: Node, rx: Node, said: Samples, phones: int, trouble: Trouble) -> None:
        self.tx, self.rx, self._stall_s, self._ticks = tx, rx, trouble.stall_s, 0
        arrivals: list[tuple[Packet, int]] = []
        for channel in range(phones):
            packets = Phone(channel + 1).say(np.roll(said, channel * len(said) // phones))
            packets = over_network(packets, trouble.phone_jitter_ms, trouble.phone_loss, channel)
            arrivals += [(packet, channel) for packet in packets]
        self._arrivals = deque(sorted(arrivals))
        for node in tx, rx:
            node._pacer = Pacer(0)
            node._schedule = TickSchedule(node._pacer)

    def run(self, seconds: float) -> None:
        for _ in range(round(seconds / TICK_S)):
            now = self._ticks * TICK_S
            self._ticks += 1
            is_stalled = now % 1 >= 1 - self._stall_s
            if not is_stalled:
                self._deliver_rtp(now)
            for node in [self.rx] if is_stalled else [self.tx, self.rx]:
                if ticks := node._pacer.due(now):
                    node._tick(ticks * TICK_FRAMES, now)

    def _deliver_rtp(self, now: float) -> None:
        due = []
        while self._arrivals and self._arrivals[0][0][0] <= now:
            due.append(self._arrivals.popleft())
        if due and self.tx.rtp:
            self.tx.rtp.receiver.receive(*batch(*zip(*due, strict=True)))


@contextmanager
def simulated_nodes(
    said: Samples, phones: int, trouble: Trouble, call_log: Path | None = None, **options: Any
) -> Iterator[SimulatedNodes]:
    """It needs a running event loop, though nothing runs on it. The RTP ports are opened, and stay quiet."""
    with ExitStack() as cleanup:
        nodes, lines = [], []
        for dialler in True, False:
            rtp_listen = f"{HOST}:{free_ports(options.get('talkers', 1) * 2)}" if dialler else None
            settings = NodeSettings(rtp_listen=rtp_listen, holds_for_caller=False, **options)
            calls = CallHandling(False, 10, log_path=call_log) if dialler else None
            lines.append(_MemoryTransport(settings, dialler, trouble))
            nodes.append(node := Node(lines[-1], dialler, settings, cleanup, calls=calls))
            if node.calls:
                cleanup.enter_context(node.calls.running())
        lines[0].far, lines[1].far = lines[1], lines[0]
        yield SimulatedNodes(nodes[0], nodes[1], said, phones, trouble)
