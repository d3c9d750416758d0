"""The synchronizer: finds the frames in raw line bits, at any bit offset.

Three sync bits match by chance at one offset in eight, so one frame proves nothing. An offset's *run* is
the number of latest frames in a row whose sync bits match there. The scramblers make chance runs end.

    state     event                                              then
    hunting   one offset's run is 8 or more, and the longest     locked there
    hunting   the offset last held has a run of 5                locked there again (a burst has ended)
    locked    5 of the last 8 sync patterns are wrong            hunting
    locked    50 frames in a row are erased                      hunting

At a bit error rate of 1e-3, five wrong patterns in eight come once in 60,000 hours. After a slip they
come within about six frames, while the new offset's run is already growing.

The line is cut into blocks of 112 bits, wherever its frames lie. Each block completes one frame and shows
the sync pattern and flag of the next, so exactly one frame comes out for each block, one block late.
A frame is *valid* if the sync patterns before and after it confirm its alignment.
"""

from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.units import FRAME_BITS, FRAME_BYTES, Bytes, Flags, Ints
from vadmux.wire.frame import SYNC
from vadmux.wire.marker import count_ones
from vadmux.wire.words import put_word, word_at

RUN_TO_LOCK, RUN_TO_REGAIN, LONGEST_RUN = 8, 5, 12
WINDOW, WRONG_TO_UNLOCK = 8, 5
ERASED_TO_UNLOCK = 50
# A frame starts this many bits into a block. The range leaves the next frame's header in the next block.
FIRST_OFFSET = -3

# The bits of the status that the synchronizer gives each frame.
VALID, FOLLOWS_SLIP, NEXT_FLAG = 1, 2, 4

_LOCKED, _OFFSET, _WRONG, _ERASED_RUN, _ERASED_BEFORE, _SUSPECT, _LOSSES, _HUNTED, _LOCK_FRAMES = range(9)
_STRICT, _FIELDS = 9, 10
_HISTORY_BLOCKS = LONGEST_RUN + 1


@inline
def _bits_at(line: Bytes, channel: int, bit: int) -> int:
    """A 64-bit word from the line, starting at any bit. At least its first 57 bits are valid."""
    return word_at(line, channel * line.shape[1] + (bit >> 3)) << (bit & 7)


@inline
def _byte_at(line: Bytes, channel: int, bit: int) -> int:
    return _bits_at(line, channel, bit) >> 56 & 0xFF


@inline
def _run(line: Bytes, channel: int, newest: int) -> int:
    run = 0
    while run < LONGEST_RUN and _byte_at(line, channel, newest - run * FRAME_BITS) >> 5 == SYNC:
        run += 1
    return run


@inline
def _hunt(state: Ints, line: Bytes, channel: int, block_start: int) -> None:
    state[channel, _HUNTED] = min(state[channel, _HUNTED] + 1, 1 << 30)
    held = state[channel, _OFFSET]
    if not (state[channel, _LOSSES] and _run(line, channel, block_start + held) >= RUN_TO_REGAIN):
        best, runner_up = 0, 0
        for offset in range(FIRST_OFFSET, FIRST_OFFSET + FRAME_BITS):
            run = _run(line, channel, block_start + offset)
            if run > best:
                held = offset
            best, runner_up = max(best, run), max(runner_up, min(best, run))
        if best < RUN_TO_LOCK or best == runner_up:
            return
    state[channel, _LOCKED], state[channel, _OFFSET], state[channel, _WRONG] = 1, held, 0
    state[channel, _LOCK_FRAMES], state[channel, _HUNTED] = state[channel, _HUNTED], 0


@inline
def _hold(state: Ints, channel: int, wrong: bool, erased: bool) -> None:
    """Update a locked channel. An erasure causes no bit slip, so lock is held through a short one."""
    state[channel, _ERASED_RUN] = state[channel, _ERASED_RUN] + 1 if erased else 0
    if not erased:
        state[channel, _WRONG] = (state[channel, _WRONG] << 1 | wrong) & ((1 << WINDOW) - 1)
    too_wrong = wrong and count_ones(0 | state[channel, _WRONG]) >= WRONG_TO_UNLOCK
    if too_wrong or state[channel, _ERASED_RUN] >= ERASED_TO_UNLOCK:
        state[channel, _LOCKED] = state[channel, _ERASED_RUN] = 0
        state[channel, _LOSSES] += 1


