"""The gate: widens a detector's decisions by look-ahead and hangover, and keeps runs from being tiny."""

import math

import numpy as np

from vadmux.errors import require_range
from vadmux.jit import bank_kernel, kernel_input
from vadmux.lanes import get, lane, load, maximum, new_state, put, rearranged, store, where
from vadmux.limits import MAX_HANGOVER_MS, MAX_LOOKAHEAD_MS
from vadmux.units import FRAME_MS, Array, Flags, Ints

# The shortest talkspurt or pause, in frames. It is long enough to outvote a flipped speech flag, to flush the
# decoder, and to hold a pause's two markers.
SHORTEST_RUN = 4

_HOLD, _OPEN, _RUN_LEFT, _BLOCKED, _SIZE = range(5)


@bank_kernel
def _widen(state: Ints, hold_frames: int, first_real_frame: int, decisions: Flags, flags: Flags) -> None:
    for frame in range(len(flags)):
        for group in range(len(state)):
            hold = where(load(decisions, frame, group), hold_frames, maximum(get(state, group, _HOLD) - 1, 0))
            put(state, group, _HOLD, hold)
            was_open, run_left = get(state, group, _OPEN), get(state, group, _RUN_LEFT)
            blocked, is_open = get(state, group, _BLOCKED), was_open
            put(state, group, _BLOCKED, maximum(blocked - 1, 0))
            if frame >= first_real_frame:
                is_open = where(run_left > 0, was_open, where((hold > 0) & (blocked == 0), 1, 0))
                put(
                    state,
                    group,
                    _RUN_LEFT,
                    where(is_open == was_open, maximum(run_left - 1, 0), SHORTEST_RUN - 1),
                )
                put(state, group, _OPEN, is_open)
            store(flags, frame, group, is_open > 0)


def check_gate(lookahead_ms: float, hangover_ms: float) -> None:
    require_range("the look-ahead in ms", lookahead_ms, 0, MAX_LOOKAHEAD_MS)
    require_range("the hangover in ms", hangover_ms, 0, MAX_HANGOVER_MS)


class Gate:
    """Turns a detector's decisions into the frames to send as speech, for a bank of channels.

    Look-ahead is rounded down to whole frames, and hangover up.
    """

    def __init__(self, channels: int, lookahead_ms: float, hangover_ms: float) -> None:
        check_gate(lookahead_ms, hangover_ms)
        self.delay_frames = int(lookahead_ms // FRAME_MS)
        self._hold_frames = self.delay_frames + 1 + math.ceil(hangover_ms / FRAME_MS)
        self._filling = self.delay_frames
        self._state = new_state(channels, _SIZE, np.int32)

    def process(self, decisions: Flags) -> Flags:
        """Take decisions as [frame, channel]. Return speech flags for the frames `delay_frames` earlier."""
        flags = np.empty(decisions.shape, np.bool_)
        _widen(self._state, self._hold_frames, self._filling, kernel_input(decisions, np.bool_), flags)
        self._filling = max(self._filling - len(flags), 0)
        return flags

    def reset(self, channel: int) -> None:
        """Forget a channel's decisions. Its gate closes once the run is long enough, even if speech goes on.

        As in a new gate, it cannot open for the frames that were still within the look-ahead.
        """
        own = lane(self._state, channel)
        own[_HOLD], own[_BLOCKED] = 0, max(self.delay_frames, own[_OPEN] * (own[_RUN_LEFT] + 1))

    def rearrange(self, order: Array) -> None:
        self._state = rearranged(self._state, order)


def gate_all(decisions: Flags, lookahead_ms: float, hangover_ms: float) -> Flags:
    """The frames of a whole recording that a transmitter sends as speech, with the gate's delay removed."""
    gate = Gate(1, lookahead_ms, hangover_ms)
    padded = np.concatenate((decisions, np.zeros(gate.delay_frames, np.bool_)))
    return gate.process(padded[:, None])[gate.delay_frames :, 0]
