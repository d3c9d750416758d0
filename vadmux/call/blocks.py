"""What a call's block holds: five frames' worth of speech, and as much of the data channel as is left.

A block with only data is a kind of its own, with less parity: a packet that fails can be sent again, and
nothing in such a block can be taken for sound. docs/formats/fec-blocks.md gives the format. A message is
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
# In a block's header: the sender has a floor, but no data waits.
FLOOR_AT_REST = 3
_WORD_BYTES = BLOCK_BYTES - SIGNATURE_BYTES
# By strength. Data has one more code, since a capture takes the next one up for it.
_DATA_CODES = (10, 4, 7, 10, 13, 22, 28)
_SPEECH_CODES = ((7, 5), (7, 5), (9, 8), (12, 12), (15, 15), (20, 20))
FIRST_SPEECH_KIND = len(_DATA_CODES)
_LAYOUTS = {
    kind: [Word(_WORD_BYTES, *code)]
    for kind, code in enumerate([*((t, t) for t in _DATA_CODES), *_SPEECH_CODES])
}
_REPORTS, _NOTE_DIGITS, _LOWEST_RUNG = 8, 6, 4
# A rung takes a bit from each of a frame's 12 pairs of codes.
_RUNG_DIGITS = 3


class Note(NamedTuple):
    """The marker that the block's last frame would be. It lets the plain frame follow without a break."""

    onset: bool
    variant: int
    noise: int
    turn: int


class Block(NamedTuple):
    """`phase` is how many digits of a slot came before `data`. `floor` is the bits that speech lends."""

    strength: int
    report: int
    phase: int
    data: str = ""
    # For each frame, its codes as they are in a plain frame before scrambling; or None in silence.
    speech: tuple[int | None, ...] = (None,) * BLOCK_FRAMES
    floor: int = 0
    note: Note | None = None

    @property
    def only_data(self) -> bool:
        return self.note is None and self.speech.count(None) == BLOCK_FRAMES

    @property
    def kind(self) -> int:
        return self.strength + (0 if self.only_data else FIRST_SPEECH_KIND)


def new_envelope() -> Envelope:
    return Envelope(BLOCK_BYTES, _LAYOUTS)


def strength_of(kind: int) -> int:
    return kind % FIRST_SPEECH_KIND


def parity_share(kind: int) -> float:
    return parity_bytes(_LAYOUTS[kind][0].t) / BLOCK_BYTES


@functools.cache
def rungs_of(strength: int, floor: int) -> tuple[int, ...]:
    """Each frame's rung, if it is speech. It is the same whatever the others are, so none waits."""
    # A note takes the room of a silent frame. At strength 0, there is one even among five of speech.
    digits = 2 * _LAYOUTS[FIRST_SPEECH_KIND + strength][0].message_bytes - 4 - _NOTE_DIGITS * (strength == 0)
    steps = BLOCK_FRAMES * (SLOT_DIGITS // _RUNG_DIGITS + floor % FLOOR_AT_REST) - digits // _RUNG_DIGITS
    return tuple(min((steps + place) // BLOCK_FRAMES, _LOWEST_RUNG) for place in (0, 3, 1, 4, 2))


def _speech_digits(rung: int) -> int:
    return SLOT_DIGITS - _RUNG_DIGITS * rung


def data_room(block: Block) -> int:
    """How many digits of data it takes. Beside five frames of speech, that is only what a floor lends."""
    digits = 2 * _LAYOUTS[block.kind][0].message_bytes - 2
    if block.only_data:
        return digits
    rungs = zip(rungs_of(block.strength, block.floor), block.speech, strict=True)
    digits -= 2 + _NOTE_DIGITS * bool(block.note)
    digits -= sum(_speech_digits(rung) for rung, codes in rungs if codes is not None)
    return digits if None in block.speech or block.floor % FLOOR_AT_REST else min(digits, 0)


def _squeezed(codes: int, rung: int) -> str:
    low_bits, high_bits, bits = 5 - RATE_MODES[rung][0], 4 - RATE_MODES[rung][1], 0
    low_mask, high_mask = (1 << low_bits) - 1, (1 << high_bits) - 1
    for shift in range(PAYLOAD_BITS - 9, -1, -9):
        bits = (bits << low_bits | codes >> shift + 4 & low_mask) << high_bits | codes >> shift & high_mask
    return f"{bits:0{_speech_digits(rung)}x}"


def _spread(digits: str, rung: int) -> int:
    high_bits, width, bits, codes = 4 - RATE_MODES[rung][1], 9 - rung, int(digits, 16), 0
    pair_mask, high_mask = (1 << width) - 1, (1 << high_bits) - 1
    for shift in range(11 * width, -1, -width):
        pair = bits >> shift & pair_mask
        codes = codes << 9 | pair >> high_bits << 4 | pair & high_mask
    return codes


def write_message(block: Block) -> bytes:
    digits = f"{block.phase * _REPORTS + block.report:02x}"
    if not block.only_data:
        flags = sum((codes is not None) << 7 - frame for frame, codes in enumerate(block.speech))
        digits += f"{flags | block.floor << 1 | bool(block.note):02x}"
        if note := block.note:
            digits += f"{note.onset << 20 | note.variant << 16 | note.noise << 5 | note.turn:06x}"
        for rung, codes in zip(rungs_of(block.strength, block.floor), block.speech, strict=True):
            digits += "" if codes is None else _squeezed(codes, rung)
    digits += block.data
    return bytes.fromhex(digits + "0" * (len(digits) % 2))


def read_message(kind: int, message: bytes) -> Block | None:
    """None if no sender could have written it."""
    digits, (phase, report) = message.hex(), divmod(message[0], _REPORTS)
    if phase >= SLOT_DIGITS:
        return None
    if kind < FIRST_SPEECH_KIND:
        return Block(kind, report, phase, digits[2:])
    strength, floor, place, note = strength_of(kind), message[1] >> 1 & 3, 4, None
    if message[1] & 1:
        fields, place = int.from_bytes(message[2:5]), place + _NOTE_DIGITS
        note = Note(bool(fields >> 20), fields >> 16 & 0xF, fields >> 5 & 0x7FF, fields & 0x1F)
    speech: list[int | None] = []
    for frame, rung in enumerate(rungs_of(strength, floor)):
        size = _speech_digits(rung) * (message[1] >> 7 - frame & 1)
        if place + size > len(digits):
            return None
        speech.append(_spread(digits[place : place + size], rung) if size else None)
        place += size
    block = Block(strength, report, phase, "", tuple(speech), floor, note)
    if block.only_data or (note and note.variant > 8):
        return None
    return block._replace(data=digits[place : place + data_room(block)])
