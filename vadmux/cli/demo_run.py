"""The demo: tx, link and rx on one event loop, joined by real sockets on loopback, with checked data."""

import asyncio
import itertools
import math
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vadmux.api.live import load_kernels, prepare_node, start_up_state
from vadmux.api.node_options import NodeOptions
from vadmux.cli.demo_rows import CALL_LEGEND, SHARED_LEGEND, TRUNK_LEGEND, call_row, shared_row, trunk_row
from vadmux.cli.live_figures import node_figures
from vadmux.cli.runner import until_first
from vadmux.console.frames import Uses
from vadmux.console.guard import WebSettings
from vadmux.console.server import open_console
from vadmux.line import LineSettings
from vadmux.media.files import refuse_unwritable
from vadmux.node import status
from vadmux.node.legs.file import FileLeg
from vadmux.node.legs.recorder import Recorder
from vadmux.node.node import Node
from vadmux.node.relay import RelaySettings, open_relay
from vadmux.node.traffic import Sink, blocks
from vadmux.packet_trunk.stats import PacketTrunkStats
from vadmux.terminal import Played, Sent
from vadmux.transport.address import ANY_PORT
from vadmux.units import LINE_RATE

# Enough to keep the line full, and little enough to drain in two seconds at the end.
_BYTES_UNDER_WAY = 12_000
_STUCK_S = 15
_TRUNK_S = 20
_ROW_S = 2


@dataclass(frozen=True)
class DemoSettings:
    """What a demo runs. `options` are for both nodes and `tx_options` for tx. A trunk has no `audio`."""

    options: Mapping[str, Any]
    tx_options: Mapping[str, Any]
    audio: FileLeg | None
    audio_out: str
    seconds: float | None
    line: LineSettings
    web: WebSettings


async def run_demo(settings: DemoSettings, say: Callable[[str], None]) -> dict[str, object]:
    async with AsyncExitStack() as cleanup:
        key, enter = secrets.token_bytes(32), cleanup.enter_async_context
        sockets = cleanup.enter_context(ExitStack())
        console = await enter(open_console(settings.web, start_up_state, has_relay=True))
        Path(settings.audio_out).parent.mkdir(exist_ok=True)
        refuse_unwritable(settings.audio_out)
        # While the nodes load their kernels, the link would say that it is waiting for them.
        status.log.disabled = True
        cleanup.callback(setattr, status.log, "disabled", False)
        options = NodeOptions(key=key, **settings.options)
        tx_options = NodeOptions(key=key, **settings.options, **settings.tx_options)
        rx = await prepare_node(ANY_PORT, False, options, sockets)
        bearers, line_kbps = options.bearers or 1, options.line_kbps
        line = RelaySettings(ANY_PORT, rx.address, settings.line, key, bearers=bearers, line_kbps=line_kbps)
        relay = await enter(open_relay(line))
        tx = await prepare_node(relay.address, True, tx_options, sockets)
        await load_kernels(tx_options)
        console.show([tx, rx], relay)
        for node in rx, tx:
            await enter(node)
        status.log.disabled = False
        rx.channels[0].attach(Recorder(settings.audio_out, keeps_earlier=False))
        if settings.audio:
            tx.channels[0].attach(settings.audio)
        say(f"Talk, listen, send files and spoil the line at {console.url}")
        say(CALL_LEGEND if settings.audio else SHARED_LEGEND if line_kbps else TRUNK_LEGEND)
        demo = _Demo(settings, tx, rx)
        watching = (each.wait_stopped() for each in (tx, relay, rx))
        await until_first(demo.converse(), demo.check_data(), demo.show_line(say), *watching)
        return demo.figures() | {"audio_out": settings.audio_out, "console": console.url}


class _Demo:
    def __init__(self, settings: DemoSettings, tx: Node, rx: Node) -> None:
        self._tx, self._rx, self._audio, self._sink = tx, rx, settings.audio, Sink()
        self._seconds = settings.seconds or (None if settings.audio else _TRUNK_S)
        self._most_under_way = _BYTES_UNDER_WAY * math.ceil((tx.settings.bearers or 1) / 4)
        if tx.settings.line_kbps:
            self._most_under_way = round(_BYTES_UNDER_WAY * tx.settings.line_kbps * 1000 / LINE_RATE)
        self._bytes_sent = 0
        self._incomplete = False
        self._while_talking: dict[str, object] = {}

    async def converse(self) -> None:
        """Send data for as long as the call lasts, then wait for the rest of it."""
        _, writer = await self._tx.open_connection()
        with closing(writer), suppress(ConnectionError):
            await self._send(writer)
            self._while_talking = node_figures(self._tx.stats())
            self._tx.switch.mute()
            await self._drain()
        self._incomplete = self._sink.good_bytes < self._bytes_sent

    async def check_data(self) -> None:
        while True:
            await self._sink.check(*await self._rx.accept())

    async def show_line(self, say: Callable[[str], None]) -> None:
        await self._rx.wait_ready()
        plan = self._tx.settings.plan
        with closing(Uses(self._tx, Sent) if plan else Uses(self._rx, Played)) as uses:
            for seconds in itertools.count(_ROW_S, _ROW_S):
                await asyncio.sleep(_ROW_S)
                if isinstance(trunk := self._tx.stats().trunk, PacketTrunkStats):
                    row = shared_row(uses.take(), trunk)
                else:
                    row = trunk_row(uses.take(), plan) if plan else call_row(uses.take())
                say(f"{seconds:4} s  {row}  {self._sink.good_bytes:9,} bytes checked")

    def figures(self) -> dict[str, object]:
        of_trunk = ("talkers", "bearers", "activity", "freezeout", "freezeout_theory", "bits_per_sample")
        of_line = ("line_kbps", "codec", "period_ms", "wire_kbps")
        of_calls = ("calls_answered", "calls_refused")
        sink, at_the_end = self._sink, node_figures(self._tx.stats())
        while_talking = self._while_talking or at_the_end
        return {
            **{
                name: while_talking[name]
                for name in (*of_trunk, *of_line, *of_calls)
                if name in while_talking
            },
            **{name: at_the_end[name] for name in ("seconds", "speech_share")},
            "data_bytes": sink.good_bytes,
            "data_intact": sink.good_bytes > 0 and not (sink.damaged or self._incomplete),
            "retransmissions": at_the_end["retransmissions"],
            "sync_losses": self._rx.stats().line.sync_losses,
        }

    async def _send(self, writer: asyncio.StreamWriter) -> None:
        data, end = blocks(), time.perf_counter() + (self._seconds or math.inf)
        while not self._tx.stats().came_up and time.perf_counter() < end:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        while True:
            while self._bytes_sent - self._sink.good_bytes < self._most_under_way:
                writer.write(block := next(data))
                self._bytes_sent += len(block)
            await writer.drain()
            await asyncio.sleep(0.1)
            if self._audio:
                self._audio.check_input()
            if time.perf_counter() >= end or (self._seconds is None and self._audio and self._audio.finished):
                return

    async def _drain(self) -> None:
        arrived, moved_at = self._sink.good_bytes, time.perf_counter()
        while arrived < self._bytes_sent and time.perf_counter() - moved_at < _STUCK_S:
            await asyncio.sleep(0.1)
            if self._sink.good_bytes > arrived:
                arrived, moved_at = self._sink.good_bytes, time.perf_counter()
