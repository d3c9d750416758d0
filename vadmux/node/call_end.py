"""One end of a live call, with no I/O: the terminal, its playout buffer, and how the line is doing."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from vadmux.node.audio.playout import Playout
from vadmux.node.link.datagram import QUIET_S, Arrival
from vadmux.terminal import Heard, Terminal
from vadmux.units import FRAME_BYTES, FRAME_RATE, FrameKind, Samples
from vadmux.voice import VoiceSettings
from vadmux.wire.data.datalink import DataLink

_QUIET_FRAMES = QUIET_S * FRAME_RATE
# The far end needs about as long to lock as this end did. Audio files wait a little longer than that.
_SETTLE_FRAMES = FRAME_RATE // 5
_LONGEST_ERASURE_BYTES = 100 * FRAME_BYTES
_METER_PERIODS = 10
_METER_PERIOD_FRAMES = FRAME_RATE // 2
_SPEECH = int(FrameKind.SPEECH)


class Totals(NamedTuple):
    frames: float
    speech_frames: float
    bytes_sent: float
    bytes_delivered: float


class CallEnd:
    def __init__(self, voice: VoiceSettings, dialler: bool, epoch: int) -> None:
        self.data = DataLink(dialler, epoch)
        self.terminal = Terminal(voice, self.data)
        self.playout = Playout()
        self.frames = 0
        self.frames_in_sync = 0
        self.line_losses = 0
        self.kinds_heard = b""
        self._frames_unheard = _QUIET_FRAMES
        self._totals = deque([Totals(0, 0, 0, 0)], maxlen=_METER_PERIODS)

    @property
    def in_sync(self) -> bool:
        """Line bits are arriving, and their frames have been found."""
        return self.frames_in_sync > 0

    @property
    def line_up(self) -> bool:
        return self.frames_in_sync >= _SETTLE_FRAMES

    @property
    def sync_losses(self) -> int:
        return self.terminal.receiver.sync_losses + self.line_losses

    def transmit(self, samples: Samples | None, frames: int) -> bytes:
        """With no audio the detector rests, or it would take digital silence for the room's noise."""
        self.frames += frames
        line_bytes = self.terminal.idle(frames) if samples is None else self.terminal.transmit(samples)
        if self.frames - self._totals[-1].frames >= _METER_PERIOD_FRAMES:
            self._totals.append(self._read_totals())
        return line_bytes

    def receive(self, arrivals: Iterable[Arrival], frames: int) -> Samples:
        """Take what came since the last tick, and return the frames to play now."""
        self.kinds_heard = b""
        self._frames_unheard += frames
        run = b""
        for missing, data in arrivals:
            if missing:
                self._hear(run)
                self._erase(missing)
                run = b""
            run += data
        self._hear(run)
        if self._frames_unheard < _QUIET_FRAMES and self.terminal.receiver.locked:
            self.frames_in_sync += frames
        else:
            self.line_losses += self.in_sync and self.terminal.receiver.locked
            self.frames_in_sync = 0
        return self.playout.pull(frames)

    def recent_rates(self) -> Totals:
        """Each total's growth a second, over the last five seconds."""
        then, now = self._totals[0], self._read_totals()
        seconds = max(1, now.frames - then.frames) / FRAME_RATE
        return Totals(*((new - old) / seconds for old, new in zip(then, now, strict=True)))

    def _read_totals(self) -> Totals:
        speech_frames = int(self.terminal.transmitter.frames_sent[FrameKind.SPEECH])
        return Totals(
            self.frames, speech_frames, self.data.counters.bytes_sent, self.data.counters.bytes_delivered
        )

    def _hear(self, line_bytes: bytes) -> None:
        if line_bytes:
            self._frames_unheard = 0
            heard = self._note(self.terminal.receive(line_bytes))
            self.playout.push(heard.samples, heard.kinds != _SPEECH)

    def _erase(self, missing: int) -> None:
        if missing > _LONGEST_ERASURE_BYTES:  # leave out whole frames only, so that sync holds
            missing = _LONGEST_ERASURE_BYTES + missing % FRAME_BYTES
        self.playout.push_concealed(self._note(self.terminal.erase(missing)).samples)

    def _note(self, heard: Heard) -> Heard:
        self.kinds_heard += heard.kinds.tobytes()
        return heard
