"""The speech in a period's frames: for each 2 ms in turn, the holders' codes in the order of the talkers.

At the full rate a talker's codes fill one frame. With bits dropped they run on into the next. Each talker's
are XORed with a mask of its own, so that even bits that were taken for another's could give only noise.
"""

import numpy as np

from vadmux.codec.adpcm import LOST, SILENT
from vadmux.jit import bank_kernel, inline
from vadmux.trunk.control import HEADER_BITS
from vadmux.trunk.plan import PERIOD_FRAMES, RATE_MODE_BITS, TrunkPlan
from vadmux.trunk.rate_modes import Shares
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, PAYLOAD_BITS, Bytes, Ints
from vadmux.wire.frame import DATA_HEADER, SPEECH_HEADER
from vadmux.wire.marker import count_ones

_PAIRS = FRAME_SAMPLES // 2
# A frame is suspect if this many bits are wrong in its header, the one before and the two after.
_WRONG_TO_DOUBT = 3


@inline
def _mask(talker: int, frame: int, pair: int) -> int:
    return (talker + 1) * 0x9E3779B1 * (2 * (frame * _PAIRS + pair) + 0x2F0B) >> 19 & 0x1FF


@inline
def _header(index: int, first: int, speech_bits: int) -> int:
    return SPEECH_HEADER if 0 <= (index - first) * PAYLOAD_BITS < speech_bits else DATA_HEADER


@bank_kernel
def _pack(message_frames: Ints, modes: Ints, speech_bits: Ints, codes: Ints, periods: Bytes) -> None:
    for period, line in enumerate(periods):
        first = 0 | message_frames[period]
        for index in range(len(line) // FRAME_BYTES):
            line[index * FRAME_BYTES] = _header(index, first, speech_bits[period])
        # Bits are gathered in `held`, which starts with room for the header, and leave it a byte at a time.
        byte, held, count, room = first * FRAME_BYTES, 0, HEADER_BITS, PAYLOAD_BITS
        for step in range(PERIOD_FRAMES):
            frame = period * PERIOD_FRAMES + step
            for talker in range(modes.shape[1]):
                if modes[frame, talker] >= SILENT:
                    continue
                low_bits, high_bits = RATE_MODE_BITS[-modes[frame, talker]]
                width = low_bits + high_bits
                for pair in range(_PAIRS):
                    both = codes[frame, 2 * pair, talker] << high_bits | codes[frame, 2 * pair + 1, talker]
                    both, size = (both ^ _mask(talker, step, pair)) & (1 << width) - 1, width
                    room -= width
                    if room < 0:
                        both = both >> -room << (HEADER_BITS - room) | both & (1 << -room) - 1
                        size, room = size + HEADER_BITS, room + PAYLOAD_BITS
                    held, count = held << size | both, count + size
                    while count >= 8:
                        count -= 8
                        line[byte] |= held >> count & 0xFF
                        byte += 1
        if count and speech_bits[period]:
            line[byte] |= held << (8 - count) & 0xFF


@inline
def _find_suspect(first: int, speech_bits: int, line: Bytes, suspect: Bytes) -> bool:
    frames, window, any_suspect = len(suspect), 0, False
    for index in range(frames + 2):
        wrong = (line[index * FRAME_BYTES] ^ _header(index, first, speech_bits)) >> 4 if index < frames else 0
        window = (window << HEADER_BITS | wrong) & 0xFFFF
        if index >= 2:
            suspect[index - 2] = window != 0 and count_ones(window) >= _WRONG_TO_DOUBT
            any_suspect |= suspect[index - 2] > 0
    return any_suspect


@bank_kernel
def _unpack(
    message_frames: Ints, speech_bits: Ints, periods: Bytes, suspect: Bytes, modes: Ints, codes: Ints
) -> None:
    for period, line in enumerate(periods):
        if not speech_bits[period]:
            continue
        first = 0 | message_frames[period]
        in_doubt = _find_suspect(first, speech_bits[period], line, suspect)
        byte, held, count, room = (
            first * FRAME_BYTES + 1,
            0 | line[first * FRAME_BYTES],
            HEADER_BITS,
            PAYLOAD_BITS,
        )
        index = first
        for step in range(PERIOD_FRAMES):
            frame = period * PERIOD_FRAMES + step
            for talker in range(modes.shape[1]):
                if modes[frame, talker] >= SILENT:
                    continue
                low_bits, high_bits = RATE_MODE_BITS[-modes[frame, talker]]
                width, began = low_bits + high_bits, index + (room == 0)
                for pair in range(_PAIRS):
                    room -= width
                    size = width + HEADER_BITS * (room < 0)
                    while count < size:
                        held, count, byte = held << 8 | line[byte], count + 8, byte + 1
                    count -= size
                    both = held >> count
                    if room < 0:
                        both = both >> (HEADER_BITS - room) << -room | both & (1 << -room) - 1
                        room, index = room + PAYLOAD_BITS, index + 1
                    both = (both ^ _mask(talker, step, pair)) & (1 << width) - 1
                    codes[frame, 2 * pair, talker] = both >> high_bits
                    codes[frame, 2 * pair + 1, talker] = both & (1 << high_bits) - 1
                if in_doubt and (suspect[began] or suspect[index]):
                    modes[frame, talker] = LOST


def pack_speech(plan: TrunkPlan, shares: Shares, codes: Ints) -> Bytes:
    """Pack the codes into [period, byte], with every header. Control frames and data slots stay empty."""
    periods = np.zeros((len(shares.slots), plan.period_bytes), np.uint8)
    _pack(shares.word_frames, shares.modes, shares.speech_bits, codes, periods)
    return periods


def unpack_speech(plan: TrunkPlan, shares: Shares, periods: Bytes) -> Ints:
    """Unpack the codes. A talker's frame near wrong headers, as after a slip, is marked LOST in the modes."""
    codes = np.zeros((len(shares.modes), FRAME_SAMPLES, plan.talkers), np.int32)
    suspect = np.empty(plan.line_frames, np.uint8)
    _unpack(shares.word_frames, shares.speech_bits, periods, suspect, shares.modes, codes)
    return codes
