"""The deframer: raw line bits in, frames out, each judged to be speech, data, a marker or lost.

Markers say where talkspurts begin and end, so a flipped flag changes nothing. Flags decide only when a marker
may have been missed. The gate never sends a run shorter than four frames, so they can be outvoted.

    state     event                                             frame is    then
    any       invalid frame                                     lost        unsure
    any       PAUSE marker                                      marker      silent
    any       ONSET marker                                      marker      talking
    talking   last, this and next flags are all 0               data        silent
    silent    last, this and next flags are all 1               as in unsure
    unsure    this and next flags are 0                         data        silent
    unsure    last, this and next flags are 1, turn is known    speech      talking

The scrambler's turn (see scrambler.py) comes from markers, and keeps counting through lost frames. It is
forgotten after a bit slip, or when three marks contradict it. It is learnt again from 18 marks in a row,
which also show whether there is a data floor. Six are enough if the line is already known to have none.

Under a data floor, a round (see floor.py) is played only if a marker or five marks have announced whether its
bits are stolen.
"""

import numpy as np

from vadmux.errors import setting
from vadmux.jit import bank_kernel, inline
from vadmux.units import FRAME_BYTES, Array, Bytes, Flags, FrameKind, Ints
from vadmux.wire.floor import STEALS
from vadmux.wire.marker import (
    NOT_A_MARKER,
    ONSET,
    TURN_BITS,
    count_ones,
    floor_of_variant,
    read_word,
    recognise_marker,
)
from vadmux.wire.scrambler import CYCLE_STARTS, FLOOR_TURNS, MARKS, PERIOD, ROUND, TURNS, next_turn, scramble
from vadmux.wire.sync import FOLLOWS_SLIP, NEXT_FLAG, VALID, Synchronizer

MARKS_TO_RELEARN, CONTRADICTIONS_TO_FORGET, VOTES_TO_ANNOUNCE = 6, 3, 5
# A coder mismatch is reported after this many speech frames in a row from the other coder.
FRAMES_TO_MISMATCH = 24

_UNSURE, _SILENT, _TALKING = range(3)
_UNKNOWN = -1
_STATE, _TURN, _LAST_FLAG, _MARKS, _MARK_COUNT, _CONTRADICTIONS, _FOREIGN_RUN, _FOUND_PLAIN = range(8)
# Whether this round steals bits; then the votes that the next round does not, and that it does.
_STEALS, _VOTES = 8, 9
_FIELDS = 11
_SPEECH, _DATA, _MARKER, _LOST = (kind.value for kind in FrameKind)


def _marks_up_to(turn: int, count: int) -> int:
    start, cycle = int(CYCLE_STARTS[turn]), PERIOD if turn < FLOOR_TURNS else ROUND
    return sum(int(MARKS[start + (turn - start - age) % cycle]) << age for age in range(count))


def _plain_turns_by_marks() -> Ints:
    table = np.full(1 << MARKS_TO_RELEARN, _UNKNOWN, np.int32)
    for turn in range(FLOOR_TURNS):
        table[_marks_up_to(turn, MARKS_TO_RELEARN)] = turn
    return table


_PLAIN_TURN_OF_MARKS = _plain_turns_by_marks()
_ROUND_OF_MARKS: Array = np.array([_marks_up_to(turn, ROUND) for turn in range(TURNS)], np.int32)
_ALL_MARKS = (1 << ROUND) - 1


@inline
def _announce(state: Ints, channel: int, steals: int, next_steals: int) -> None:
    state[channel, _STEALS] = steals
    state[channel, _VOTES + next_steals], state[channel, _VOTES + 1 - next_steals] = VOTES_TO_ANNOUNCE, 0


@inline
def _start_round(state: Ints, channel: int) -> None:
    against, in_favour = state[channel, _VOTES], state[channel, _VOTES + 1]
    announced = max(against, in_favour) >= VOTES_TO_ANNOUNCE
    state[channel, _STEALS] = int(in_favour > against) if announced else _UNKNOWN
    state[channel, _VOTES] = state[channel, _VOTES + 1] = 0


@inline
def _learn_turn(state: Ints, channel: int) -> int:
    marks, count = state[channel, _MARKS], state[channel, _MARK_COUNT]
    if count == ROUND:
        for last in range(FLOOR_TURNS + ROUND - 1, TURNS, ROUND):
            if marks == _ROUND_OF_MARKS[last] or marks == _ROUND_OF_MARKS[last] ^ _ALL_MARKS:
                _announce(state, channel, _UNKNOWN, int(marks != _ROUND_OF_MARKS[last]))
                state[channel, _FOUND_PLAIN] = 0
                return last
    turn = _PLAIN_TURN_OF_MARKS[marks & (len(_PLAIN_TURN_OF_MARKS) - 1)]
    if turn != _UNKNOWN and count == ROUND and marks == _ROUND_OF_MARKS[turn]:
        state[channel, _FOUND_PLAIN] = 1
    return turn if count >= MARKS_TO_RELEARN and state[channel, _FOUND_PLAIN] else _UNKNOWN


