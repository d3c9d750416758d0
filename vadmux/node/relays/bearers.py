"""The simulated line under one call or a trunk of bearers, and the network that it runs over."""

import asyncio
import logging
import time
from contextlib import ExitStack
from dataclasses import replace

from vadmux.errors import setting
from vadmux.line import LineSettings
from vadmux.link.network import DatagramNetwork
from vadmux.link.relay import RelayDirection
from vadmux.link.session import DatagramRefusal, Session
from vadmux.node.relays.base import POLL_S, WAYS, Alarms, Relay, RelaySettings, RelayStats
from vadmux.transport.address import Address
from vadmux.transport.udp import UdpTransport

log = logging.getLogger(__name__)


class BearerRelay(Relay):
    """A line of 56 kbps for each bearer. It answers one node and dials the other.

    It changes bits, so it needs the key too. Each hop has its own parity. Datagrams are lost and reordered as
    they leave, so once in each direction.
    """

    def __init__(self, settings: RelaySettings, cleanup: ExitStack) -> None:
        def side(address: Address, dialler: bool, way: str) -> UdpTransport:
            session = Session(dialler, settings.key, settings.encrypt, mtu=settings.mtu)
            link = UdpTransport(
                address, session, settings.bearers, settings.allow_no_key, self._networks[way]
            )
            cleanup.callback(link.close)
            return link

        ways = list(enumerate(WAYS))
        self.directions = {way: RelayDirection(settings.line, index, settings.bearers) for index, way in ways}
        self._networks = {way: DatagramNetwork(settings.line, index) for index, way in ways}
        self.near, self.far = side(settings.listen, False, "return"), side(settings.forward, True, "forward")
        self._ends = {"forward": (self.near, self.far), "return": (self.far, self.near)}
        self._bearers, self._warned = settings.bearers, False
        self._alarms = Alarms()
        super().__init__(self.near.address)

    @property
    def waiting_for(self) -> str | None:
        return ", and for ".join(filter(None, (self.near.waiting_for, self.far.waiting_for))) or None

    @property
    def line_settings(self) -> LineSettings:
        return self.directions["forward"].line.settings

    @line_settings.setter
    def line_settings(self, settings: LineSettings) -> None:
        for way, direction in self.directions.items():
            direction.line.settings = self._networks[way].settings = settings

    def stats(self) -> RelayStats:
        ways, sides = self.directions.items(), {"listen": self.near, "forward": self.far}
        return RelayStats(
            self.line_settings,
            {way: replace(each.line.counters) for way, each in ways},
            {way: each.excess_bytes for way, each in ways},
            {side: each.connected for side, each in sides.items()},
            {why.value: sum(each.session.refused[why] for each in sides.values()) for why in DatagramRefusal},
            self.waiting_for,
            self._status.came_up,
            {way: each.dropped for way, each in self._networks.items()},
            {side: each.session.stats(time.perf_counter()) for side, each in sides.items()},
        )

    async def _run(self) -> None:
        self.near.socket.watch(lambda: self._carry("forward"))
        self.far.socket.watch(lambda: self._carry("return"))
        following = [self.health.keep_running("link", side.run) for side in (self.near, self.far)]
        try:
            while True:
                for way in self.directions:
                    self._carry(way)
                self._status.note(
                    self.waiting_for, self.near.problem or self.far.problem, time.perf_counter()
                )
                self._warn_of_excess()
                self.health.advance(POLL_S)
                await asyncio.sleep(POLL_S)
        finally:
            for task in following:
                task.cancel()
            self._alarms.cancel()

    def _warn_of_excess(self) -> None:
        if not self._warned and any(
            each.excess_bytes > each.line.byte_rate for each in self.directions.values()
        ):
            self._warned = True
            log.warning(
                "a node sends more than %s can carry; the rest is lost", setting("bearers", self._bearers)
            )

    def _carry(self, way: str) -> None:
        now, direction, (source, destination) = time.perf_counter(), self.directions[way], self._ends[way]
        for arrival in source.receive(now):
            direction.enter(arrival, now)
        # Parity goes on to the next hop if the node behind this one sends it.
        destination.session.sends_parity = bool((call := source.session.call) and call.peer_sends_parity)
        for missing, data, _ in direction.leave(now):
            destination.session.send(data, now, missing)
        destination.poll(now)
        source.session.onward_loss = destination.session.far_loss(now)
        times = source.session.next_due(now), direction.next_due, self._networks[way].next_due
        due = min(filter(None, times), default=None)
        self._alarms.set(way, due and due - now, self._carry)
