"""The contents of a call's FEC block: five frames of speech, and as much of the data channel as fits.

A block with only data is a kind of its own, with less parity. A packet that fails can be sent again, and
nothing in such a block can be mistaken for audio. docs/formats/fec-blocks.md gives the format. A message is
handled as hex digits, since every field but the first few is a whole number of them.
"""

import functools
from typing import NamedTuple

from vadmux.codec.adpcm import RATE_MODES
from vadmux.units import FRAME_BYTES, PAYLOAD_BITS
from vadmux.wire.fec.bch import parity_bytes
from vadmux.wire.fec.envelope import Envelope, Word
from vadmux.wire.fec.signatures import SIGNATURE_BYTES

BLOCK_FRAMES = 5
BLOCK_BYTES = BLOCK_FRAMES * FRAME_BYTES
SLOT_DIGITS = PAYLOAD_BITS // 4
# This value of a block's `floor` says that the sender has a data floor, but no data waits.
FLOOR_IDLE = 3
_WORD_BYTES = BLOCK_BYTES - SIGNATURE_BYTES
# The BCH codes by FEC level: `t` for data, and `t` and the decoder's limit for speech. Data has one more
# code, since a capture sends its data one level higher.
_DATA_CODES = (10, 4, 7, 10, 13, 22, 28)
_SPEECH_CODES = ((7, 5), (7, 5), (9, 8), (12, 12), (15, 15), (20, 20))
FIRST_SPEECH_KIND = len(_DATA_CODES)
_LAYOUTS = {
    kind: [Word(_WORD_BYTES, *code)]
    for kind, code in enumerate([*((t, t) for t in _DATA_CODES), *_SPEECH_CODES])
}
_REPORTS, _MARKER_DIGITS, _LOWEST_RATE_MODE = 8, 6, 4
# Each step down in bit-rate mode takes one bit from each of a frame's 12 pairs of codes.
_DIGITS_PER_MODE = 3


class BlockMarker(NamedTuple):
    """The fields of a marker for a block's last frame. They let plain frames follow without a break."""

    onset: bool
    variant: int
    noise: int
    turn: int


class Block(NamedTuple):
    """The message of one FEC block.

    `report` is for the far end's Adaptation. `phase` is how many hex digits of a data slot came before
    `data`. `floor` is how many bits the data floor steals from each high-band code, or FLOOR_IDLE.
    """

    fec_level: int
    report: int
    phase: int
    data: str = ""
    # For each frame, its codes as they are in a plain frame before scrambling; or None in silence.
    speech: tuple[int | None, ...] = (None,) * BLOCK_FRAMES
    floor: int = 0
    marker: BlockMarker | None = None

    @property
    def only_data(self) -> bool:
        return self.marker is None and self.speech.count(None) == BLOCK_FRAMES

    @property
    def kind(self) -> int:
        return self.fec_level + (0 if self.only_data else FIRST_SPEECH_KIND)


def new_envelope() -> Envelope:
    return Envelope(BLOCK_BYTES, _LAYOUTS)


def fec_level_of(kind: int) -> int:
    return kind % FIRST_SPEECH_KIND


def parity_share(kind: int) -> float:
    return parity_bytes(_LAYOUTS[kind][0].t) / BLOCK_BYTES