@inline
def _follow_marks(state: Ints, channel: int, turn: int, mark: int) -> int:
    """Take the mark of a frame that may be speech, and return that frame's turn, or _UNKNOWN."""
    state[channel, _MARKS] = (state[channel, _MARKS] << 1 | mark) & _ALL_MARKS
    state[channel, _MARK_COUNT] = min(state[channel, _MARK_COUNT] + 1, ROUND)
    if turn >= FLOOR_TURNS:
        state[channel, _VOTES + (mark ^ MARKS[turn])] += 1
        if min(state[channel, _VOTES], state[channel, _VOTES + 1]) < CONTRADICTIONS_TO_FORGET:
            return turn
    elif turn != _UNKNOWN:
        contradicted = mark != MARKS[turn]
        state[channel, _CONTRADICTIONS] = (state[channel, _CONTRADICTIONS] << 1 | contradicted) & 0xFF
        if not contradicted or count_ones(0 | state[channel, _CONTRADICTIONS]) < CONTRADICTIONS_TO_FORGET:
            return turn
        state[channel, _FOUND_PLAIN] = 0
    state[channel, _CONTRADICTIONS] = 0
    return _learn_turn(state, channel)


@inline
def _take_marker(state: Ints, channel: int, variant: int, word: int) -> int:
    """Take what a marker says of the data floor, and return the turn that it states."""
    turn = word & ((1 << TURN_BITS) - 1)
    state[channel, _CONTRADICTIONS], state[channel, _FOUND_PLAIN] = 0, variant == 0
    if variant == 0:
        return turn if turn < FLOOR_TURNS else _UNKNOWN
    bits, steals, next_steals = floor_of_variant(variant)
    _announce(state, channel, steals, next_steals)
    return FLOOR_TURNS + (bits - 1) * ROUND + turn if turn < ROUND else _UNKNOWN


@inline
def _vote(state: int, last: int, this: int, following: int) -> int:
    if last and this and following:
        return _TALKING
    if not this and not following and (state == _UNSURE or not last):
        return _SILENT
    return state


@bank_kernel
def _judge(
    state: Ints, five_bands: bool, frames: Bytes, statuses: Bytes, kinds: Bytes, steal_states: Bytes
) -> None:
    for frame in range(len(frames)):
        for channel in range(len(state)):
            status, flag = statuses[frame, channel], frames[frame, channel, 0] >> 4 & 1
            turn = _UNKNOWN if status & FOLLOWS_SLIP else state[channel, _TURN]
            if turn >= FLOOR_TURNS and turn == CYCLE_STARTS[turn]:
                _start_round(state, channel)
            marker, variant = recognise_marker(frames, frame, channel)
            kind, steal_state = _LOST, 0
            if not status & VALID:
                mode = _UNSURE
            elif marker != NOT_A_MARKER:
                kind, mode = _MARKER, _TALKING if marker == ONSET else _SILENT
                turn = _take_marker(state, channel, variant, read_word(frames, frame, channel))
            else:
                mode = _vote(state[channel, _STATE], state[channel, _LAST_FLAG], flag, status & NEXT_FLAG)
                if mode == _SILENT:
                    kind = _DATA
            if mode == _TALKING and kind == _LOST:
                turn = _follow_marks(state, channel, turn, frames[frame, channel, FRAME_BYTES - 1] & 1)
                if turn == _UNKNOWN:
                    pass
                elif (PERIOD <= turn < FLOOR_TURNS) != five_bands:
                    state[channel, _FOREIGN_RUN] = min(state[channel, _FOREIGN_RUN] + 1, FRAMES_TO_MISMATCH)
                elif turn < FLOOR_TURNS or state[channel, _STEALS] != _UNKNOWN:
                    kind, state[channel, _FOREIGN_RUN] = _SPEECH, 0
                    scramble(frames, frame, channel, turn)
            else:
                state[channel, _MARK_COUNT] = 0
            if turn >= FLOOR_TURNS:
                steal_state = turn | STEALS * (kind == _SPEECH and state[channel, _STEALS] == 1)
            steal_states[frame, channel] = steal_state
            kinds[frame, channel] = kind
            state[channel, _STATE] = mode
            # An ONSET marker votes for speech, though its own flag is 0.
            state[channel, _LAST_FLAG] = mode == _TALKING if kind == _MARKER else flag
            state[channel, _TURN] = turn if turn == _UNKNOWN else next_turn(turn)


class Deframer:
    """Finds the frames in a bank of lines, descrambles them, and decides the kind of each."""

    def __init__(self, channels: int = 1, bands: int = 2) -> None:
        self._bands = bands
        self._synchronizer = Synchronizer(channels)
        self._state = np.zeros((channels, _FIELDS), np.int32)
        self._state[:, _TURN] = _UNKNOWN
        self._foreign_runs = self._state[:, _FOREIGN_RUN]
        # The steal state (see floor.py) of each frame that was last returned.
        self.steal_states: Bytes = np.zeros((0, channels), np.uint8)
        # Live views of the synchronizer's state, with one value for each channel.
        self.locked = self._synchronizer.locked
        self.offset = self._synchronizer.offset
        self.sync_losses = self._synchronizer.losses
        self.lock_frames = self._synchronizer.lock_frames
        self.strict = self._synchronizer.strict

    def process(self, blocks: Bytes, erased: Flags | None = None) -> tuple[Bytes, Bytes]:
        """Take line bytes as [block, channel, 14]. Return as many descrambled frames, and their kinds."""
        frames, statuses = self._synchronizer.process(blocks, erased)
        kinds, self.steal_states = np.empty_like(statuses), np.empty_like(statuses)
        _judge(self._state, self._bands == 5, frames, statuses, kinds, self.steal_states)
        return frames, kinds

    @property
    def coder_mismatch(self) -> str | None:
        """A message while the far end sends speech from the other coder. Those frames count as lost."""
        if max(self._foreign_runs.tolist()) < FRAMES_TO_MISMATCH:
            return None
        far = 5 if self._bands == 2 else 2
        advice = f"use {setting('bands', far)}"
        return f"the speech is coded in {far} bands, but this end expects {self._bands}; {advice}"
