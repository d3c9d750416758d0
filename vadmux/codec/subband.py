"""The subband coder: a filter bank, then ADPCM in each band, on a bank of channels.

Samples are [sample, channel] in whole frames. Codes are [frame, 24, channel], in the order of the wire.
Modes and marks are [frame, channel].
"""

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, UNMARKED, Adpcm
from vadmux.codec.filterbank import filter_bank
from vadmux.errors import VadmuxError, require_range
from vadmux.units import FRAME_SAMPLES, Array, Ints, Samples

MAX_CHANNELS = 65_536


class _Coder:
    def __init__(self, channels: int = 1, bands: int = 2) -> None:
        require_range("the number of channels", channels, 1, MAX_CHANNELS)
        self.channels = channels
        self._filters = filter_bank(bands)(channels)
        self._adpcm = [Adpcm(channels, group.bits, group.predictor_orders) for group in self._filters.groups]
        self.delay_samples = self._filters.delay_samples

    def _per_frame(self, values: Array | None, frames: int, default: int) -> Array:
        if values is None:
            return np.full((frames, self.channels), default, np.int32)
        if values.shape not in ((frames, self.channels), (frames, 1)):
            raise VadmuxError(f"expected a value for each of {(frames, self.channels)}, not {values.shape}")
        return values if values.shape[1] == self.channels else values.repeat(self.channels, axis=1)


class Encoder(_Coder):
    """Any block size gives the same codes."""

    def __init__(self, channels: int = 1, bands: int = 2) -> None:
        super().__init__(channels, bands)
        # The last block's subbands, as a decoder on a clean line has them.
        self.reconstruction: list[Samples] = []

    def process(self, samples: Samples, modes: Array | None = None, marks: Array | None = None) -> Ints:
        """A mark of 0 or 1 fixes the lowest bit of its frame's last code."""
        frames = self.frames_in(samples)
        modes, marks = self._per_frame(modes, frames, FULL_RATE), self._per_frame(marks, frames, UNMARKED)
        self.reconstruction, runs = [], []
        for adpcm, group, signal in zip(
            self._adpcm, self._filters.groups, self._filters.split(samples), strict=True
        ):
            codes, decoded = adpcm.encode(
                signal, modes, marks if group.places.stop == FRAME_SAMPLES else None
            )
            self.reconstruction.append(decoded)
            runs.append(codes)
        return self._in_wire_order(runs)

    def log_steps(self, samples: Samples) -> Samples:
        """Run free on the signal, and give the log2 of the step after each code. A frame's codes are 24 rows."""
        modes = self._per_frame(None, self.frames_in(samples), FULL_RATE)
        signals = zip(self._adpcm, self._filters.split(samples), strict=True)
        steps = self._in_wire_order([adpcm.log_steps(signal, modes) for adpcm, signal in signals])
        return steps.reshape(-1, self.channels)

    def _in_wire_order(self, per_group: list[Array]) -> Array:
        runs = [
            values.reshape(-1, group.places.stop - group.places.start, self.channels)
            for values, group in zip(per_group, self._filters.groups, strict=True)
        ]
        return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=1)

    def frames_in(self, samples: Samples) -> int:
        frames = len(samples) // FRAME_SAMPLES
        if samples.shape != (frames * FRAME_SAMPLES, self.channels):
            raise VadmuxError(
                f"expected whole frames of {self.channels} channels, not the shape {samples.shape}"
            )
        return frames


class Decoder(_Coder):
    """Its output is `delay_samples` behind the encoder's input."""

    def process(self, codes: Ints, modes: Array | None = None) -> Samples:
        if codes.shape[1:] != (FRAME_SAMPLES, self.channels):
            raise VadmuxError(f"expected codes as [frame, 24, {self.channels}], not the shape {codes.shape}")
        modes = self._per_frame(modes, len(codes), FULL_RATE)
        groups = zip(self._adpcm, self._filters.groups, strict=True)
        return self._filters.merge([adpcm.decode(codes[:, group.places], modes) for adpcm, group in groups])
