"""The receiving half of the speech path: decode, conceal what is lost, and add comfort noise."""

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.codec.comfort import ComfortNoise
from vadmux.codec.conceal import Concealer
from vadmux.codec.concentrator import Concentrator
from vadmux.codec.filterbank import code_widths
from vadmux.codec.subband import MovableDecoder
from vadmux.jit import bank_kernel, kernel_input
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Bytes, FrameKind, Ints, Samples
from vadmux.wire.floor import STOLEN_BITS
from vadmux.wire.frame import FramePacker
from vadmux.wire.marker import TURN_BITS, read_word

MOST_MUTED_FRAMES = FRAME_RATE // 2
# Two special noise descriptions. Both have a level of zero, but no sender ever sends the second.
DIGITAL_SILENCE, NOT_YET_DESCRIBED = 0, 1

_MARKER = FrameKind.MARKER.value
_SILENT_MODE = np.int32(SILENT).tobytes()
# After this much silence in every channel, the decoder is flushed and the concealer holds only zeros, so
# neither needs to run.
_FLUSHED_FRAMES = 40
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


class ConcealingDecoder:
    """A decoder with loss concealment and comfort noise. It takes codes, so calls and trunks share it."""

    def __init__(self, bands: int = 2, channels: int = 1, concentrated: bool = False) -> None:
        self._decoder = MovableDecoder(channels, bands)
        self._concealer = Concealer(channels)
        self._comfort = ComfortNoise(channels)
        banks = self._decoder, self._concealer, self._comfort
        self._concentrator = Concentrator(channels, banks, concentrated)
        self.delay_samples = self._decoder.delay_samples
        self._silent_frames = 0
        # For each channel that was reset, the most frames for which it may still be muted.
        self._muted: dict[int, int] = {}

    def needs_codes(self, modes: Ints) -> bool:
        return self._silent_frames < _FLUSHED_FRAMES or not _all_silent(modes)

    def process(self, codes: Ints | None, modes: Ints, noise: Ints) -> Samples:
        """Modes and noise descriptions are [frame, channel]. Codes that are not needed may be None."""
        if not self._muted:
            return self._play(codes, modes, noise)
        audio = np.empty((len(modes) * FRAME_SAMPLES, modes.shape[1]), np.float32)
        ends = (modes == SILENT) & (noise == DIGITAL_SILENCE)
        first = 0
        while first < len(modes):
            for channel in [channel for channel in self._muted if ends[first, channel]]:
                self._concentrator.reset(channel)
                del self._muted[channel]
            # The block is cut wherever a channel's muting ends, so that its size makes no difference.
            coming = np.flatnonzero(ends[first:, list(self._muted)].any(axis=1))
            count = min([len(modes) - first, *coming[:1].tolist(), *self._muted.values()])
            part = slice(first, first + count)
            played = self._play(None if codes is None else codes[part], modes[part], noise[part])
            played[:, list(self._muted)] = 0
            audio[part.start * FRAME_SAMPLES : part.stop * FRAME_SAMPLES] = played
            self._muted = {channel: left - count for channel, left in self._muted.items() if left > count}
            first += count
        return audio

    def reset(self, channel: int) -> None:
        """Forget one channel's call, and mute the channel while the rest of that call arrives.

        Muting ends at a silent frame described as digital silence, which the far sender sends after its own
        reset. It lasts MOST_MUTED_FRAMES at most.
        """
        self._concentrator.reset(channel)
        self._muted[channel] = MOST_MUTED_FRAMES

    def _play(self, codes: Ints | None, modes: Ints, noise: Ints) -> Samples:
        lanes = self._concentrator
        if lanes.enabled:
            lanes.follow(len(modes), modes < SILENT, noise > NOT_YET_DESCRIBED)
        modes, noise = lanes.gather(modes), lanes.gather(noise)
        if codes is not None and self.needs_codes(modes):
            self._silent_frames = self._silent_frames + len(modes) if _all_silent(modes) else 0
            audio = self._decoder.process(lanes.gather(codes), modes)
            self._concealer.process(audio, modes)
        else:
            audio = np.zeros((len(modes) * FRAME_SAMPLES, modes.shape[1]), np.float32)
        self._comfort.add(audio, noise, modes)
        return lanes.scatter(audio)


class SpeechPlayer:
    """Turns a Deframer's frames into audio. Its output is `delay_samples` behind the frames."""

    def __init__(self, bands: int = 2, channels: int = 1) -> None:
        self._packer = FramePacker(code_widths(bands))
        self._decoder = ConcealingDecoder(bands, channels)
        self.delay_samples = self._decoder.delay_samples
        # The description last heard on each channel.
        self.noise = np.zeros(channels, np.int32)

    def process(
        self, frames: Bytes, kinds: Bytes, steal_states: Bytes | None = None, rate_modes: Bytes | None = None
    ) -> Samples:
        """Decode frames as [frame, channel, 14] into [sample, channel].

        The decoder ignores the top bits of each code that the data floor stole (`steal_states`, see
        wire/floor.py), or that FEC parity took (`rate_modes`).
        """
        noise, modes = read_noise(frames, kinds, self.noise), _MODE_OF_KIND.take(kinds)
        if steal_states is not None and steal_states.tobytes().strip(b"\0"):
            modes -= STOLEN_BITS.take(steal_states)
        if rate_modes is not None and len(rate_modes):
            modes -= rate_modes
        codes = self._packer.unpack(frames) if self._decoder.needs_codes(modes) else None
        return self._decoder.process(codes, modes, noise)

    def reset(self, channel: int) -> None:
        """Forget one channel's call, and play zeros until the far sender has dropped it too, or for 0.5 s."""
        self._decoder.reset(channel)
        if self.noise[channel] != DIGITAL_SILENCE:
            self.noise[channel] = NOT_YET_DESCRIBED
