"""A live node that carries one call."""

import secrets
from collections.abc import Callable
from contextlib import AsyncExitStack, closing

import numpy as np

from vadmux.link.session import Arrival
from vadmux.node.call_end import CallEnd
from vadmux.node.clock import BATCH_FRAMES, BATCH_TICKS, Schedule
from vadmux.node.endpoint import Node
from vadmux.node.legs.sources import FileSource
from vadmux.node.settings import NodeSettings
from vadmux.units import FRAME_MS, FRAME_SAMPLES, TICK_FRAMES, Samples, Verdict
from vadmux.voice import VoiceSettings

# RTP comes and goes in packets of 20 ms, so it gains little from a finer tick. Keystrokes can bear as much.
_PACKET_TICKS = 2


class CallNode(Node):
    def __init__(self, settings: NodeSettings, cleanup: AsyncExitStack) -> None:
        self.call_end = CallEnd(settings.voice, settings.dialler, secrets.randbits(32))
        super().__init__(settings, cleanup, self.call_end, talkers=1)
        self.file: FileSource | None = None
        if settings.audio:
            self.file = FileSource(
                settings.audio, settings.channel, settings.raw_rate, settings.loop, settings.encoding
            )
            cleanup.enter_context(closing(self.file))
        self.on_heard: list[Callable[[Samples], None]] = []
        self.on_sent: list[Callable[[], None]] = []
        warm_up(settings.voice)

    def figures(self) -> dict[str, object]:
        return super().figures() | {"playout_delay_ms": self.call_end.playout.frames * FRAME_MS}

    def _start(self) -> None:
        self._schedule = Schedule(self.pacer)
        if self.rtp and self.rtp.sender:
            self.on_heard.append(self.rtp.write)
        if self.settings.audio_out:
            recorder = self._record(self.settings.audio_out)
            if recorder.live:
                self.listeners.append((0, recorder.write))
            else:
                self.on_heard.append(recorder.write)

    def _tick(self, frames: int, now: float) -> None:
        typing = self.settings.voice.data_floor_kbps and self.tunnel.connections
        usual = _PACKET_TICKS if self.rtp or typing else BATCH_TICKS
        talking = self.microphones or (self.file and self.file.live)
        to_play, to_send = self._schedule.share(frames, bool(self.listeners), bool(talking), usual)
        if to_play:
            hurried = self.listeners or (self.rtp and self.rtp.sender)
            self.call_end.playout.margin_frames = TICK_FRAMES if hurried else BATCH_FRAMES
            self._receive(to_play, now)
        if to_send:
            self.link.send(self.call_end.transmit(*self._speech(to_send)), now)
            for watcher in self.on_sent:
                watcher()

    def _receive(self, frames: int, now: float) -> None:
        heard = self.call_end.receive(self.link.receive(now), frames)
        for _, listener in self.listeners:
            listener(heard)
        for watcher in self.on_heard:
            watcher(heard)
        self._move_data()
        self._watch_line(frames)

    def _speech(self, frames: int) -> tuple[Samples | None, int, bool | None]:
        """What `transmit` takes. A file and RTP are mixed, but a microphone takes their place."""
        line_up, verdict = self.call_end.line_up, None
        samples = self.file.pull(frames, line_up) if self.file else None
        if self.rtp and (pulled := self.rtp.pull(frames)):
            bank, verdicts, _ = pulled
            known = verdicts.tobytes()
            if Verdict.SPEECH in known:
                verdict = True
            elif samples is None and Verdict.DETECT not in known:
                verdict = False
            samples = bank[:, 0] if samples is None else samples + bank[:, 0]
        if self.muted:
            return None, frames, None
        if microphone := self.microphones.get(0):
            return microphone.pull(frames, line_up), frames, None
        return samples, frames, verdict


def warm_up(voice: VoiceSettings) -> None:
    """Load or compile every kernel now, so that none holds up the clock."""
    call_end = CallEnd(voice, True, 0)
    # The far end may have a floor even if this end has none.
    far_end = CallEnd(VoiceSettings("always", data_floor_kbps=6), False, 0)
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, TICK_FRAMES * FRAME_SAMPLES).astype(np.float32)
    for tick in range(30):
        call_end.transmit(noise * (tick > 15) if tick else None, TICK_FRAMES)
        line_bytes = far_end.transmit(noise if tick > 10 else None, TICK_FRAMES)
        call_end.receive([Arrival(len(line_bytes) * (tick == 25), line_bytes)], TICK_FRAMES)
