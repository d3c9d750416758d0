"""The sending half of one call: samples in, line bytes out."""

import math
import random
from collections.abc import Callable
from functools import partial

import numpy as np

from vadmux.arguments import checked
from vadmux.codec.comfort import noise_dbov
from vadmux.codec.delay import WholeFrames
from vadmux.codec.samples import one_channel
from vadmux.detect.base import Reading
from vadmux.errors import VadmuxError, require_range
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, Bytes, FrameKind, Samples
from vadmux.voice import SpeechSender, VoiceSettings
from vadmux.wire.floor import STOLEN_BITS
from vadmux.wire.scrambler import ROUND
from vadmux.wire.slots import NOTHING_STOLEN, SlotWriter

# Silent frames that open a capture or a simulation. Lock takes 8 frames, or a few more by bad luck.
LEAD_IN_FRAMES = 16
_SPEECH = FrameKind.SPEECH.value


def count_kinds(counts: list[int], kinds: Bytes) -> None:
    listed = kinds.tobytes()
    for kind in range(len(counts)):
        counts[kind] += listed.count(kind)


def _filler() -> Callable[[int], bytes]:
    """Slots for a line with no data channel. They vary, or they might imitate the sync pattern."""
    generator = random.Random(0)
    return lambda slots: b"".join(generator.randbytes(FRAME_BYTES) for _ in range(slots))


class Transmitter:
    """The transmitter of one call. It takes audio and returns line bytes.

    `fill(n)` supplies n slots of the data channel, 14 bytes each. With a data floor, bits are stolen from
    speech while `waiting()` is true. By default that is always, if there is a `fill`.
    """

    # The output is always a multiple of this many frames.
    step_frames = 1

    @checked()
    def __init__(
        self,
        settings: VoiceSettings | None = None,
        fill: Callable[[int], bytes] | None = None,
        waiting: Callable[[], bool] | None = None,
    ) -> None:
        self._sender = self._new_sender(settings or VoiceSettings())
        self._fill = fill or _filler()
        if self._sender.floor:
            self._sender.floor.waiting = waiting or (lambda: fill is not None)
        self._frames, self._slots = WholeFrames(), SlotWriter()
        self.delay_frames = self._sender.delay_frames
        # The kinds of the frames that the last call gave, and the count of each kind so far.
        self.kinds: Bytes = np.zeros(0, np.uint8)
        self.frames_sent = [0] * len(FrameKind)
        # With a data floor: those frames' steal states (see wire/floor.py), and the count of speech frames
        # that have had bits stolen.
        self.loans = NOTHING_STOLEN
        self.frames_lent = 0
        # With FEC: the bit-rate mode that each of those frames used to make room for parity.
        self.rungs = NOTHING_STOLEN

    @checked()
    def lead_in(self, frames: int = LEAD_IN_FRAMES) -> bytes:
        """Silent frames to send before the first audio."""
        require_range("frames", frames, 0, math.inf)
        return self._emit(*self._sender.lead_in(frames))

    @checked()
    def process(self, samples: Samples, verdict: bool | None = None) -> bytes:
        """Take 12 kHz [sample] within ±1, any number, and give the 14-byte frames that are ready.

        A `verdict` says that they are speech, or that they are background, in place of the detector.
        """
        return self._send(self._frames.process(one_channel(samples))[:, None], verdict)

    @checked()
    def idle(self, frames: int) -> bytes:
        """Let frames pass while there is no audio. They are silent whatever the detector."""
        require_range("frames", frames, 0, math.inf)
        return self._send(np.zeros((frames * FRAME_SAMPLES, 1), np.float32), verdict=False)

    def flush(self) -> bytes:
        """End the audio, and give every frame that holds some of it."""
        last = self._frames.finish(self._sender.encoder.delay_samples)[:, None]
        return self._joined([partial(self._send, last, None), lambda: self._emit(*self._sender.flush())])

    def reset(self) -> None:
        """Drop all that is held of the audio so far. What follows is a new call on the same line."""
        self._frames = WholeFrames()
        self._sender.reset(0)

    @property
    def reading(self) -> Reading:
        """The detector's latest statistic and thresholds."""
        return self._sender.detector.reading(0)

    @property
    def noise_dbov(self) -> float:
        """The noise level last sent; -100 for digital silence."""
        return noise_dbov(int(self._sender.noise[0]))

    def _new_sender(self, settings: VoiceSettings) -> SpeechSender:
        if settings.fec:
            raise VadmuxError("a Transmitter has no error correction; use encode, simulate or a live node")
        return SpeechSender(settings)

    def _send(self, samples: Samples, verdict: bool | None) -> bytes:
        if self._sender.floor:
            # Split the audio at each round, so that a round is decided after the one before has taken its
            # slots, whatever the size of the block.
            first = self._sender.frames_to_next_round * FRAME_SAMPLES
            if edges := range(first, len(samples), ROUND * FRAME_SAMPLES):
                return self._joined([partial(self._send, part, verdict) for part in np.split(samples, edges)])
        return self._emit(*self._sender.process(samples, verdict))

    def _joined(self, steps: list[Callable[[], bytes]]) -> bytes:
        lines, *notes = zip(*((step(), self.kinds, self.loans, self.rungs) for step in steps), strict=True)
        self.kinds, self.loans, self.rungs = map(np.concatenate, notes)
        return b"".join(lines)

    def _emit(self, frames: Bytes, kinds: Bytes) -> bytes:
        self.kinds, self.loans = kinds[:, 0], self._sender.steal_states
        count_kinds(self.frames_sent, self.kinds)
        if len(self.loans):
            self.frames_lent += int(np.count_nonzero(STOLEN_BITS.take(self.loans[self.kinds == _SPEECH])))
        self._slots.write(frames[:, 0], self.kinds, self._fill, self.loans)
        return frames.tobytes()
