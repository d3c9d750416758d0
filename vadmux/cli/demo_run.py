"""The demo: tx, link and rx on one event loop, joined by real sockets on loopback, with checked data."""

import asyncio
import itertools
import math
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from vadmux.cli.demo_rows import CALL_LEGEND, TRUNK_LEGEND, call_rows, trunk_rows
from vadmux.cli.runner import run_until
from vadmux.console.guard import WebSettings
from vadmux.console.server import start_web
from vadmux.line import LineSettings
from vadmux.media.files import refuse_input_as_output
from vadmux.node.address import LOOPBACK, Address, address_of, listen
from vadmux.node.call import CallNode
from vadmux.node.endpoint import Node
from vadmux.node.relay import Relay, RelaySettings
from vadmux.node.settings import NodeSettings
from vadmux.node.traffic import Sink, blocks
from vadmux.node.trunk.node import TrunkNode, TrunkSettings
from vadmux.voice import VoiceSettings

ANY_PORT = Address(LOOPBACK, 0)
# Enough to keep the line full, and little enough to drain in two seconds at the end.
_BYTES_UNDER_WAY = 12_000
_STUCK_S = 15
_TRUNK_S = 20
_ROW_S = 2


@dataclass(frozen=True)
class DemoSettings:
    audio: str
    audio_out: str
    seconds: float | None
    repeat: bool
    channel: int | None
    raw_rate: int | None
    encoding: str | None
    voice: VoiceSettings
    line: LineSettings
    web: WebSettings
    # With a trunk, its first talker is recorded, and `audio` is not played.
    trunk: TrunkSettings | None = None


async def run_demo(settings: DemoSettings, say: Callable[[str], None]) -> dict[str, object]:
    refuse_input_as_output(settings.audio_out, [settings.audio])
    async with AsyncExitStack() as cleanup:
        demo = _Demo(settings, cleanup, say)
        await cleanup.enter_async_context(await asyncio.start_server(demo.sink.check, sock=demo.sink_socket))
        console = await start_web(settings.web, demo.elements, cleanup)
        Path(settings.audio_out).parent.mkdir(exist_ok=True)
        say(f"Talk, listen, send files and spoil the line at {console.url}")
        say(TRUNK_LEGEND if settings.trunk else CALL_LEGEND)
        await run_until(demo.elements, demo.converse())
        return demo.figures() | {"audio_out": settings.audio_out, "console": console.url}


def _node(settings: NodeSettings, trunk: TrunkSettings | None, cleanup: AsyncExitStack) -> Node:
    return TrunkNode(settings, trunk, cleanup) if trunk else CallNode(settings, cleanup)


class _Demo:
    def __init__(self, settings: DemoSettings, cleanup: AsyncExitStack, say: Callable[[str], None]) -> None:
        self.sink = Sink()
        self.sink_socket = cleanup.enter_context(listen(ANY_PORT, socket.SOCK_STREAM))
        key, voice = secrets.token_bytes(32), settings.voice
        answering = NodeSettings(
            ANY_PORT,
            False,
            voice,
            key,
            audio_out=settings.audio_out,
            keeps_recordings=False,
            data_connect=address_of(self.sink_socket),
        )
        trunk, bearers = settings.trunk, settings.trunk.plan.bearers if settings.trunk else 1
        self._rx = _node(
            answering, trunk and TrunkSettings(trunk.plan, saved=((0, settings.audio_out),)), cleanup
        )
        relay = Relay(
            RelaySettings(ANY_PORT, self._rx.link.socket.address, settings.line, key, bearers=bearers),
            cleanup,
        )
        dialling = NodeSettings(
            relay.near.socket.address,
            True,
            voice,
            key,
            audio=settings.audio,
            channel=settings.channel,
            raw_rate=settings.raw_rate,
            encoding=settings.encoding,
            loop=settings.repeat,
            data_listen=ANY_PORT,
        )
        self._tx = _node(dialling, trunk, cleanup)
        self.elements: list[Node | Relay] = [self._tx, relay, self._rx]
        self._seconds = settings.seconds or (_TRUNK_S if trunk else None)
        self._most_under_way = _BYTES_UNDER_WAY * math.ceil(bearers / 4)
        self._say = say
        self._bytes_sent = 0
        self._incomplete = False
        self._figures: dict[str, object] = {}

    async def converse(self) -> None:
        """Send data for as long as the call lasts, then wait for the rest of it."""
        showing = asyncio.create_task(self._show_line())
        assert self._tx.data_address
        _, writer = await asyncio.open_connection(*self._tx.data_address)
        try:
            with closing(writer), suppress(ConnectionError):
                await self._send(writer)
                self._figures = self._tx.figures()
                self._tx.muted = True
                await self._drain()
        finally:
            showing.cancel()
        self._incomplete = self.sink.good_bytes < self._bytes_sent

    def figures(self) -> dict[str, object]:
        of_trunk = ("talkers", "bearers", "activity", "freezeout", "freezeout_theory", "bits_per_sample")
        while_talking = self._figures or self._tx.figures()
        return {
            **{name: while_talking[name] for name in of_trunk if name in while_talking},
            "seconds": self._tx.figures()["seconds"],
            "speech_share": self._tx.figures()["speech_share"],
            "data_bytes": self.sink.good_bytes,
            "data_intact": self.sink.good_bytes > 0 and not (self.sink.damaged or self._incomplete),
            "retransmissions": self._tx.end.data.counters.retransmissions,
            "sync_losses": self._rx.end.sync_losses,
        }

    async def _send(self, writer: asyncio.StreamWriter) -> None:
        file = self._tx.file if isinstance(self._tx, CallNode) else None
        data, end = blocks(), time.perf_counter() + (self._seconds or math.inf)
        while True:
            while self._bytes_sent - self.sink.good_bytes < self._most_under_way:
                writer.write(block := next(data))
                self._bytes_sent += len(block)
            await writer.drain()
            await asyncio.sleep(0.1)
            if time.perf_counter() >= end or (self._seconds is None and file and file.finished):
                return

    async def _drain(self) -> None:
        arrived, moved_at = self.sink.good_bytes, time.perf_counter()
        while arrived < self._bytes_sent and time.perf_counter() - moved_at < _STUCK_S:
            await asyncio.sleep(0.1)
            if self.sink.good_bytes > arrived:
                arrived, moved_at = self.sink.good_bytes, time.perf_counter()

    async def _show_line(self) -> None:
        row = call_rows(self._rx) if isinstance(self._rx, CallNode) else trunk_rows(self._tx)
        for seconds in itertools.count(_ROW_S, _ROW_S):
            await asyncio.sleep(_ROW_S)
            self._say(f"{seconds:4} s  {row()}  {self.sink.good_bytes:9,} bytes checked")
