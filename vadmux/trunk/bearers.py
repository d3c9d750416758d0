"""The bearers' frames: the holders' codes one after another, in the order of the talkers.

Without overload each talker fills exactly one bearer. With bits dropped, a talker's codes run on into the
next bearer. Bearers left over are data slots.
"""

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.trunk.plan import BEARER_BITS, RUNG_BITS, SLOT_BYTES
from vadmux.units import FRAME_BITS, FRAME_BYTES, FRAME_SAMPLES, PAYLOAD_BITS, Bytes, Flags, Ints
from vadmux.wire.frame import DATA_HEADER, SPEECH_HEADER

_FIRST_BIT = FRAME_BITS - PAYLOAD_BITS
_END_BIT = _FIRST_BIT + BEARER_BITS


@inline
def _move(bearers: Bytes, frame: int, bearer: int, bit: int, width: int, value: int) -> int:
    """OR up to 9 bits into one bearer, and give back what is there. Reading is writing a 0."""
    byte = min(bit >> 3, FRAME_BYTES - 2)
    shift = 16 - (bit - 8 * byte) - width
    pair = (0 | bearers[frame, bearer, byte]) << 8 | bearers[frame, bearer, byte + 1] | value << shift
    bearers[frame, bearer, byte], bearers[frame, bearer, byte + 1] = pair >> 8, pair & 0xFF
    return pair >> shift & ((1 << width) - 1)


@bank_kernel
def _transfer(writing: bool, modes: Ints, codes: Ints, slots: Bytes, bearers: Bytes, idle: Flags) -> None:
    """One walk serves both ends, so that they cannot disagree on the layout."""
    for frame in range(len(bearers)):
        bearer, bit = 0, _FIRST_BIT
        for talker in range(modes.shape[1]):
            if modes[frame, talker] >= SILENT:
                continue
            low_bits, high_bits = RUNG_BITS[-modes[frame, talker]]
            for place in range(0, FRAME_SAMPLES, 2):
                unsent = 1 if high_bits and place == FRAME_SAMPLES - 2 else 0
                width = low_bits + high_bits - unsent
                pair = (
                    (codes[frame, place, talker] << high_bits | codes[frame, place + 1, talker]) >> unsent
                    if writing
                    else 0
                )
                beyond = max(bit + width - _END_BIT, 0)
                found = _move(bearers, frame, bearer, bit, width - beyond, pair >> beyond)
                bit += width
                if bit >= _END_BIT:
                    bearer, bit = bearer + 1, _FIRST_BIT + beyond
                if beyond:
                    found = found << beyond | _move(
                        bearers, frame, bearer, _FIRST_BIT, beyond, pair & ((1 << beyond) - 1)
                    )
                if not writing:
                    codes[frame, place, talker] = found << unsent >> high_bits
                    codes[frame, place + 1, talker] = found << unsent & ((1 << high_bits) - 1)
        for spare in range(bearer + (bit > _FIRST_BIT), bearers.shape[1]):
            idle[frame, spare] = True
            for byte in range(SLOT_BYTES):
                slots[frame, spare, byte] = _move(
                    bearers, frame, spare, _FIRST_BIT + 8 * byte, 8, slots[frame, spare, byte]
                )


def pack_bearers(modes: Ints, codes: Ints, signalling: Bytes, slots: Bytes) -> tuple[Bytes, Flags]:
    """The frames as [frame, bearer, 14], and which bearers took their entry of `slots`."""
    bearers, idle = np.zeros((*signalling.shape, FRAME_BYTES), np.uint8), np.zeros(signalling.shape, np.bool_)
    _transfer(True, modes, codes, slots, bearers, idle)
    bearers[..., 0] |= np.where(idle, np.uint8(DATA_HEADER), np.uint8(SPEECH_HEADER))
    bearers[..., -1] |= signalling
    return bearers, idle


def unpack_bearers(modes: Ints, bearers: Bytes) -> tuple[Ints, Bytes, Flags]:
    """The codes, the data slots, and which of the slots are real."""
    codes = np.zeros((len(modes), FRAME_SAMPLES, modes.shape[1]), np.int32)
    slots, idle = np.zeros((*bearers.shape[:2], SLOT_BYTES), np.uint8), np.zeros(bearers.shape[:2], np.bool_)
    _transfer(False, modes, codes, slots, kernel_input(bearers, np.uint8), idle)
    return codes, slots, idle
