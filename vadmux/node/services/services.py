"""Hands each stream that the far end opens to its service, and keeps the services moving."""

import logging

from vadmux.data.datalink import DataLink
from vadmux.errors import setting
from vadmux.node.health import Health
from vadmux.node.services import transfers, tunnel
from vadmux.node.services.python_connection import PythonConnection
from vadmux.node.services.tun import TunService
from vadmux.node.settings import NodeSettings

log = logging.getLogger(__name__)

_PARTS = {tunnel.SERVICE: "tunnel", transfers.SERVICE: "transfers"}


class Services:
    """The users of a node's data channel: the TCP tunnel, IP, and the console's transfers once opened."""

    def __init__(self, data: DataLink, dialler: bool, settings: NodeSettings, health: Health) -> None:
        self._health = health
        self._data, self._give_up_s = data, settings.give_up_seconds
        connect_to, listening = settings.address("data_connect"), settings.data_listen is not None
        self.tunnel = tunnel.Tunnel(
            data, dialler, connect_to, listening, settings.join_seconds, settings.holds_for_caller
        )
        self._open: dict[int, tunnel.Tunnel | transfers.Transfers] = {tunnel.SERVICE: self.tunnel}
        self._was_down = self._ip_refused = False
        self.tun = None if settings.tun is None else TunService(data, settings.tun)

    @property
    def flushing(self) -> bool:
        return any(isinstance(each, PythonConnection) and each.flushing for each in self.tunnel.connections)

    def open_transfers(self) -> transfers.Transfers:
        self._open[transfers.SERVICE] = opened = transfers.Transfers(self._data)
        return opened

    def pump(self, seconds_down: float) -> None:
        """`seconds_down` is the time since the last call if the line is down, and 0 if it is up."""
        while stream := self._data.next_opened():
            if service := self._open.get(stream.service):
                self._health.attempt(_PARTS[stream.service], service.take, stream)
            else:
                stream.reset()
        for number, service in self._open.items():
            self._health.attempt(_PARTS[number], service.pump)
        if self.tun:
            self._health.attempt("ip", self.tun.pump)
        if self._data.ip_refused and not self._ip_refused:
            log.warning("the far end offers to carry IP, but this node has no %s", setting("tun"))
        self._ip_refused = self._data.ip_refused
        if seconds_down or self._was_down:
            self._was_down = seconds_down > 0
            self._give_up_slowly(seconds_down)

    def close(self) -> None:
        self._open.pop(tunnel.SERVICE, None)
        self.tunnel.close()
        if self.tun:
            self.tun.close()
        self.tun = None

    def _give_up_slowly(self, seconds_down: float) -> None:
        """A dead peer looks like an outage, so transfers are reset only when the line has stayed down."""
        for transfer in (each for service in self._open.values() for each in service.under_way):
            transfer.seconds_down = seconds_down and transfer.seconds_down + seconds_down
            if transfer.seconds_down > self._give_up_s and transfer.stream:
                log.warning("resetting a connection: the line has been down for %g s", self._give_up_s)
                transfer.reset()
