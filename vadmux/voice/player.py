"""The receiving half of the speech path: decode, conceal what is lost, and add comfort noise."""

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.codec.comfort import ComfortNoise
from vadmux.codec.conceal import Concealer
from vadmux.codec.filterbank import code_widths
from vadmux.codec.subband import Decoder
from vadmux.jit import bank_kernel, kernel_input
from vadmux.units import FRAME_SAMPLES, Bytes, FrameKind, Ints, Samples
from vadmux.wire.floor import LENT_BITS
from vadmux.wire.frame import FramePacker
from vadmux.wire.marker import TURN_BITS, read_word

_MARKER = FrameKind.MARKER.value
_SILENT_MODE = np.int32(SILENT).tobytes()
# After this much silence in every channel, the decoder and concealment hold only zeros, and need not run.
_REST_FRAMES = 40
_MODE_OF_KIND = np.array([FULL_RATE, SILENT, SILENT, LOST], np.int32)


@bank_kernel
def _read_noise(frames: Bytes, kinds: Bytes, latest: Ints, descriptions: Ints) -> None:
    for frame in range(len(frames)):
        for channel in range(len(latest)):
            if kinds[frame, channel] == _MARKER:
                latest[channel] = read_word(frames, frame, channel) >> TURN_BITS
            descriptions[frame, channel] = latest[channel]


def read_noise(frames: Bytes, kinds: Bytes, latest: Ints) -> Ints:
    """The noise description in force at each frame. `latest` carries it from call to call."""
    descriptions = np.empty(kinds.shape, np.int32)
    _read_noise(kernel_input(frames, np.uint8), kinds, latest, descriptions)
    return descriptions


def _all_silent(modes: Ints) -> bool:
    return modes.tobytes() == _SILENT_MODE * modes.size


class Listener:
    """Codes to sound, however they travelled."""

    def __init__(self, bands: int = 2, channels: int = 1) -> None:
        self._decoder = Decoder(channels, bands)
        self._concealer = Concealer(channels)
        self._comfort = ComfortNoise(channels)
        self.delay_samples = self._decoder.delay_samples
        self._silent_frames = 0

    def needs_codes(self, modes: Ints) -> bool:
        return self._silent_frames < _REST_FRAMES or not _all_silent(modes)

    def process(self, codes: Ints | None, modes: Ints, noise: Ints) -> Samples:
        """Modes and noise descriptions are [frame, channel]. Codes that are not needed may be None."""
        if codes is not None and self.needs_codes(modes):
            self._silent_frames = self._silent_frames + len(modes) if _all_silent(modes) else 0
            audio = self._decoder.process(codes, modes)
            self._concealer.process(audio, modes)
        else:
            audio = np.zeros((len(modes) * FRAME_SAMPLES, modes.shape[1]), np.float32)
        self._comfort.add(audio, noise, modes)
        return audio


class SpeechPlayer:
    """Takes what a Deframer gives. Its output is `delay_samples` behind the frames."""

    def __init__(self, bands: int = 2, channels: int = 1) -> None:
        self._packer = FramePacker(code_widths(bands))
        self._listener = Listener(bands, channels)
        self.delay_samples = self._listener.delay_samples
        # The description last heard on each channel.
        self.noise = np.zeros(channels, np.int32)

    def process(self, frames: Bytes, kinds: Bytes, loans: Bytes | None = None) -> Samples:
        """The decoder takes no notice of the top bits that a frame has lent."""
        noise, modes = read_noise(frames, kinds, self.noise), _MODE_OF_KIND.take(kinds)
        if loans is not None and loans.tobytes().strip(b"\0"):
            modes -= LENT_BITS.take(loans)
        codes = self._packer.unpack(frames) if self._listener.needs_codes(modes) else None
        return self._listener.process(codes, modes, noise)
