"""One channel, end to end: Transmitter, Receiver, and the duplex Terminal that joins them to a data link."""

import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vadmux.codec.comfort import noise_dbov
from vadmux.codec.delay import WholeFrames
from vadmux.detect.base import Reading
from vadmux.errors import VadmuxError
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, SAMPLE_RATE, Bytes, FrameKind, Samples
from vadmux.voice import SpeechPlayer, SpeechSender, VoiceSettings
from vadmux.wire.data.datalink import DataLink
from vadmux.wire.deframer import Deframer
from vadmux.wire.frame import fill_slots, slots_of

# Silent frames that open a capture or a simulation. Lock takes 8 frames, or a few more by bad luck.
LEAD_IN_FRAMES = 16


class Heard(NamedTuple):
    """For each 2 ms frame: 24 float32 `samples` at 12 kHz, and a FrameKind in the uint8 `kinds`."""

    samples: Samples
    kinds: Bytes


def _count(counts: list[int], kinds: Bytes) -> None:
    listed = kinds.tobytes()
    for kind in range(len(counts)):
        counts[kind] += listed.count(kind)


def _filler() -> Callable[[int], bytes]:
    """Slots for a line with no data channel. They vary, or they might imitate the sync pattern."""
    generator = random.Random(0)
    return lambda slots: b"".join(generator.randbytes(FRAME_BYTES) for _ in range(slots))


class Transmitter:
    """Samples in, line bytes out. `fill(n)` supplies n slots of the data channel, 14 bytes each."""

    def __init__(
        self, settings: VoiceSettings | None = None, fill: Callable[[int], bytes] | None = None
    ) -> None:
        self._sender = SpeechSender(settings or VoiceSettings())
        self._fill = fill or _filler()
        self._frames = WholeFrames()
        self.delay_frames = self._sender.delay_frames
        # The kinds of the frames that the last call gave, and the count of each kind so far.
        self.kinds: Bytes = np.zeros(0, np.uint8)
        self.frames_sent = [0] * len(FrameKind)

    def lead_in(self, frames: int = LEAD_IN_FRAMES) -> bytes:
        """Silent frames to send before the first audio."""
        return self._emit(*self._sender.lead_in(frames))

    def process(self, samples: Samples) -> bytes:
        """Take 12 kHz [sample] within ±1, any number, and give the 14-byte frames that are ready."""
        samples = np.asarray(samples, np.float32)
        if samples.ndim != 1:
            raise VadmuxError(f"expected one channel of samples, not an array of shape {samples.shape}")
        return self._emit(*self._sender.process(self._frames.process(samples)[:, None]))

    def idle(self, frames: int) -> bytes:
        """Let frames pass while there is no audio. They are silent whatever the detector."""
        return self._emit(*self._sender.idle(frames))

    def flush(self) -> bytes:
        """End the audio, and give every frame that holds some of it."""
        last = self._frames.finish(self._sender.encoder.delay_samples)[:, None]
        frames, kinds = zip(self._sender.process(last), self._sender.flush(), strict=True)
        return self._emit(np.concatenate(frames), np.concatenate(kinds))

    @property
    def reading(self) -> Reading:
        """The detector's latest statistic and thresholds."""
        return self._sender.detector.reading(0)

    @property
    def noise_dbov(self) -> float:
        """The noise level last sent; -100 for digital silence."""
        return noise_dbov(int(self._sender.noise[0]))

    def _emit(self, frames: Bytes, kinds: Bytes) -> bytes:
        self.kinds = kinds[:, 0]
        _count(self.frames_sent, self.kinds)
        fill_slots(frames[:, 0], self.kinds, self._fill)
        return frames.tobytes()


