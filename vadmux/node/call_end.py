"""One end of a live call, with no I/O: the terminal and its playout buffer."""

from collections.abc import Sequence

from vadmux.call.playout import Playout
from vadmux.call.receiver import Heard
from vadmux.call.terminal import Terminal
from vadmux.link.session import Arrival
from vadmux.node.line_end import LineEnd
from vadmux.units import FRAME_BYTES, FrameKind, Samples
from vadmux.voice import VoiceSettings
from vadmux.wire.announcement import Announcement, find_announcement
from vadmux.wire.data.datalink import DataLink
from vadmux.wire.data.scale import ONE_LINE

_LONGEST_ERASURE_BYTES = 100 * FRAME_BYTES
_SEARCH_GAP_FRAMES = 250
_SPEECH = int(FrameKind.SPEECH)
# About a second of the line. What a node has taken from a user, it must send even if the user gives up.
LIVE_SCALE = ONE_LINE._replace(send_buffer_bytes=1 << 13)


class CallEnd(LineEnd):
    def __init__(self, voice: VoiceSettings, dialler: bool, epoch: int) -> None:
        super().__init__(DataLink(dialler, epoch, LIVE_SCALE))
        self.terminal = Terminal(voice, self.data)
        self.playout = Playout()
        self.kinds_heard = b""
        self.has_audio = False
        self._far_trunk: Announcement | None = None
        self._frames_to_search = 0

    @property
    def speech_frames(self) -> float:
        return self.terminal.transmitter.frames_sent[_SPEECH]

    @property
    def problem(self) -> str | None:
        if self._far_trunk:
            return f"the far end has {self._far_trunk}, but this end carries one call; nothing is played"
        return self.terminal.receiver.coder_mismatch

    @property
    def sync_losses(self) -> int:
        return self.terminal.receiver.sync_losses + super().sync_losses

    def transmit(self, samples: Samples | None, frames: int, verdict: bool | None = None) -> bytes:
        """With no audio the detector rests, or it would take digital silence for the room's noise."""
        self.has_audio = samples is not None and verdict is None
        line = self.terminal.idle(frames) if samples is None else self.terminal.transmit(samples, verdict)
        self._note_sent(frames)
        return line

    def receive(self, arrivals: Sequence[Arrival], frames: int) -> Samples:
        """Take what came since the last tick, and return the frames to play now."""
        self.kinds_heard = run = b""
        for missing, data in arrivals:
            if missing:
                self._hear(run)
                self._erase(missing)
                run = b""
            run += data
        self._hear(run)
        self._frames_to_search -= frames
        if self._frames_to_search <= 0 and run:
            self._frames_to_search = _SEARCH_GAP_FRAMES
            self._far_trunk = find_announcement(run)
        self._note_heard(frames, bool(run), self.terminal.receiver.locked)
        return self.playout.pull(frames)

    def _hear(self, line_bytes: bytes) -> None:
        if line_bytes:
            heard = self._note(self.terminal.receive(line_bytes))
            self.playout.push(heard.samples, heard.kinds != _SPEECH)

    def _erase(self, missing: int) -> None:
        if missing > _LONGEST_ERASURE_BYTES:  # leave out whole frames only, so that sync holds
            missing = _LONGEST_ERASURE_BYTES + missing % FRAME_BYTES
        self.playout.push_concealed(self._note(self.terminal.erase(missing)).samples)

    def _note(self, heard: Heard) -> Heard:
        self.kinds_heard += heard.kinds.tobytes()
        return heard
