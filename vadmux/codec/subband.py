"""The subband coder: a filter bank, then ADPCM in each band, on a bank of channels.

Samples are [sample, channel] in whole frames. Codes are [frame, 24, channel], in the order of the wire.
Modes are [frame, channel]; the default is the full rate.
"""

import numpy as np

from vadmux.arguments import checked
from vadmux.codec.adpcm import NO_MARKS, RATE_MODES, STATE_ROWS, Adpcm
from vadmux.codec.filterbank import filter_bank
from vadmux.errors import VadmuxError, require_range
from vadmux.jit import bank_kernel, kernel_input
from vadmux.units import FRAME_SAMPLES, Array, Bytes, Ints, Samples

MAX_CHANNELS = 65_536


@bank_kernel
def _lowest(modes: Ints) -> int:
    lowest = 0
    for row in modes:
        for channel in range(len(row)):
            lowest = min(lowest, row[channel])
    return lowest


class _Coder:
    @checked()
    def __init__(self, channels: int = 1, bands: int = 2) -> None:
        require_range("the number of channels", channels, 1, MAX_CHANNELS)
        self.channels = channels
        self._filters = filter_bank(bands)(channels)
        self._adpcm = [
            Adpcm(channels, group.bits, group.predictor_orders, group.shaping)
            for group in self._filters.groups
        ]
        self._lowest_mode = 1 - len(RATE_MODES) if bands == 2 else 0
        self.delay_samples = self._filters.delay_samples

    @checked()
    def reset(self, channel: int) -> None:
        """Put one channel in the flushed state, as a long silence would. The others are not touched."""
        self.reset_filters(channel)
        for adpcm in self._adpcm:
            adpcm.reset(channel)

    @checked()
    def reset_filters(self, channel: int) -> None:
        """Forget only the audio in one channel's filters. The other end of the line need not do the same."""
        require_range("the channel", channel, 0, self.channels - 1)
        self._filters.reset(channel)

    def _modes(self, modes: Array | None, frames: int) -> Ints:
        if modes is None:
            return np.zeros((frames, self.channels), np.int32)
        if modes.shape != (frames, self.channels):
            raise VadmuxError(f"expected modes of the shape {(frames, self.channels)}, not {modes.shape}")
        modes = kernel_input(modes, np.int32)
        if _lowest(modes) < self._lowest_mode:
            raise VadmuxError(f"this coder's modes start at {self._lowest_mode}, not {modes.min()}")
        return modes


class Encoder(_Coder):
    """The subband ADPCM encoder, for a bank of 12 kHz channels in 2 or 5 bands.

    Any block size gives the same codes.
    """

    @checked()
    def __init__(self, channels: int = 1, bands: int = 2) -> None:
        super().__init__(channels, bands)
        # The last block's subbands, as a decoder on a clean line has them.
        self.reconstruction: list[Samples] = []

    @checked(samples=np.ndarray, modes=np.ndarray | None, marks=np.ndarray)
    def process(self, samples: Samples, modes: Array | None = None, marks: Bytes = NO_MARKS) -> Ints:
        """Float32 [sample, channel] in whole frames of 24 gives int32 codes as [frame, 24, channel].

        `modes` is [frame, channel]: 0 is the full rate, 1 and 2 drop that many bits from each code, 3 is
        silent and 4 lost. With two bands, -1 to -5 are 5+3, 5+2, 4+2, 3+2 and 3+0 bits. A frame's mark, 0 or
        1, fixes the lowest bit of its last code in every channel.
        """
        modes = self._modes(modes, self.frames_in(samples))
        if len(marks) not in (0, len(modes)):
            raise VadmuxError(f"expected a mark for each of {len(modes)} frames, not {len(marks)}")
        self.reconstruction, runs = [], []
        for adpcm, signal in zip(self._adpcm, self._filters.split(samples), strict=True):
            codes, decoded = adpcm.encode(signal, modes, marks if adpcm is self._adpcm[-1] else NO_MARKS)
            self.reconstruction.append(decoded)
            runs.append(codes)
        return self._in_wire_order(runs).reshape(-1, FRAME_SAMPLES, self.channels)

    @checked(samples=np.ndarray)
    def log_steps(self, samples: Samples) -> Samples:
        """Encode every frame at the full rate, and return the log2 of the step size after each code.

        The result is [code, channel], with 24 rows for each frame.
        """
        modes = self._modes(None, self.frames_in(samples))
        signals = zip(self._adpcm, self._filters.split(samples), strict=True)
        steps = self._in_wire_order([adpcm.log_steps(signal, modes) for adpcm, signal in signals])
        return steps.reshape(-1, self.channels)

    def _in_wire_order(self, per_group: list[Array]) -> Array:
        if len(per_group) == 1:
            return per_group[0]
        runs = [
            values.reshape(-1, group.positions.stop - group.positions.start, self.channels)
            for values, group in zip(per_group, self._filters.groups, strict=True)
        ]
        return np.concatenate(runs, axis=1)

    @checked(samples=np.ndarray)
    def frames_in(self, samples: Samples) -> int:
        """How many 2 ms frames [sample, channel] holds. Any other shape is refused."""
        frames = len(samples) // FRAME_SAMPLES
        if samples.shape != (frames * FRAME_SAMPLES, self.channels):
            raise VadmuxError(
                f"expected whole frames of {self.channels} channels, not the shape {samples.shape}"
            )
        return frames


class Decoder(_Coder):
    """The subband ADPCM decoder, for a bank of channels.

    Its output is `delay_samples`, at 12 kHz, behind the encoder's input.
    """

    @checked(codes=np.ndarray, modes=np.ndarray | None)
    def process(self, codes: Ints, modes: Array | None = None) -> Samples:
        """Codes as [frame, 24, channel], with the encoder's modes, give float32 [sample, channel]."""
        if codes.shape[1:] != (FRAME_SAMPLES, self.channels):
            raise VadmuxError(f"expected codes as [frame, 24, {self.channels}], not the shape {codes.shape}")
        modes = self._modes(modes, len(codes))
        groups = zip(self._adpcm, self._filters.groups, strict=True)
        return self._filters.merge(
            [adpcm.decode(codes[:, group.positions], modes) for adpcm, group in groups]
        )


class _MovableCoder(_Coder):
    def rearrange(self, order: Array) -> None:
        """A bank of one channel keeps its state in another form, so both banks must have at least two."""
        self._filters.rearrange(order)
        for adpcm in self._adpcm:
            adpcm.rearrange(order)
        self.channels = len(order)


class MovableEncoder(Encoder, _MovableCoder):
    """An encoder that can stand behind a concentrator."""


class MovableDecoder(Decoder, _MovableCoder):
    """A decoder that can stand behind a concentrator."""


class ListeningEncoder(_MovableCoder):
    """The default detector's two-band encoder. It codes every frame, and returns its state, not codes."""

    def process(self, samples: Samples, stretch_samples: int) -> Samples:
        """The rows of `Adpcm.listen` for each stretch, as [stretch, STATE_ROWS, band, channel]."""
        modes = self._modes(None, len(samples) // stretch_samples)
        state = self._adpcm[0].listen(self._filters.split(samples)[0], modes)
        return state.reshape(len(modes), STATE_ROWS, 2, self.channels)
