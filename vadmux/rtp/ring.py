"""One stream's payload, in a ring of bytes that are placed by their timestamps. A second row has their kinds.

event                                                 then
a packet is late, and nothing after it was played     playing goes back to it
a packet is later than that                           it is dropped, and the delay grows
the delay is more than is needed                      pauses are shortened; after long, sound is cut
the delay is less than is needed                      pauses are stretched
timestamps leap back, or beyond the ring              the stream's timing starts again
"""

from vadmux.jit import inline
from vadmux.rtp import streams as s
from vadmux.rtp.formats import FRAME_STEPS
from vadmux.rtp.streams import MS
from vadmux.units import Array, Bytes

RING = 1 << 14
EMPTY, MU_LAW, A_LAW, WIDEBAND, NOISE_LEVEL = range(5)
# No packet is taken to be this much later than its neighbours.
STRAGGLER = 200 * MS
_ROUNDING, _MOST_GROWTH = 1 * MS, 60 * MS
# So much excess delay is borne for so long, in the hope of a pause.
_PATIENCE = ((30 * MS, 6000 * MS), (300 * MS, 1500 * MS))


@inline
def restart(stream: Array, kinds: Bytes, timestamp: int) -> None:
    for place in range(RING):
        kinds[place] = EMPTY
    s.restart_timing(stream, timestamp)


@inline
def _whole_frames(steps: int) -> int:
    return -(-steps // FRAME_STEPS) * FRAME_STEPS


@inline
def _make_room(stream: Array, timestamp: int, counts: Array) -> None:
    """For a packet that starts before the cursor."""
    back = stream[s.CURSOR] - timestamp
    lateness = back - stream[s.HOLD]
    counts[s.LATE] += lateness > 0
    if timestamp >= stream[s.PLAYED_END]:
        stream[s.CURSOR], stream[s.HOLD] = timestamp, s.MARGIN if lateness > 0 else _whole_frames(-lateness)
    elif 0 < lateness < STRAGGLER:
        stream[s.HOLD] += _whole_frames(min(lateness, _MOST_GROWTH))


@inline
def store_payload(
    stream: Array, ring: Bytes, payload: Bytes, kind: int, stamp: int, newest: bool, counts: Array
) -> int:
    """Returns the timestamp, counted on from the stream's others."""
    timestamp = stream[s.CURSOR] + (stamp - stream[s.CURSOR] + (1 << 31) & 0xFFFF_FFFF) - (1 << 31)
    if abs(timestamp - stream[s.NEWEST_END]) <= _ROUNDING:
        timestamp = stream[s.NEWEST_END]
    end = timestamp + len(payload)
    if kind == NOISE_LEVEL:
        timestamp = max(timestamp, stream[s.CURSOR], stream[s.NEWEST_END]) if newest else timestamp
        end = timestamp + 1
    if end > stream[s.CURSOR] + RING or (newest and end <= stream[s.NEWEST_END] - STRAGGLER):
        if not newest:
            return timestamp
        restart(stream, ring[1], timestamp)
    elif timestamp < stream[s.CURSOR] and kind != NOISE_LEVEL:
        _make_room(stream, timestamp, counts)
    for place in range(max(timestamp, stream[s.CURSOR]), end):
        ring[0, place % RING], ring[1, place % RING] = payload[place - timestamp], kind
    if kind != NOISE_LEVEL:
        stream[s.NEWEST_END] = max(stream[s.NEWEST_END], end)
    return timestamp


@inline
def pass_over(stream: Array, kinds: Bytes, steps: int) -> None:
    held = min(stream[s.HOLD], steps)
    stream[s.HOLD] -= held
    for place in range(stream[s.CURSOR], stream[s.CURSOR] + min(steps - held, RING)):
        if kinds[place % RING] != EMPTY:
            kinds[place % RING], stream[s.PLAYED_END] = EMPTY, place + 1
    stream[s.CURSOR] += steps - held


@inline
def steer(stream: Array, kinds: Bytes, clock: int, steps: int, quiet: bool, paused: bool) -> None:
    excess = s.excess_delay(stream, clock, steps)
    stream[s.EXCESS_FOR] = stream[s.EXCESS_FOR] + steps if excess > _PATIENCE[0][0] else 0
    waiting = stream[s.NEWEST_END] - stream[s.CURSOR]
    if waiting <= 0:
        return
    cut = 0
    if paused:
        while cut < min(excess, stream[s.HOLD] + waiting) and (
            cut < stream[s.HOLD] or kinds[(stream[s.CURSOR] + cut - stream[s.HOLD]) % RING] == EMPTY
        ):
            cut += 1
    elif quiet:
        cut = min(excess, 2 * steps // 5)
    for most, patience in _PATIENCE:
        if excess > most and stream[s.EXCESS_FOR] > patience:
            cut = excess
    if cut >= FRAME_STEPS:
        pass_over(stream, kinds, cut - cut % FRAME_STEPS)
    elif excess <= -FRAME_STEPS and (quiet or paused):
        stream[s.HOLD] += FRAME_STEPS
