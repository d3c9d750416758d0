"""Jitter buffers for a bank of talkers: RTP datagrams in, in any order; payload out, on the node's clock."""

from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.rtp import streams as s
from vadmux.rtp.formats import (
    FRAME_STEPS,
    g711_levels,
)
from vadmux.rtp.intake import take_datagrams
from vadmux.rtp.ring import (
    A_LAW,
    EMPTY,
    MU_LAW,
    NOISE_LEVEL,
    RING,
    pass_over,
    steer,
)
from vadmux.rtp.senders import (
    DRY_FRAMES,
    IN_USE,
    LONGEST_PAUSE,
    NO_NOISE,
    NOISE,
    QUIET,
    change_stream,
    gives_way,
)
from vadmux.rtp.streams import MS
from vadmux.units import Array, Bytes, Flags, Ints, Samples

# Besides a codec, a frame that is played can be one to conceal, or one after sound has ended.
MISSING, ABSENT = 5, 6
_CONCEALED_FRAMES = 31
_NOISE_LASTS = 60_000 * MS
# A new stream is held back this long, in case the one in use is about to end.
_WAITS_ITS_TURN = 150 * MS


@inline
def _take_frame(own: Ints, stream: Array, ring: Bytes, payload: Bytes) -> int:
    """The frame's kind, or EMPTY unless all of it has come."""
    kind = EMPTY
    if not stream[s.HOLD]:
        kind = ring[1, stream[s.CURSOR] % RING]
        for step in range(FRAME_STEPS):
            place = (stream[s.CURSOR] + step) % RING
            payload[step] = ring[0, place]
            if ring[1, place] == NOISE_LEVEL:
                own[NOISE], own[DRY_FRAMES] = ring[0, place] & 0x7F, _CONCEALED_FRAMES
            if ring[1, place] != kind or kind == NOISE_LEVEL:
                kind = EMPTY
    pass_over(stream, ring[1], FRAME_STEPS)
    return kind


@bank_kernel
def _play(
    talkers: Ints,
    pairs: Array,
    rings: Bytes,
    counts: Array,
    clock: int,
    quiet: Flags,
    levels: Samples,
    kinds: Bytes,
    payloads: Bytes,
    samples: Samples,
) -> None:
    steps = len(samples)
    for talker in range(len(talkers)):
        own, pair = talkers[talker], pairs[talker]
        if not pair[own[IN_USE], s.USED]:
            for frame in range(len(kinds)):
                kinds[frame, talker] = ABSENT
            continue
        paused = own[DRY_FRAMES] >= _CONCEALED_FRAMES
        steer(pair[own[IN_USE]], rings[talker, own[IN_USE], 1], clock, steps, quiet[talker], paused)
        for frame in range(len(kinds)):
            first = frame * FRAME_STEPS
            if gives_way(pair[own[IN_USE]], pair[1 - own[IN_USE]], clock):
                change_stream(own, pair, clock, counts)
                if not own[DRY_FRAMES]:
                    pair[own[IN_USE], s.HOLD] = 0
            used, other = own[IN_USE], 1 - own[IN_USE]
            kind = _take_frame(own, pair[used], rings[talker, used], payloads[talker, first:])
            own[DRY_FRAMES] = min(own[DRY_FRAMES] + 1, _CONCEALED_FRAMES) if kind == EMPTY else 0
            kinds[frame, talker] = (
                kind if kind != EMPTY else MISSING if own[DRY_FRAMES] < _CONCEALED_FRAMES else ABSENT
            )
            if MU_LAW <= kind <= A_LAW:
                for step in range(first, first + FRAME_STEPS):
                    samples[step, talker] = levels[kind - MU_LAW, payloads[talker, step]]
            if pair[other, s.USED] and clock > pair[other, s.BEGAN] + _WAITS_ITS_TURN:
                pass_over(pair[other], rings[talker, other, 1], FRAME_STEPS)
        stream = pair[own[IN_USE]]
        if clock - stream[s.HEARD] > QUIET:
            s.give_up_missing(stream, counts)
        if clock - stream[s.HEARD] > _NOISE_LASTS:
            own[NOISE] = NO_NOISE


@bank_kernel
def _skip(pairs: Array, rings: Bytes, steps: int) -> None:
    for talker in range(len(pairs)):
        for index in range(2):
            if pairs[talker, index, s.USED]:
                pass_over(pairs[talker, index], rings[talker, index, 1], steps)


class Played(NamedTuple):
    kinds: Bytes  # [frame, talker]
    payloads: Bytes  # [talker, step]
    samples: Samples  # [step, talker]: the frames of G.711, and zeros elsewhere


class JitterBuffers:
    def __init__(self, talkers: int, event_type: int) -> None:
        self.clock = 0
        self._event_type = event_type
        self._talkers = np.zeros((talkers, 3), np.int32)
        self._talkers[:, DRY_FRAMES], self._talkers[:, NOISE] = _CONCEALED_FRAMES, NO_NOISE
        self._pairs = np.zeros((talkers, 2, s.FIELDS), np.int64)
        self._rows = np.arange(talkers)
        self._rings = np.zeros((talkers, 2, 2, RING), np.uint8)
        self._tallies = np.zeros((2, s.COUNTS), np.int64)
        self.counts = self._tallies[0]
        # For each talker: which stream is in use, and its comfort noise in dB below full scale.
        self.in_use, self.noise = self._talkers[:, IN_USE], self._talkers[:, NOISE]

    def stream(self, talker: int) -> Array:
        """The fields of the stream in use."""
        return self._pairs[talker, self.in_use[talker]]

    def streams(self) -> Array:
        """The same for every talker."""
        return self._pairs[self._rows, self.in_use]

    def live(self) -> Flags:
        """Whose stream was heard in the last five seconds."""
        used, heard = (
            self._pairs[self._rows, self.in_use, s.USED],
            self._pairs[self._rows, self.in_use, s.HEARD],
        )
        return (used > 0) & (heard > self.clock - LONGEST_PAUSE)

    def receive(self, data: Bytes, rows: Array) -> None:
        """Take datagrams that lie end to end in `data`, and fill in the row that describes each."""
        take_datagrams(
            self._talkers, self._pairs, self._rings, self._tallies, self.clock, self._event_type, data, rows
        )

    def play(self, frames: int, quiet: Flags) -> Played:
        """`quiet` says whose latest sound was a pause, which may be shortened or stretched."""
        talkers, steps = len(self._talkers), frames * FRAME_STEPS
        played = Played(
            np.empty((frames, talkers), np.uint8),
            np.empty((talkers, steps), np.uint8),
            np.zeros((steps, talkers), np.float32),
        )
        _play(self._talkers, self._pairs, self._rings, self.counts, self.clock, quiet, g711_levels(), *played)
        self.clock += steps
        return played

    def skip(self, frames: int) -> None:
        """Let time pass that the node had to give up."""
        _skip(self._pairs, self._rings, frames * FRAME_STEPS)
        self.clock += frames * FRAME_STEPS
