"""Which of a talker's two streams is in use. A sender is an SSRC at an address.

event                                                 then
the stream in use runs dry, and a new one has begun   the new one follows without a gap
the new one is a rival: it was sending beside it      it follows only after a silence
a stream that was put out of use goes on after all    it is used again
"""

from vadmux.jit import inline
from vadmux.rtp import streams as s
from vadmux.rtp.ring import STRAGGLER
from vadmux.rtp.streams import MS
from vadmux.units import Array, Ints

QUIET, LONGEST_PAUSE = 500 * MS, 5000 * MS
# Jitter can make two senders seem to overlap by this much.
OVERLAP = 120 * MS
_NEWCOMER, _COMEBACK = 1000 * MS, 10_000 * MS
# A talker's own fields: the stream in use, the frames since any sound, and comfort noise in -dBov.
IN_USE, DRY_FRAMES, NOISE = range(3)
NO_NOISE = -1


@inline
def stream_for(pair: Array, source: int, ssrc: int) -> int:
    for index in range(2):
        if pair[index, s.USED] and pair[index, s.PLACE] == source and pair[index, s.SSRC] == ssrc:
            return index
    return -1


@inline
def free_stream(pair: Array, in_use: int, source: int, clock: int) -> int:
    used, other = pair[in_use], pair[1 - in_use]
    if not used[s.USED]:
        return in_use
    displaces = source == used[s.PLACE] != other[s.PLACE]
    return 1 - in_use if not other[s.USED] or clock - other[s.HEARD] > STRAGGLER or displaces else -1


@inline
def begin(stream: Array, source: int, ssrc: int, sequence: int, clock: int) -> None:
    stream[s.USED], stream[s.PLACE], stream[s.SSRC], stream[s.OUSTED] = 1, source, ssrc, s.NEVER
    stream[s.BEGAN] = stream[s.HEARD] = clock
    stream[s.RIVAL] = stream[s.PAUSES] = stream[s.JITTER] = 0
    s.restart_sequence(stream, sequence)


@inline
def change_stream(own: Ints, pair: Array, ousted: int, counts: Array) -> None:
    pair[own[IN_USE], s.RIVAL], pair[own[IN_USE], s.OUSTED] = 1, ousted
    own[IN_USE], own[NOISE] = 1 - own[IN_USE], NO_NOISE
    pair[own[IN_USE], s.RIVAL] = 0
    counts[s.SENDER_CHANGES] += 1


@inline
def note_heard(own: Ints, pair: Array, index: int, clock: int, counts: Array) -> None:
    pair[index, s.HEARD] = clock
    if index == own[IN_USE]:
        pair[1 - index, s.RIVAL] |= clock > pair[1 - index, s.BEGAN] + OVERLAP
    elif STRAGGLER < clock - pair[index, s.OUSTED] < _COMEBACK:
        change_stream(own, pair, s.NEVER, counts)


@inline
def gives_way(used: Array, other: Array, clock: int) -> bool:
    if used[s.NEWEST_END] > used[s.CURSOR] or not other[s.USED] or other[s.NEWEST_END] <= other[s.CURSOR]:
        return False
    silence = LONGEST_PAUSE if used[s.PAUSES] else OVERLAP if clock < other[s.BEGAN] + _NEWCOMER else QUIET
    return not other[s.RIVAL] or clock - used[s.HEARD] > silence
