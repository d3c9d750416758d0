"""The data channel's slots in one channel's frames: whole in data frames, and in pieces under a data floor.

A piece is one bit of each of a frame's 12 high-band codes, so nine make a slot. A piece's place in its slot
follows from the turn. A slot that a pause cuts short is sent again, whole.
"""

import re
from collections.abc import Callable

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.jit import bank_kernel, inline
from vadmux.units import FRAME_BYTES, Bytes, FrameKind, Ints
from vadmux.wire.floor import LENDS, OFFERED_BITS, STOLEN_BITS
from vadmux.wire.frame import DATA_HEADER
from vadmux.wire.scrambler import FLOOR_TURNS

PIECES, PIECE_BITS = 9, 12
_FIRST_BIT, _FIRST_HIGH_BIT, _PAIR_BITS = 4, 9, 9
_SPEECH, _DATA = FrameKind.SPEECH.value, FrameKind.DATA.value
_DATA_RUN = re.compile(bytes([_DATA]) + b"+")
_HOLDING, _PIECES_DONE, _PIECES_UNLENT = range(3)
NOTHING_STOLEN = np.zeros(0, np.uint8)


@inline
def _bit(row: Bytes, place: int) -> int:
    return row[place >> 3] >> (7 - (place & 7)) & 1


@inline
def _place_of(loan: int, piece: int) -> int:
    return (((loan & ~LENDS) - FLOOR_TURNS) * STOLEN_BITS[loan] + piece) % PIECES


@inline
def _copy(source: Bytes, target: Bytes) -> None:
    for byte in range(FRAME_BYTES):
        target[byte] = source[byte]


@bank_kernel
def _write(state: Ints, held: Bytes, kinds: Bytes, loans: Bytes, slots: Bytes, frames: Bytes) -> int:
    """Returns how many slots it took. With no `frames` it only counts them, and changes nothing."""
    holding, done, taken, writing = state[_HOLDING], state[_PIECES_DONE], 0, len(frames) > 0
    for frame in range(len(kinds)):
        pieces = STOLEN_BITS[loans[frame]] if len(loans) and kinds[frame] == _SPEECH else 0
        if not pieces:
            done = 0
        if kinds[frame] == _DATA:
            if writing:
                _copy(held if holding else slots[taken], frames[frame])
                frames[frame, 0] = frames[frame, 0] & 0x0F | DATA_HEADER
            taken, holding = taken + 1 - holding, 0
        for piece in range(pieces):
            if _place_of(loans[frame], piece) != done:
                continue
            if not holding:
                if writing:
                    _copy(slots[taken], held)
                taken, holding = taken + 1, 1
            for code in range(PIECE_BITS * writing):
                place = _FIRST_HIGH_BIT + _PAIR_BITS * code + piece
                bit = _bit(held, _FIRST_BIT + PIECE_BITS * done + code)
                frames[frame, place >> 3] ^= bit << (7 - (place & 7))
            done = (done + 1) % PIECES
            holding = 1 if done else 0
    if writing:
        state[_HOLDING], state[_PIECES_DONE] = holding, done
    return taken


@bank_kernel
def _read(state: Ints, held: Bytes, frames: Bytes, kinds: Bytes, loans: Bytes, slots: Bytes) -> int:
    done, count = state[_PIECES_DONE], 0
    for frame in range(len(kinds)):
        loan = loans[frame] if kinds[frame] == _SPEECH else 0
        if not STOLEN_BITS[loan]:
            done = 0
            state[_PIECES_UNLENT] += OFFERED_BITS[loan]
        if kinds[frame] == _DATA:
            _copy(frames[frame], slots[count])
            count += 1
        for piece in range(STOLEN_BITS[loan]):
            if _place_of(loan, piece) != done:
                done = 0
                continue
            for code in range(PIECE_BITS):
                place = _FIRST_BIT + PIECE_BITS * done + code
                bit = _bit(frames[frame], _FIRST_HIGH_BIT + _PAIR_BITS * code + piece)
                held[place >> 3] = held[place >> 3] & ~(0x80 >> (place & 7)) | bit << (7 - (place & 7))
            done = (done + 1) % PIECES
            if not done:
                _copy(held, slots[count])
                count += 1
    state[_PIECES_DONE] = done
    return count


class SlotWriter:
    def __init__(self) -> None:
        self._state, self._held = np.zeros(2, np.int32), np.zeros(FRAME_BYTES, np.uint8)

    def write(
        self, frames: Bytes, kinds: Bytes, fill: Callable[[int], bytes], loans: Bytes = NOTHING_STOLEN
    ) -> None:
        """Put slots from `fill` into [frame, byte], in place. Speech frames must be scrambled already."""
        if len(loans):
            count = _write(self._state, self._held, kinds, loans, frames[:0], frames[:0])
        elif not (count := kinds.tobytes().count(_DATA)):
            return
        slots = bytearray(fill(count) if count else b"")
        if len(slots) != count * FRAME_BYTES:
            raise VadmuxError(f"{count} slots take {count * FRAME_BYTES} bytes, not {len(slots)}")
        rows = np.frombuffer(slots, np.uint8).reshape(count, FRAME_BYTES)
        _write(self._state, self._held, kinds, loans, rows, frames)

    def hold(self, slot: bytes) -> None:
        """Send this slot before any from `fill`. The next `write` must be given loans."""
        self._held[:] = np.frombuffer(slot, np.uint8)
        self._state[_HOLDING], self._state[_PIECES_DONE] = 1, 0

    def release(self) -> bytes:
        """Give up the slot that is under way, if there is one."""
        holding, self._state[:] = self._state[_HOLDING], 0
        return self._held.tobytes() if holding else b""


class SlotReader:
    def __init__(self) -> None:
        self._state, self._held = np.zeros(3, np.int32), np.zeros(FRAME_BYTES, np.uint8)
        # The slots that the far end's floor could have carried in the last call, but had no use for.
        self.unused_slots = 0

    def read(self, frames: Bytes, kinds: Bytes, loans: Bytes) -> bytes:
        """The slots that descrambled [frame, byte] complete."""
        if loans.tobytes().count(0) == len(loans):
            self.unused_slots = 0
            line, runs = frames.tobytes(), _DATA_RUN.finditer(kinds.tobytes())
            return b"".join([line[run.start() * FRAME_BYTES : run.end() * FRAME_BYTES] for run in runs])
        slots = np.empty_like(frames)
        count = _read(self._state, self._held, frames, kinds, loans, slots)
        self.unused_slots, self._state[_PIECES_UNLENT] = divmod(int(self._state[_PIECES_UNLENT]), PIECES)
        return slots[:count].tobytes()