@functools.cache
def rate_modes_of(fec_level: int, floor: int) -> tuple[int, ...]:
    """The bit-rate mode that each of a block's frames uses if it is speech.

    It does not depend on which of the other frames are speech, so each frame can be coded at once.
    """
    # A marker takes the room of a silent frame. At FEC level 0, even five frames of speech have one.
    digits = (
        2 * _LAYOUTS[FIRST_SPEECH_KIND + fec_level][0].message_bytes - 4 - _MARKER_DIGITS * (fec_level == 0)
    )
    steps = BLOCK_FRAMES * (SLOT_DIGITS // _DIGITS_PER_MODE + floor % FLOOR_IDLE) - digits // _DIGITS_PER_MODE
    return tuple(min((steps + rank) // BLOCK_FRAMES, _LOWEST_RATE_MODE) for rank in (0, 3, 1, 4, 2))


def _speech_digits(rate_mode: int) -> int:
    return SLOT_DIGITS - _DIGITS_PER_MODE * rate_mode


def data_room(block: Block) -> int:
    """How many hex digits of data fit. Beside five frames of speech, only stolen bits carry data."""
    digits = 2 * _LAYOUTS[block.kind][0].message_bytes - 2
    if block.only_data:
        return digits
    rate_modes = zip(rate_modes_of(block.fec_level, block.floor), block.speech, strict=True)
    digits -= 2 + _MARKER_DIGITS * bool(block.marker)
    digits -= sum(_speech_digits(rate_mode) for rate_mode, codes in rate_modes if codes is not None)
    return digits if None in block.speech or block.floor % FLOOR_IDLE else min(digits, 0)


def _pack_codes(codes: int, rate_mode: int) -> str:
    low_bits, high_bits, bits = 5 - RATE_MODES[rate_mode][0], 4 - RATE_MODES[rate_mode][1], 0
    low_mask, high_mask = (1 << low_bits) - 1, (1 << high_bits) - 1
    for shift in range(PAYLOAD_BITS - 9, -1, -9):
        bits = (bits << low_bits | codes >> shift + 4 & low_mask) << high_bits | codes >> shift & high_mask
    return f"{bits:0{_speech_digits(rate_mode)}x}"


def _unpack_codes(digits: str, rate_mode: int) -> int:
    high_bits, width, bits, codes = 4 - RATE_MODES[rate_mode][1], 9 - rate_mode, int(digits, 16), 0
    pair_mask, high_mask = (1 << width) - 1, (1 << high_bits) - 1
    for shift in range(11 * width, -1, -width):
        pair = bits >> shift & pair_mask
        codes = codes << 9 | pair >> high_bits << 4 | pair & high_mask
    return codes


def write_message(block: Block) -> bytes:
    digits = f"{block.phase * _REPORTS + block.report:02x}"
    if not block.only_data:
        flags = sum((codes is not None) << 7 - frame for frame, codes in enumerate(block.speech))
        digits += f"{flags | block.floor << 1 | bool(block.marker):02x}"
        if marker := block.marker:
            digits += f"{marker.onset << 20 | marker.variant << 16 | marker.noise << 5 | marker.turn:06x}"
        for rate_mode, codes in zip(rate_modes_of(block.fec_level, block.floor), block.speech, strict=True):
            digits += "" if codes is None else _pack_codes(codes, rate_mode)
    digits += block.data
    return bytes.fromhex(digits + "0" * (len(digits) % 2))


def read_message(kind: int, message: bytes) -> Block | None:
    """Parse a decoded message. Return None if no sender could have written it."""
    digits, (phase, report) = message.hex(), divmod(message[0], _REPORTS)
    if phase >= SLOT_DIGITS:
        return None
    if kind < FIRST_SPEECH_KIND:
        return Block(kind, report, phase, digits[2:])
    fec_level, floor, at, marker = fec_level_of(kind), message[1] >> 1 & 3, 4, None
    if message[1] & 1:
        fields, at = int.from_bytes(message[2:5]), at + _MARKER_DIGITS
        marker = BlockMarker(bool(fields >> 20), fields >> 16 & 0xF, fields >> 5 & 0x7FF, fields & 0x1F)
    speech: list[int | None] = []
    for frame, rate_mode in enumerate(rate_modes_of(fec_level, floor)):
        size = _speech_digits(rate_mode) * (message[1] >> 7 - frame & 1)
        if at + size > len(digits):
            return None
        speech.append(_unpack_codes(digits[at : at + size], rate_mode) if size else None)
        at += size
    block = Block(fec_level, report, phase, "", tuple(speech), floor, marker)
    if block.only_data or (marker and marker.variant > 8):
        return None
    return block._replace(data=digits[at : at + data_room(block)])
