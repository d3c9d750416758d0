"""One channel, end to end: Transmitter, Receiver, and the duplex Terminal that joins them to a data link."""

import random
from collections.abc import Callable
from functools import partial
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
from vadmux.wire.floor import LENT_BITS
from vadmux.wire.scrambler import ROUND
from vadmux.wire.slots import NO_LOANS, SlotReader, SlotWriter

# Silent frames that open a capture or a simulation. Lock takes 8 frames, or a few more by bad luck.
LEAD_IN_FRAMES = 16
_SPEECH = FrameKind.SPEECH.value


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
    """Samples in, line bytes out. `fill(n)` supplies n slots of the data channel, 14 bytes each.

    With a data floor, speech lends bits while `waiting()` is true: by default always, if there is a `fill`.
    """

    def __init__(
        self,
        settings: VoiceSettings | None = None,
        fill: Callable[[int], bytes] | None = None,
        waiting: Callable[[], bool] | None = None,
    ) -> None:
        self._sender = SpeechSender(settings or VoiceSettings())
        self._fill = fill or _filler()
        if self._sender.floor:
            self._sender.floor.waiting = waiting or (lambda: fill is not None)
        self._frames, self._slots = WholeFrames(), SlotWriter()
        self.delay_frames = self._sender.delay_frames
        # The kinds of the frames that the last call gave, and the count of each kind so far.
        self.kinds: Bytes = np.zeros(0, np.uint8)
        self.frames_sent = [0] * len(FrameKind)
        # With a floor, the loans of those frames; and how many speech frames have lent bits so far.
        self.loans = NO_LOANS
        self.frames_lent = 0

    def lead_in(self, frames: int = LEAD_IN_FRAMES) -> bytes:
        """Silent frames to send before the first audio."""
        return self._emit(*self._sender.lead_in(frames))

    def process(self, samples: Samples, verdict: bool | None = None) -> bytes:
        """Take 12 kHz [sample] within ±1, any number, and give the 14-byte frames that are ready.

        A `verdict` says that they are speech, or that they are background, in place of the detector.
        """
        samples = np.asarray(samples, np.float32)
        if samples.ndim != 1:
            raise VadmuxError(f"expected one channel of samples, not an array of shape {samples.shape}")
        return self._send(self._frames.process(samples)[:, None], verdict)

    def idle(self, frames: int) -> bytes:
        """Let frames pass while there is no audio. They are silent whatever the detector."""
        return self._send(np.zeros((frames * FRAME_SAMPLES, 1), np.float32), verdict=False)

    def flush(self) -> bytes:
        """End the audio, and give every frame that holds some of it."""
        last = self._frames.finish(self._sender.encoder.delay_samples)[:, None]
        return self._joined([partial(self._send, last, None), lambda: self._emit(*self._sender.flush())])

    @property
    def reading(self) -> Reading:
        """The detector's latest statistic and thresholds."""
        return self._sender.detector.reading(0)

    @property
    def noise_dbov(self) -> float:
        """The noise level last sent; -100 for digital silence."""
        return noise_dbov(int(self._sender.noise[0]))

    def _send(self, samples: Samples, verdict: bool | None) -> bytes:
        if self._sender.floor:
            # Each round is decided after the one before has taken its slots, whatever the size of the block.
            first = self._sender.frames_to_next_round * FRAME_SAMPLES
            if edges := range(first, len(samples), ROUND * FRAME_SAMPLES):
                return self._joined([partial(self._send, part, verdict) for part in np.split(samples, edges)])
        return self._emit(*self._sender.process(samples, verdict))

    def _joined(self, steps: list[Callable[[], bytes]]) -> bytes:
        lines, kinds, loans = zip(*((step(), self.kinds, self.loans) for step in steps), strict=True)
        self.kinds, self.loans = np.concatenate(kinds), np.concatenate(loans)
        return b"".join(lines)

    def _emit(self, frames: Bytes, kinds: Bytes) -> bytes:
        self.kinds, self.loans = kinds[:, 0], self._sender.loans
        _count(self.frames_sent, self.kinds)
        if len(self.loans):
            self.frames_lent += int(np.count_nonzero(LENT_BITS.take(self.loans[self.kinds == _SPEECH])))
        self._slots.write(frames[:, 0], self.kinds, self._fill, self.loans)
        return frames.tobytes()


class Receiver:
    """Line bytes in, at any bit offset; samples out. `accept` is handed the slots of the data channel."""

    def __init__(self, bands: int = 2, accept: Callable[[bytes], None] | None = None) -> None:
        self._player = SpeechPlayer(bands)
        self._deframer = Deframer(1, bands)
        self._accept = accept
        self._slots = SlotReader()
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

    @property
    def unused_slots(self) -> int:
        """The slots that the far end's data floor could have carried in the last call, but had no use for."""
        return self._slots.unused_slots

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
        loans = self._deframer.loans
        if self._accept and (slots := self._slots.read(frames[:, 0], kinds[:, 0], loans[:, 0])):
            self._accept(slots)
        return Heard(self._player.process(frames, kinds, loans)[:, 0], kinds[:, 0])


class Terminal:
    """One end of a duplex line, for a caller that keeps time: a frame goes out for each frame of audio."""

    def __init__(self, settings: VoiceSettings, data: DataLink) -> None:
        self.data = data
        data.has_floor = settings.data_floor_kbps > 0
        self.transmitter = Transmitter(settings, data.fill, lambda: data.waiting)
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

    def transmit(self, samples: Samples, verdict: bool | None = None) -> bytes:
        return self._after_lead_in(self.transmitter.process(samples, verdict), len(samples))

    def idle(self, frames: int) -> bytes:
        return self._after_lead_in(self.transmitter.idle(frames), frames * FRAME_SAMPLES)

    def _after_lead_in(self, line: bytes, sample_count: int) -> bytes:
        self.data.clock.seconds += sample_count / SAMPLE_RATE
        if self._lead_in:
            due, self._samples_taken = divmod(self._samples_taken + sample_count, FRAME_SAMPLES)
            self.transmitter.kinds = np.concatenate((self._lead_in_kinds[:due], self.transmitter.kinds))
            line = self._lead_in[: due * FRAME_BYTES] + line
            self._lead_in, self._lead_in_kinds = self._lead_in[due * FRAME_BYTES :], self._lead_in_kinds[due:]
        return line

    def receive(self, line: bytes) -> Heard:
        heard = self.receiver.process(line)
        self.data.count_unused(self.receiver.unused_slots)
        return heard

    def erase(self, byte_count: int) -> Heard:
        return self.receiver.erase(byte_count)
