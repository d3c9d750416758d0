"""The 112-bit frame: sync pattern, flag, and 108 bits of speech codes or of the data channel."""

import numpy as np

from vadmux.jit import bank_kernel, kernel_input
from vadmux.lanes import WIDTH, fill, get, load, new_state, put, store
from vadmux.units import FRAME_BYTES, Bytes, Ints

SYNC = 0b110
# A frame's first byte, less its four payload bits.
DATA_HEADER = SYNC << 5
SPEECH_HEADER = DATA_HEADER | 1 << 4
_HEADER_BITS = 4
_WORDS = 4


@bank_kernel
def _pack(codes: Ints, widths: Ints, words: Ints, frames: Bytes) -> None:
    """Codes are shifted into four 32-bit words, a vector of channels at a time."""
    channels = frames.shape[1]
    for frame in range(len(frames)):
        for group in range(-(-channels // WIDTH)):
            word, free, index = fill(SPEECH_HEADER >> 4), 32 - _HEADER_BITS, 0
            for code_index, width in enumerate(widths):
                code = load(codes, frame * len(widths) + code_index, group)
                if width > free:
                    put(words, 0, index, word << free | code >> (width - free))
                    word, free, index = code, free + 32 - width, index + 1
                else:
                    word, free = word << width | code, free - width
            put(words, 0, index, word << free)
            for lane in range(min(WIDTH, channels - group * WIDTH)):
                for byte in range(FRAME_BYTES):
                    frames[frame, group * WIDTH + lane, byte] = words[0, byte >> 2, lane] >> (
                        24 - 8 * (byte & 3)
                    )


@bank_kernel
def _unpack(frames: Bytes, widths: Ints, words: Ints, codes: Ints) -> None:
    channels = frames.shape[1]
    for frame in range(len(frames)):
        for group in range(-(-channels // WIDTH)):
            for lane in range(min(WIDTH, channels - group * WIDTH)):
                for index in range(_WORDS):
                    joined = 0
                    for byte in range(4 * index, 4 * index + 4):
                        joined = joined << 8 | frames[frame, group * WIDTH + lane, min(byte, FRAME_BYTES - 1)]
                    words[0, index, lane] = joined
            position = _HEADER_BITS
            for code_index, width in enumerate(widths):
                index, used = position >> 5, position & 31
                code = get(words, 0, index) << used >> (32 - width)
                if used + width > 32:
                    code |= get(words, 0, index + 1) >> (64 - used - width)
                store(codes, frame * len(widths) + code_index, group, code)
                position += width


class FramePacker:
    """Packs codes as [frame, 24, channel] into speech frames as [frame, channel, byte], and unpacks them."""

    def __init__(self, widths: Ints) -> None:
        self._widths = widths
        self._words = new_state(WIDTH, _WORDS, np.int32)

    def pack(self, codes: Ints) -> Bytes:
        count, _, channels = codes.shape
        frames = np.empty((count, channels, FRAME_BYTES), np.uint8)
        _pack(codes.reshape(-1, channels), self._widths, self._words, frames)
        return frames

    def unpack(self, frames: Bytes) -> Ints:
        count, channels, _ = frames.shape
        codes = np.empty((count, len(self._widths), channels), np.int32)
        _unpack(kernel_input(frames, np.uint8), self._widths, self._words, codes.reshape(-1, channels))
        return codes
