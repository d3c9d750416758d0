"""A live node: one end of a call, with its clock, its link socket, its audio and its user sockets."""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from vadmux.errors import require_range
from vadmux.media.resampler import HIGHEST_RATE, LOWEST_RATE
from vadmux.node.address import Address, address_of, listen
from vadmux.node.audio.recorder import Recorder
from vadmux.node.audio.sources import FileSource, LiveSource, Source
from vadmux.node.call_end import CallEnd
from vadmux.node.clock import BATCH_FRAMES, TICK_FRAMES, Pacer, Schedule, run_clock
from vadmux.node.data import transfers, tunnel
from vadmux.node.link.datagram import Arrival
from vadmux.node.link.end import LinkEnd
from vadmux.units import FRAME_MS, FRAME_RATE, FRAME_SAMPLES, FrameKind, Samples
from vadmux.voice import VoiceSettings

log = logging.getLogger(__name__)

_FAREWELL_S = 0.4


@dataclass(frozen=True)
class NodeSettings:
    link: Address
    dialler: bool
    voice: VoiceSettings = field(default_factory=VoiceSettings)
    key: bytes | None = None
    allow_no_key: bool = False
    audio: str | None = None
    channel: int | None = None
    raw_rate: int | None = None
    encoding: str | None = None
    loop: bool = False
    audio_out: str | None = None
    raw_out_rate: int | None = None
    rtp_listen: Address | None = None
    rtp_out: Address | None = None
    rtp_codec: str = "pcmu"
    data_listen: Address | None = None
    data_connect: Address | None = None
    give_up_s: float = 45

    def __post_init__(self) -> None:
        require_range("--give-up-seconds", self.give_up_s, 1, 1e8)
        if self.raw_out_rate is not None:
            require_range("--raw-out-rate", self.raw_out_rate, LOWEST_RATE, HIGHEST_RATE)


