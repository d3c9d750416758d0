"""The deframer: raw line bits in, frames out, each judged to be speech, data, a marker or lost.

Markers say where talkspurts begin and end, so a flipped flag changes nothing. Flags decide only when a
marker may have been missed. The gate never sends a run shorter than four frames, so they can be outvoted.

    state     event                                             frame is    then
    any       unsound frame                                     lost        unsure
    any       PAUSE marker                                      marker      silent
    any       ONSET marker                                      marker      talking
    talking   last, this and next flags are all 0               data        silent
    silent    last, this and next flags are all 1               as in unsure
    unsure    this and next flags are 0                         data        silent
    unsure    last, this and next flags are 1, turn is known    speech      talking

The scrambler's turn comes from markers and counts on through lost frames. It is forgotten after a slip,
or when three of the last eight marks contradict it, and learnt again from six marks in a row.
"""

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.units import FRAME_BYTES, Bytes, Flags, FrameKind, Ints
from vadmux.wire.marker import NOT_A_MARKER, ONSET, TURN_BITS, count_ones, read_word, recognise_marker
from vadmux.wire.scrambler import MARKS, PERIOD, TURNS, first_turn, next_turn, scramble
from vadmux.wire.sync import FOLLOWS_SLIP, NEXT_FLAG, SOUND, Synchronizer

MARKS_TO_LEARN, CONTRADICTIONS_TO_FORGET = 6, 3
# Speech frames in a row that must name the other coder before we say so.
FRAMES_TO_MISMATCH = 24

_UNSURE, _SILENT, _TALKING = range(3)
_UNKNOWN = -1
_STATE, _TURN, _LAST_FLAG, _MARKS, _MARK_COUNT, _CONTRADICTIONS, _FOREIGN_RUN, _FIELDS = range(8)
_SPEECH, _DATA, _MARKER, _LOST = (kind.value for kind in FrameKind)


def _turns_by_latest_marks() -> Ints:
    table = np.full(1 << MARKS_TO_LEARN, _UNKNOWN, np.int32)
    for turn in range(TURNS):
        base = turn - turn % PERIOD
        table[sum(int(MARKS[base + (turn - age) % PERIOD]) << age for age in range(MARKS_TO_LEARN))] = turn
    return table


_TURN_OF_MARKS = _turns_by_latest_marks()


@inline
def _follow_marks(state: Ints, channel: int, turn: int, mark: int) -> int:
    """The turn of a frame that may be speech."""
    state[channel, _MARKS] = (state[channel, _MARKS] << 1 | mark) & (len(_TURN_OF_MARKS) - 1)
    state[channel, _MARK_COUNT] = min(state[channel, _MARK_COUNT] + 1, MARKS_TO_LEARN)
    if turn != _UNKNOWN:
        contradicted = mark != MARKS[turn]
        state[channel, _CONTRADICTIONS] = (state[channel, _CONTRADICTIONS] << 1 | contradicted) & 0xFF
        if not contradicted or count_ones(0 | state[channel, _CONTRADICTIONS]) < CONTRADICTIONS_TO_FORGET:
            return turn
    state[channel, _CONTRADICTIONS] = 0
    return (
        _TURN_OF_MARKS[state[channel, _MARKS]] if state[channel, _MARK_COUNT] == MARKS_TO_LEARN else _UNKNOWN
    )


@inline
def _vote(state: int, last: int, this: int, following: int) -> int:
    if last and this and following:
        return _TALKING
    if not this and not following and (state == _UNSURE or not last):
        return _SILENT
    return state


@bank_kernel
def _judge(state: Ints, own_turns: int, frames: Bytes, verdicts: Bytes, kinds: Bytes) -> None:
    for frame in range(len(frames)):
        for channel in range(len(state)):
            verdict, flag = verdicts[frame, channel], frames[frame, channel, 0] >> 4 & 1
            turn = _UNKNOWN if verdict & FOLLOWS_SLIP else state[channel, _TURN]
            marker = recognise_marker(frames, frame, channel)
            kind = _LOST
            if not verdict & SOUND:
                mode = _UNSURE
            elif marker != NOT_A_MARKER:
                kind, mode = _MARKER, _TALKING if marker == ONSET else _SILENT
                turn = read_word(frames, frame, channel) & ((1 << TURN_BITS) - 1)
                turn = turn if turn < TURNS else _UNKNOWN
                state[channel, _CONTRADICTIONS] = 0
            else:
                mode = _vote(state[channel, _STATE], state[channel, _LAST_FLAG], flag, verdict & NEXT_FLAG)
                if mode == _SILENT:
                    kind = _DATA
            if mode == _TALKING and kind == _LOST:
                turn = _follow_marks(state, channel, turn, frames[frame, channel, FRAME_BYTES - 1] & 1)
                if own_turns <= turn < own_turns + PERIOD:
                    kind, state[channel, _FOREIGN_RUN] = _SPEECH, 0
                    scramble(frames, frame, channel, turn)
                elif turn != _UNKNOWN:
                    state[channel, _FOREIGN_RUN] = min(state[channel, _FOREIGN_RUN] + 1, FRAMES_TO_MISMATCH)
            else:
                state[channel, _MARK_COUNT] = 0
            kinds[frame, channel] = kind
            state[channel, _STATE] = mode
            # An ONSET marker votes for speech, though its own flag is 0.
            state[channel, _LAST_FLAG] = mode == _TALKING if kind == _MARKER else flag
            state[channel, _TURN] = turn if turn == _UNKNOWN else next_turn(turn)


class Deframer:
    def __init__(self, channels: int = 1, bands: int = 2) -> None:
        self._bands = bands
        self._synchronizer = Synchronizer(channels)
        self._state = np.zeros((channels, _FIELDS), np.int32)
        self._state[:, _TURN] = _UNKNOWN
        self._foreign_runs = self._state[:, _FOREIGN_RUN]
        # One value a channel, always current.
        self.locked = self._synchronizer.locked
        self.offset = self._synchronizer.offset
        self.sync_losses = self._synchronizer.losses
        self.lock_frames = self._synchronizer.lock_frames

    def process(self, blocks: Bytes, erased: Flags | None = None) -> tuple[Bytes, Bytes]:
        """Line bytes as [block, channel, 14] become as many frames, descrambled, and their kinds."""
        frames, verdicts = self._synchronizer.process(blocks, erased)
        kinds = np.empty_like(verdicts)
        _judge(self._state, first_turn(self._bands), frames, verdicts, kinds)
        return frames, kinds

    @property
    def coder_mismatch(self) -> str | None:
        """A message while the far end sends speech from the other coder. Those frames count as lost."""
        if max(self._foreign_runs.tolist()) < FRAMES_TO_MISMATCH:
            return None
        far = 5 if self._bands == 2 else 2
        return f"the speech is coded in {far} bands, but this end expects {self._bands}; use --bands {far}"