@bank_kernel
def _lay_out(blocks: Bytes, line: Bytes) -> None:
    """Copy blocks from [block, channel] to [channel, block], after each channel's history."""
    count, channels, _ = blocks.shape
    for channel in range(channels):
        for block in range(count):
            source = (block * channels + channel) * FRAME_BYTES
            target = (channel * line.shape[1] + _HISTORY_BLOCKS + block) * FRAME_BYTES
            put_word(line, target, word_at(blocks, source))
            put_word(line, target + 6, word_at(blocks, source + 6))


@bank_kernel
def _align(state: Ints, line: Bytes, erased: Flags, frames: Bytes, statuses: Bytes) -> None:
    for channel in range(len(state)):
        for frame in range(len(frames)):
            block_start = (_HISTORY_BLOCKS + frame) * FRAME_BITS
            offset = state[channel, _OFFSET]
            if state[channel, _LOCKED]:
                wrong = _byte_at(line, channel, block_start + offset) >> 5 != SYNC
                _hold(state, channel, wrong, erased[frame, channel])
            elif not erased[frame, channel]:
                _hunt(state, line, channel, block_start)
            start = block_start + state[channel, _OFFSET] - FRAME_BITS
            head, tail = _bits_at(line, channel, start), _bits_at(line, channel, start + 56)
            first = (frame * len(state) + channel) * FRAME_BYTES
            put_word(frames, first, head)
            put_word(frames, first + 6, head >> 8 << 56 | tail >> 8 & (1 << 56) - 1)
            following = _byte_at(line, channel, start + FRAME_BITS)
            errors = (head >> 61 & 7 ^ SYNC) << 3 | following >> 5 ^ SYNC
            # One wrong bit in the six is an ordinary bit error, unless the frame before was in doubt.
            doubtful = (
                errors if state[channel, _SUSPECT] or state[channel, _STRICT] else errors & (errors - 1)
            )
            missing = erased[frame, channel] or state[channel, _ERASED_BEFORE]
            valid = state[channel, _LOCKED] and not doubtful and not missing
            state[channel, _SUSPECT], state[channel, _ERASED_BEFORE] = not valid, erased[frame, channel]
            moved = state[channel, _OFFSET] != offset
            statuses[frame, channel] = VALID * valid | FOLLOWS_SLIP * moved | NEXT_FLAG * (following >> 4 & 1)


class Aligned(NamedTuple):
    """The synchronizer's output: frames as [frame, channel, 14], and the status bits of each."""

    frames: Bytes
    statuses: Bytes


class Synchronizer:
    """The frame synchronizer for a bank of lines. It hunts for the frames, and holds lock on them."""

    def __init__(self, channels: int = 1) -> None:
        self._state = np.zeros((channels, _FIELDS), np.int32)
        self._history = np.zeros((channels, _HISTORY_BLOCKS, FRAME_BYTES), np.uint8)
        # Views of the state, one value a channel.
        self.locked = self._state[:, _LOCKED]
        self.offset = self._state[:, _OFFSET]
        self.losses = self._state[:, _LOSSES]
        self.lock_frames = self._state[:, _LOCK_FRAMES]
        # Set this for a line that is known to have no ordinary errors. One wrong bit then means a burst.
        self.strict = self._state[:, _STRICT]

    def process(self, blocks: Bytes, erased: Flags | None = None) -> Aligned:
        """Take line bytes as [block, channel, 14], and which blocks are known to be missing."""
        count, channels, _ = blocks.shape
        # The spare block lets the last bits be read as part of a word.
        line = np.empty((channels, _HISTORY_BLOCKS + count + 1, FRAME_BYTES), np.uint8)
        line[:, :_HISTORY_BLOCKS] = self._history
        _lay_out(kernel_input(blocks, np.uint8), line)
        self._history = line[:, count:-1]
        aligned = Aligned(np.empty(blocks.shape, np.uint8), np.empty((count, channels), np.uint8))
        erased = np.zeros((count, channels), np.bool_) if erased is None else erased
        _align(self._state, line.reshape(channels, -1), erased, *aligned)
        return aligned