class Receiver:
    """Line bytes in, at any bit offset; samples out. `accept` is handed the slots of the data channel."""

    def __init__(self, bands: int = 2, accept: Callable[[bytes], None] | None = None) -> None:
        self._player = SpeechPlayer(bands)
        self._deframer = Deframer(1, bands)
        self._accept = accept
        self._held = b""
        self._held_erased = False
        self.delay_samples = FRAME_SAMPLES + self._player.delay_samples
        self.frames_heard = [0] * len(FrameKind)

    def process(self, line: bytes) -> Heard:
        """Take any number of bytes. Every 14 give a frame of sound."""
        return self._hear(line, erased=False)

    def erase(self, byte_count: int) -> Heard:
        """Stand in for bytes that are known to be lost."""
        return self._hear(bytes(byte_count), erased=byte_count > 0)

    def flush(self) -> Heard:
        """End the line. No sync pattern follows its very last frame, so that one counts as lost."""
        return self._hear(bytes(-len(self._held) % FRAME_BYTES + FRAME_BYTES), erased=False)

    @property
    def locked(self) -> bool:
        """Whether the frames have been found."""
        return bool(self._deframer.locked[0])

    @property
    def sync_losses(self) -> int:
        """How many times lock has been lost."""
        return int(self._deframer.sync_losses[0])

    @property
    def lock_frames(self) -> int:
        """How many frames the last hunt for lock took."""
        return int(self._deframer.lock_frames[0])

    @property
    def coder_mismatch(self) -> str | None:
        """A message while the far end codes in another number of bands."""
        return self._deframer.coder_mismatch

    @property
    def noise_dbov(self) -> float:
        """The noise level last heard; -100 for digital silence."""
        return noise_dbov(int(self._player.noise[0]))

    def _hear(self, line: bytes, erased: bool) -> Heard:
        line = self._held + line
        count = len(line) // FRAME_BYTES
        missing = np.zeros((count, 1), np.bool_)
        if erased or self._held_erased:
            missing[: count if erased else 1] = True
        self._held = line[count * FRAME_BYTES :]
        self._held_erased = bool(self._held) and (erased or (self._held_erased and not count))
        blocks = np.frombuffer(line, np.uint8, count * FRAME_BYTES).reshape(count, 1, FRAME_BYTES)
        frames, kinds = self._deframer.process(blocks, missing)
        _count(self.frames_heard, kinds)
        if self._accept and (slots := slots_of(frames[:, 0], kinds[:, 0])):
            self._accept(slots)
        return Heard(self._player.process(frames, kinds)[:, 0], kinds[:, 0])


class Terminal:
    """One end of a duplex line, for a caller that keeps time: a frame goes out for each frame of audio."""

    def __init__(self, settings: VoiceSettings, data: DataLink) -> None:
        self.data = data
        self.transmitter = Transmitter(settings, data.fill)
        self.receiver = Receiver(settings.bands, data.accept)
        # These stand in for the first frames, while the look-ahead fills.
        self._lead_in = self.transmitter.lead_in(self.transmitter.delay_frames)
        self._lead_in_kinds = self.transmitter.kinds
        self._samples_taken = 0

    @property
    def delay_ms(self) -> float:
        """Algorithmic delay to a like far end: a frame, the look-ahead, the deframer and the filters."""
        samples = (1 + self.transmitter.delay_frames) * FRAME_SAMPLES + self.receiver.delay_samples
        return 1000 * samples / SAMPLE_RATE

    def transmit(self, samples: Samples) -> bytes:
        return self._after_lead_in(self.transmitter.process(samples), len(samples))

    def idle(self, frames: int) -> bytes:
        return self._after_lead_in(self.transmitter.idle(frames), frames * FRAME_SAMPLES)

    def _after_lead_in(self, line: bytes, sample_count: int) -> bytes:
        if self._lead_in:
            due, self._samples_taken = divmod(self._samples_taken + sample_count, FRAME_SAMPLES)
            self.transmitter.kinds = np.concatenate((self._lead_in_kinds[:due], self.transmitter.kinds))
            line = self._lead_in[: due * FRAME_BYTES] + line
            self._lead_in, self._lead_in_kinds = self._lead_in[due * FRAME_BYTES :], self._lead_in_kinds[due:]
        return line

    def receive(self, line: bytes) -> Heard:
        return self.receiver.process(line)

    def erase(self, byte_count: int) -> Heard:
        return self.receiver.erase(byte_count)
