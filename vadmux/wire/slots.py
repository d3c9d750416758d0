"""The data channel's slots in one channel's frames: whole in data frames, and in pieces under a data floor.

A piece is one bit of each of a frame's 12 high-band codes, so nine make a slot. A piece's position in its
slot follows from the scrambler's turn. A slot that a pause cuts short is sent again, whole.
"""

import re
from collections.abc import Callable

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.jit import bank_kernel, inline
from vadmux.units import FRAME_BYTES, Bytes, FrameKind, Ints
from vadmux.wire.floor import OFFERED_BITS, STEALS, STOLEN_BITS
from vadmux.wire.frame import DATA_HEADER
from vadmux.wire.scrambler import FLOOR_TURNS

PIECES, PIECE_BITS = 9, 12
_FIRST_BIT, _FIRST_HIGH_BIT, _PAIR_BITS = 4, 9, 9
_SPEECH, _DATA = FrameKind.SPEECH.value, FrameKind.DATA.value
_DATA_RUN = re.compile(bytes([_DATA]) + b"+")
_HOLDING, _PIECES_DONE, _PIECES_UNUSED = range(3)
NOTHING_STOLEN = np.zeros(0, np.uint8)


@inline
def _bit(row: Bytes, position: int) -> int:
    return row[position >> 3] >> (7 - (position & 7)) & 1


@inline
def _position_in_slot(steal_state: int, piece: int) -> int:
    return (((steal_state & ~STEALS) - FLOOR_TURNS) * STOLEN_BITS[steal_state] + piece) % PIECES


@inline
def _copy(source: Bytes, target: Bytes) -> None:
    for byte in range(FRAME_BYTES):
        target[byte] = source[byte]


@bank_kernel
def _write(state: Ints, held: Bytes, kinds: Bytes, steal_states: Bytes, slots: Bytes, frames: Bytes) -> int:
    """Returns how many slots it took. With no `frames` it only counts them, and changes nothing."""
    holding, done, taken, writing = state[_HOLDING], state[_PIECES_DONE], 0, len(frames) > 0
    for frame in range(len(kinds)):
        pieces = STOLEN_BITS[steal_states[frame]] if len(steal_states) and kinds[frame] == _SPEECH else 0
        if not pieces:
            done = 0
        if kinds[frame] == _DATA:
            if writing:
                _copy(held if holding else slots[taken], frames[frame])
                frames[frame, 0] = frames[frame, 0] & 0x0F | DATA_HEADER
            taken, holding = taken + 1 - holding, 0
        for piece in range(pieces):
            if _position_in_slot(steal_states[frame], piece) != done:
                continue
            if not holding:
                if writing:
                    _copy(slots[taken], held)
                taken, holding = taken + 1, 1
            for code in range(PIECE_BITS * writing):
                position = _FIRST_HIGH_BIT + _PAIR_BITS * code + piece
                bit = _bit(held, _FIRST_BIT + PIECE_BITS * done + code)
                frames[frame, position >> 3] ^= bit << (7 - (position & 7))
            done = (done + 1) % PIECES
            holding = 1 if done else 0
    if writing:
        state[_HOLDING], state[_PIECES_DONE] = holding, done
    return taken


@bank_kernel
def _read(state: Ints, held: Bytes, frames: Bytes, kinds: Bytes, steal_states: Bytes, slots: Bytes) -> int:
    done, count = state[_PIECES_DONE], 0
    for frame in range(len(kinds)):
        steal_state = steal_states[frame] if kinds[frame] == _SPEECH else 0
        if not STOLEN_BITS[steal_state]:
            done = 0
            state[_PIECES_UNUSED] += OFFERED_BITS[steal_state]
        if kinds[frame] == _DATA:
            _copy(frames[frame], slots[count])
            count += 1
        for piece in range(STOLEN_BITS[steal_state]):
            if _position_in_slot(steal_state, piece) != done:
                done = 0
                continue
            for code in range(PIECE_BITS):
                position = _FIRST_BIT + PIECE_BITS * done + code
                bit = _bit(frames[frame], _FIRST_HIGH_BIT + _PAIR_BITS * code + piece)
                held[position >> 3] = held[position >> 3] & ~(0x80 >> (position & 7)) | bit << (
                    7 - (position & 7)
                )
            done = (done + 1) % PIECES
            if not done:
                _copy(held, slots[count])
                count += 1
    state[_PIECES_DONE] = done
    return count


class SlotWriter:
    """Writes the data channel's slots into one channel's data frames and stolen bits."""

    def __init__(self) -> None:
        self._state, self._held = np.zeros(2, np.int32), np.zeros(FRAME_BYTES, np.uint8)

    def write(
        self, frames: Bytes, kinds: Bytes, fill: Callable[[int], bytes], steal_states: Bytes = NOTHING_STOLEN
    ) -> None:
        """Put slots from `fill` into [frame, byte], in place. Speech frames must be scrambled already."""
        if len(steal_states):
            count = _write(self._state, self._held, kinds, steal_states, frames[:0], frames[:0])
        elif not (count := kinds.tobytes().count(_DATA)):
            return
        slots = bytearray(fill(count) if count else b"")
        if len(slots) != count * FRAME_BYTES:
            raise VadmuxError(f"{count} slots take {count * FRAME_BYTES} bytes, not {len(slots)}")
        rows = np.frombuffer(slots, np.uint8).reshape(count, FRAME_BYTES)
        _write(self._state, self._held, kinds, steal_states, rows, frames)

    def hold(self, slot: bytes) -> None:
        """Send this slot before any from `fill`. The next `write` must be given `steal_states`."""
        self._held[:] = np.frombuffer(slot, np.uint8)
        self._state[_HOLDING], self._state[_PIECES_DONE] = 1, 0

    def release(self) -> bytes:
        """Remove and return the slot that is partly sent. Return no bytes if there is none."""
        holding, self._state[:] = self._state[_HOLDING], 0
        return self._held.tobytes() if holding else b""


class SlotReader:
    """Reads the data channel's slots from one channel's data frames and stolen bits."""

    def __init__(self) -> None:
        self._state, self._held = np.zeros(3, np.int32), np.zeros(FRAME_BYTES, np.uint8)
        # The slots that the far end's floor could have carried in the last call, but had no use for.
        self.unused_slots = 0

    def read(self, frames: Bytes, kinds: Bytes, steal_states: Bytes) -> bytes:
        """Take descrambled frames as [frame, byte], and return the slots that they complete."""
        if steal_states.tobytes().count(0) == len(steal_states):
            self.unused_slots = 0
            line, runs = frames.tobytes(), _DATA_RUN.finditer(kinds.tobytes())
            return b"".join([line[run.start() * FRAME_BYTES : run.end() * FRAME_BYTES] for run in runs])
        slots = np.empty_like(frames)
        count = _read(self._state, self._held, frames, kinds, steal_states, slots)
        self.unused_slots, self._state[_PIECES_UNUSED] = divmod(int(self._state[_PIECES_UNUSED]), PIECES)
        return slots[:count].tobytes()