class Node:
    """Making one takes its sockets and checks its inputs; nothing is written or sent until `run`."""

    def __init__(self, settings: NodeSettings, cleanup: AsyncExitStack) -> None:
        self.settings = settings
        self.role = "tx" if settings.dialler else "rx"
        self.link = LinkEnd(settings.link, settings.dialler, settings.key, settings.allow_no_key)
        cleanup.callback(self.link.socket.close)
        self._cleanup = cleanup
        self._open_audio()
        self._listener = settings.data_listen and listen(settings.data_listen, socket.SOCK_STREAM)
        if self._listener:
            cleanup.enter_context(self._listener)
        self.data_address = self._listener and address_of(self._listener)
        _warm_up(settings.voice)
        self.call_end = CallEnd(settings.voice, settings.dialler, secrets.randbits(32))
        self.tunnel = tunnel.Tunnel(
            self.call_end.data, settings.dialler, settings.data_connect, bool(self._listener)
        )
        self.desk: transfers.TransferDesk | None = None
        self.microphone: LiveSource | None = None
        self.pacer = Pacer(time.perf_counter())
        self.muted = False
        self._was_up = self._stopping = False
        self._mismatch: str | None = None

    @property
    def ready(self) -> bool:
        return self.call_end.in_sync and not self.call_end.terminal.receiver.coder_mismatch

    def figures(self) -> dict[str, object]:
        call_end = self.call_end
        speech_frames = int(call_end.terminal.transmitter.frames_sent[FrameKind.SPEECH])
        return {
            "seconds": call_end.frames / FRAME_RATE,
            "speech_share": speech_frames / max(1, call_end.frames),
            "data_bytes_sent": call_end.data.counters.bytes_sent,
            "data_bytes_received": call_end.data.counters.bytes_delivered,
            "retransmissions": call_end.data.counters.retransmissions,
            "sync_losses": call_end.sync_losses,
            "playout_delay_ms": call_end.playout.frames * FRAME_MS,
        }

    async def run(self) -> None:
        if self.settings.audio_out:
            recorder = Recorder(self.settings.audio_out, self.settings.raw_out_rate)
            self._cleanup.callback(recorder.close)
            (self.listeners if recorder.live else self.on_heard).append(recorder.write)
        if self._listener:
            server = await asyncio.get_running_loop().create_server(
                self.tunnel.new_client, sock=self._listener
            )
            self._cleanup.callback(server.close)
        resolvers = [asyncio.create_task(self.link.run())]
        if self._rtp_sink:
            resolvers.append(asyncio.create_task(self._rtp_sink.socket.follow_name()))
        self.pacer = Pacer(time.perf_counter())
        self._schedule = Schedule(self.pacer)
        try:
            await run_clock(self.pacer, self._tick)
        finally:
            for task in resolvers:
                task.cancel()
            self.tunnel.close()

    async def say_goodbye(self) -> None:
        """Reset open connections, and keep the line silent long enough to tell the far end."""
        self._stopping = self.muted = True
        if self.tunnel.connections and self.call_end.in_sync:
            self.tunnel.close()
            await asyncio.sleep(_FAREWELL_S)

    def _open_audio(self) -> None:
        settings = self.settings
        self.file: FileSource | None = None
        # Both get what is heard, but only listeners are in a hurry for it.
        self.listeners: list[Callable[[Samples], None]] = []
        self.on_heard: list[Callable[[Samples], None]] = []
        self.on_sent: list[Callable[[], None]] = []
        self._sources: list[Source] = []
        if settings.rtp_out or settings.rtp_listen:
            # Only when wanted: aiortc takes a fifth of a second to load.
            from vadmux.node.audio.rtp import RtpSink, RtpSource
        self._rtp_sink = settings.rtp_out and RtpSink(settings.rtp_out, settings.rtp_codec)
        if self._rtp_sink:
            self._cleanup.callback(self._rtp_sink.socket.close)
            self.listeners.append(self._rtp_sink.write)
        if settings.audio:
            self.file = FileSource(
                settings.audio, settings.channel, settings.raw_rate, settings.loop, settings.encoding
            )
            self._sources.append(self._cleanup.enter_context(closing(self.file)))
        if settings.rtp_listen:
            rtp = RtpSource(settings.rtp_listen)
            self._cleanup.callback(rtp.socket.close)
            self._sources.append(rtp)

    def _tick(self, frames: int, now: float) -> None:
        talking = self.microphone or self.settings.rtp_listen or (self.file and self.file.live)
        to_play, to_send = self._schedule.share(frames, bool(self.listeners), bool(talking))
        if to_play:
            self._receive(to_play, now)
        if to_send:
            self._transmit(to_send, now)

    def _receive(self, frames: int, now: float) -> None:
        self.call_end.playout.margin_frames = TICK_FRAMES if self.listeners else BATCH_FRAMES
        heard = self.call_end.receive(self.link.receive(now), frames)
        for listener in self.listeners + self.on_heard:
            listener(heard)
        self._move_data()
        self._watch_line(frames)

    def _transmit(self, frames: int, now: float) -> None:
        self.link.send(self.call_end.transmit(self._speech(frames), frames), now)
        for watcher in self.on_sent:
            watcher()

    def _speech(self, frames: int) -> Samples | None:
        """The sources are mixed, but a microphone takes their place."""
        line_up = self.call_end.line_up
        blocks = [block for source in self._sources if (block := source.pull(frames, line_up)) is not None]
        if self.muted:
            return None
        if self.microphone:
            return self.microphone.pull(frames, line_up)
        return sum(blocks[1:], blocks[0]) if blocks else None

    def _move_data(self) -> None:
        while stream := self.call_end.data.next_opened():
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
        call_end = self.call_end
        if not (call_end.line_up and self._was_up):
            self._give_up_slowly(frames)
        if call_end.line_up != self._was_up:
            self._was_up = call_end.line_up
            log.info("%s: the line is %s", self.role, "up" if self._was_up else "down")
        if (mismatch := call_end.terminal.receiver.coder_mismatch) != self._mismatch:
            self._mismatch = mismatch
            if mismatch:
                log.error("%s", mismatch)

    def _give_up_slowly(self, frames: int) -> None:
        """A dead peer looks like an outage, so transfers are reset only when the line has stayed down."""
        for transfer in (*self.tunnel.connections, *(self.desk.under_way if self.desk else ())):
            transfer.seconds_down = (
                0 if self.call_end.line_up else transfer.seconds_down + frames / FRAME_RATE
            )
            if transfer.seconds_down > self.settings.give_up_s and transfer.stream:
                log.warning(
                    "resetting a connection: the line has been down for %g s", self.settings.give_up_s
                )
                transfer.reset()


def _warm_up(voice: VoiceSettings) -> None:
    """Load or compile every kernel now, so that none holds up the clock."""
    call_end = CallEnd(voice, True, 0)
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, TICK_FRAMES * FRAME_SAMPLES).astype(np.float32)
    for tick in range(30):
        line_bytes = call_end.transmit(noise * (tick > 15) if tick else None, TICK_FRAMES)
        call_end.receive([Arrival(len(line_bytes) * (tick == 25), line_bytes)], TICK_FRAMES)
