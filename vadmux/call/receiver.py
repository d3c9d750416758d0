"""The receiving half of one call: line bytes in, samples out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vadmux.arguments import checked
from vadmux.call.sender import count_kinds
from vadmux.codec.comfort import noise_dbov
from vadmux.errors import require_range
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, Bytes, Flags, FrameKind, Samples
from vadmux.voice.pauses import PauseHandling, make_player
from vadmux.wire.deframer import Deframer
from vadmux.wire.slots import NOTHING_STOLEN, SlotReader
from vadmux.wire.sync_errors import SyncErrorMeter

_LOST = int(FrameKind.LOST)


class Heard(NamedTuple):
    """The audio that a Receiver decoded.

    Each 2 ms frame has 24 float32 `samples` at 12 kHz, and a FrameKind in the uint8 `kinds`.
    """

    samples: Samples
    kinds: Bytes

    def __repr__(self) -> str:
        speech = np.count_nonzero(self.kinds == FrameKind.SPEECH)
        return f"<Heard: {len(self.kinds)} frames, {speech} of them speech>"


class Receiver:
    """The receiver of one call. It takes line bytes, at any bit offset, and returns audio.

    It calls `accept` with the slots of the data channel. `flushing` and `comfort_noise` are as in `decode`.
    """

    # The slots that the far end's data floor could have carried in the last call, but had no use for.
    unused_slots = 0

    @checked()
    def __init__(
        self,
        bands: int = 2,
        accept: Callable[[bytes], None] | None = None,
        *,
        flushing: bool = True,
        comfort_noise: bool = True,
    ) -> None:
        self._player = make_player(bands, PauseHandling(flushing, comfort_noise))
        self._deframer = Deframer(1, bands)
        self._accept = accept
        self._slots, self._sync_errors = SlotReader(), SyncErrorMeter()
        self._held = b""
        self._held_erased = False
        self.late_frames = 1
        self.delay_samples = FRAME_SAMPLES + self._player.delay_samples
        self.frames_heard = [0] * len(FrameKind)
        # For each frame last returned: its steal state (see wire/floor.py), and with FEC, the bit-rate mode
        # that made room for parity.
        self.loans = self.rungs = NOTHING_STOLEN

    @checked()
    def process(self, line: bytes) -> Heard:
        """Take any number of bytes. Every 14 give a frame of sound."""
        return self._hear(line, erased=False)

    @checked()
    def erase(self, byte_count: int) -> Heard:
        """Conceal bytes that are known to be lost, and keep the frame alignment."""
        require_range("byte_count", byte_count, 0, math.inf)
        return self._hear(bytes(byte_count), erased=byte_count > 0)

    def flush(self) -> Heard:
        """End the line. No sync pattern follows its very last frame, so that one counts as lost."""
        return self._hear(bytes(-len(self._held) % FRAME_BYTES + FRAME_BYTES), erased=False)

    def reset(self) -> None:
        """Forget the call, and play zeros until the far end has dropped it too, or for 0.5 s."""
        self._player.reset(0)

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
    def bit_error_rate(self) -> float:
        """The line's bit error rate, estimated from the sync patterns of the last three seconds or so."""
        return self._sync_errors.error_rate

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
        frames, kinds = self._deframe(blocks, missing)
        count_kinds(self.frames_heard, kinds)
        samples = self._player.process(frames, kinds, self.loans[:, None], self.rungs[:, None])
        return Heard(samples[:, 0], kinds[:, 0])

    def _deframe(self, blocks: Bytes, missing: Flags) -> tuple[Bytes, Bytes]:
        """Return the frames and their kinds, and pass their data slots to `accept`."""
        frames, kinds = self._deframer.process(blocks, missing)
        self._sync_errors.count(frames[:, 0, 0][kinds[:, 0] != _LOST].tobytes())
        self.loans = self._deframer.steal_states[:, 0]
        if self._accept and (slots := self._slots.read(frames[:, 0], kinds[:, 0], self.loans)):
            self._accept(slots)
        self.unused_slots = self._slots.unused_slots
        return frames, kinds
