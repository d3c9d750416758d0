"""What every live node has, for a call or a trunk: its clock, its link and its users' sockets."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from vadmux.node.address import address_of, listen
from vadmux.node.clock import OverloadWatch, Pacer, run_clock
from vadmux.node.legs.recorder import Recorder
from vadmux.node.legs.sources import LiveSource
from vadmux.node.line_end import LineEnd
from vadmux.node.link_socket import LinkEnd
from vadmux.node.services import transfers, tunnel
from vadmux.node.settings import NodeSettings
from vadmux.units import FRAME_RATE, TICK_FRAMES, Samples

if TYPE_CHECKING:
    from vadmux.node.rtp.ports import RtpPorts

log = logging.getLogger(__name__)

_FAREWELL_S = 0.4


class Node:
    """Making one takes its sockets and checks its inputs; nothing is written or sent until `run`."""

    def __init__(self, settings: NodeSettings, cleanup: AsyncExitStack, end: LineEnd, talkers: int) -> None:
        self.settings, self.end, self.talkers = settings, end, talkers
        self.role = "tx" if settings.dialler else "rx"
        self._cleanup = cleanup
        self.link = LinkEnd(settings.link, settings.dialler, settings.key, settings.allow_no_key)
        cleanup.callback(self.link.socket.close)
        self.tunnel = tunnel.Tunnel(
            end.data, settings.dialler, settings.data_connect, bool(settings.data_listen), settings.join_s
        )
        self._listener = settings.data_listen and cleanup.enter_context(
            listen(settings.data_listen, socket.SOCK_STREAM, self.tunnel.prepare)
        )
        self.data_address = address_of(self._listener) if self._listener else None
        self.rtp: RtpPorts | None = None
        if settings.rtp.listen or settings.rtp.out:
            from vadmux.node.rtp import ports  # only when wanted: aiortc is slow to load

            self.rtp = cleanup.enter_context(ports.RtpPorts(settings.rtp, talkers))
        self.desk: transfers.TransferDesk | None = None
        self.recorders: list[Recorder] = []
        # By talker: the console's microphone, and who is in a hurry for what is heard.
        self.microphones: dict[int, LiveSource] = {}
        self.listeners: list[tuple[int, Callable[[Samples], None]]] = []
        self.pacer = Pacer(time.perf_counter())
        self.overload = OverloadWatch()
        self.muted = False
        self._was_up = self._stopping = False
        self._problem: str | None = None
        self._skipped_ticks = 0

    @property
    def ready(self) -> bool:
        return self.end.in_sync and not self.end.problem

    def figures(self) -> dict[str, object]:
        end, counters = self.end, self.end.data.counters
        return {
            "seconds": end.frames / FRAME_RATE,
            "speech_share": end.speech_frames / max(1, end.frames),
            "data_bytes_sent": counters.bytes_sent,
            "data_bytes_received": counters.bytes_delivered,
            "retransmissions": counters.retransmissions,
            "sync_losses": end.sync_losses,
        }

    async def run(self) -> None:
        if self._listener:
            server = await asyncio.get_running_loop().create_server(
                self.tunnel.new_client, sock=self._listener
            )
            self._cleanup.callback(server.close)
        resolvers = [asyncio.create_task(each.run()) for each in (self.link, self.rtp) if each]
        self.pacer = Pacer(time.perf_counter())
        self._start()
        try:
            await run_clock(self.pacer, self._on_clock)
        finally:
            for task in resolvers:
                task.cancel()
            self.tunnel.close()

    async def say_goodbye(self) -> None:
        """Reset open connections, and keep the line silent long enough to tell the far end."""
        self._stopping = self.muted = True
        if self.tunnel.connections and self.end.in_sync:
            self.tunnel.close()
            await asyncio.sleep(_FAREWELL_S)

    def _start(self) -> None:
        """The clock is about to run."""
        raise NotImplementedError

    def _tick(self, frames: int, now: float) -> None:
        raise NotImplementedError

    def _record(self, path: str) -> Recorder:
        self.recorders.append(Recorder(path, self.settings.raw_out_rate, self.settings.keeps_recordings))
        self._cleanup.callback(self.recorders[-1].close)
        return self.recorders[-1]

    def _on_clock(self, frames: int, now: float) -> None:
        if self.rtp:
            if skipped := self.pacer.skipped_ticks - self._skipped_ticks:
                self._skipped_ticks += skipped
                self.rtp.skip(skipped * TICK_FRAMES)
            self.rtp.send_reports()
        self._tick(frames, now)
        if self.overload.changed(self.pacer):
            if self.overload.overloaded:
                log.warning(
                    "%s is overloaded: ticks run late, and audio is dropped to bound the delay", self.role
                )
            else:
                log.info("%s is keeping up again", self.role)

    def _move_data(self) -> None:
        while stream := self.end.data.next_opened():
            if stream.service == tunnel.SERVICE and not self._stopping:
                self.tunnel.take(stream)
            elif stream.service == transfers.SERVICE and self.desk:
                self.desk.take(stream)
            else:
                stream.reset()
        self.tunnel.pump()
        if self.desk:
            self.desk.pump()

    def _watch_line(self, frames: int) -> None:
        line_up = self.end.line_up
        if not (line_up and self._was_up):
            self._give_up_slowly(frames)
        if line_up != self._was_up:
            self._was_up = line_up
            log.info("%s: the line is %s", self.role, "up" if line_up else "down")
        if (problem := self.end.problem) != self._problem:
            self._problem = problem
            if problem:
                log.error("%s", problem)

    def _give_up_slowly(self, frames: int) -> None:
        """A dead peer looks like an outage, so transfers are reset only when the line has stayed down."""
        for transfer in (*self.tunnel.connections, *(self.desk.under_way if self.desk else ())):
            transfer.seconds_down = 0 if self.end.line_up else transfer.seconds_down + frames / FRAME_RATE
            if transfer.seconds_down > self.settings.give_up_s and transfer.stream:
                log.warning(
                    "resetting a connection: the line has been down for %g s", self.settings.give_up_s
                )
                transfer.reset()
