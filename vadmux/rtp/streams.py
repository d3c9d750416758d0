"""One sender's stream: its sequence numbers, its jitter, and its payload in a ring, placed by position.

Time is counted in steps of the 8 kHz clock. A sample is played at its position plus the stream's *offset*.
A packet's *need* is the least offset at which it would have been in time. The greatest need of each half
second is noted, and the offset is steered to a margin above the second greatest of eight notes. So the delay
grows with steady jitter, follows a drifting clock, and forgets a lone stall.

event                                                 then
a packet is late, and nothing after it was played     playing goes back to it
a packet is later than that                           it is dropped, and the delay grows
the delay is more than is needed                      pauses are shortened; after long, sound is cut
the delay is less than is needed                      pauses are stretched
a packet lies beyond the ring                         playing starts again from it
"""

import numpy as np

from vadmux.jit import inline
from vadmux.rtp import timeline
from vadmux.rtp.datagrams import SOURCE_BYTES, Record, number
from vadmux.rtp.formats import CLOCK_RATE, FRAME_STEPS, MS, OPUS_CLOCK_RATE
from vadmux.rtp.timeline import NEVER, STRAGGLER
from vadmux.units import Bytes

RING = 1 << 14
IN_RING = RING - 1
_FIRST_DELAY, _MARGIN, _MOST_GROWTH = 20 * MS, 10 * MS, 60 * MS
# Each is an excess delay, and how long to wait for a pause to remove it in before sound is cut.
_EXCESS_TIMEOUTS = ((30 * MS, 6000 * MS), (300 * MS, 1500 * MS))
_NOTE_LENGTH, _NOTE_COUNT = 500 * MS, 8
# A packet is counted as lost once this many later ones have come.
_WINDOW, _MOST_DROPOUT = 60, 3000

EMPTY, MU_LAW, A_LAW, WIDEBAND, NOISE_LEVEL, OPUS = range(6)
_OPUS_TICKS_PER_STEP = OPUS_CLOCK_RATE // CLOCK_RATE
NEW, DUPLICATE, OUT_OF_RANGE = range(3)

STREAM = np.dtype(
    [
        *((name, "?") for name in ("exists", "is_rival", "stops_in_pauses")),
        ("source", "u1", SOURCE_BYTES),
        *((name, "i8") for name in ("ssrc", "first_heard", "last_heard", "replaced_at")),
        # `seen` has a bit for each of the latest sequence numbers, of which `span` may yet count as lost.
        *((name, "i8") for name in ("first_sequence", "top_sequence", "received", "seen", "span")),
        # `cursor` is the next position to play, and `hold` the steps to wait first.
        *((name, "i8") for name in ("cursor", "hold", "played_end", "newest_end", "excess_for")),
        *((name, "i8") for name in ("jitter_x16", "transit", "notes_taken", "note_ends")),
        # `opus_stamp` is the latest 48 kHz timestamp, extended so that it never wraps.
        *((name, "i8") for name in ("clock_rate", "opus_stamp")),
        ("notes", "i8", _NOTE_COUNT),
        ("timeline", timeline.TIMELINE),
        ("payload", "u1", RING),
        ("kinds", "u1", RING),
    ],
    align=True,
)


@inline
def extended(stream: Record, sequence: int) -> int:
    return stream.top_sequence + (sequence - stream.top_sequence + 0x8000 & 0xFFFF) - 0x8000


@inline
def count_sequence(stream: Record, sequence: int, counts: Record) -> int:
    ahead = extended(stream, sequence) - stream.top_sequence
    if not -_WINDOW < ahead < _MOST_DROPOUT:
        return OUT_OF_RANGE
    for _ in range(ahead):
        counts.lost += stream.span == _WINDOW and not stream.seen >> (_WINDOW - 1)
        stream.seen, stream.span = stream.seen << 1 & (1 << _WINDOW) - 1, min(stream.span + 1, _WINDOW)
    age = max(-ahead, 0)
    if stream.seen >> age & 1:
        return DUPLICATE
    stream.top_sequence += max(ahead, 0)
    stream.first_sequence = min(stream.first_sequence, stream.top_sequence - age)
    stream.seen |= 1 << age
    stream.received += 1
    return NEW


@inline
def give_up_missing(stream: Record, counts: Record) -> None:
    for age in range(stream.span):
        counts.lost += not stream.seen >> age & 1
    stream.span = 0


@inline
def _restart_playing(stream: Record, position: int) -> None:
    for slot in range(RING):
        stream.kinds[slot] = EMPTY
    stream.cursor = stream.newest_end = position
    stream.hold, stream.played_end, stream.transit = _FIRST_DELAY, NEVER, NEVER
    stream.notes_taken = stream.excess_for = 0


@inline
def restart(stream: Record, sequence: int) -> None:
    stream.first_sequence, stream.top_sequence = sequence, sequence - 1
    stream.received = stream.seen = stream.span = 0
    timeline.restart(stream.timeline)
    _restart_playing(stream, 0)


@inline
def _note_arrival(stream: Record, position: int, clock: int, arrived: int) -> None:
    if stream.transit != NEVER:  # RFC 3550, 6.4.1
        stream.jitter_x16 += abs(arrived - position - stream.transit) - (stream.jitter_x16 + 8 >> 4)
    stream.transit = arrived - position
    if not stream.notes_taken or clock >= stream.note_ends:
        stream.notes[stream.notes_taken % _NOTE_COUNT] = NEVER
        stream.notes_taken, stream.note_ends = stream.notes_taken + 1, clock + _NOTE_LENGTH
    latest = (stream.notes_taken - 1) % _NOTE_COUNT
    stream.notes[latest] = max(stream.notes[latest], clock - position)


@inline
def _whole_frames(steps: int) -> int:
    return -(-steps // FRAME_STEPS) * FRAME_STEPS


@inline
def _make_room(stream: Record, position: int, counts: Record) -> None:
    """Move the cursor back, or lengthen the delay, for a packet that starts before the cursor."""
    lateness = stream.cursor - position - stream.hold
    counts.late += lateness > 0
    if position >= stream.played_end:
        stream.cursor, stream.hold = position, _MARGIN if lateness > 0 else _whole_frames(-lateness)
    elif 0 < lateness < STRAGGLER:
        stream.hold += _whole_frames(min(lateness, _MOST_GROWTH))


@inline
def _store_noise_level(stream: Record, level: int, sequence: int) -> None:
    """Store a comfort-noise level. It takes effect once the audio before it has been played."""
    newest, position = stream.timeline.newest, max(stream.cursor, stream.newest_end)
    timeline.note_other(stream.timeline, sequence)
    if newest.steps and sequence < newest.sequence:
        return
    if newest.steps:
        position = max(position, timeline.next_in_sequence(stream.timeline, sequence))
    slot = min(position, stream.cursor + RING - 1) & IN_RING
    stream.payload[slot], stream.kinds[slot] = level, NOISE_LEVEL


@inline
def _stamp_in_steps(stream: Record, stamp: int, kind: int) -> int:
    stream.clock_rate = OPUS_CLOCK_RATE if kind == OPUS else CLOCK_RATE
    if kind != OPUS:
        return stamp
    stream.opus_stamp += timeline.steps_between(stream.opus_stamp, stamp)
    return stream.opus_stamp // _OPUS_TICKS_PER_STEP


@inline
def _copy_to_ring(stream: Record, position: int, payload: Bytes, kind: int, steps: int) -> None:
    """Copy the steps that are not yet past. Each run stops at the ring's end, so it is copied in vectors."""
    step = max(stream.cursor - position, 0)
    while step < steps:
        slot = position + step & IN_RING
        run = min(steps - step, RING - slot)
        for index in range(run):
            # An unsigned index needs no test of whether it counts from the end.
            source, target = np.uint64(step + index), np.uint64(slot + index)
            stream.payload[target], stream.kinds[target] = 0 if kind == OPUS else payload[source], kind
        step += run


@inline
def store(
    stream: Record,
    packet: Bytes,
    payload: Bytes,
    kind: int,
    steps: int,
    clock: int,
    arrived: int,
    counts: Record,
) -> int:
    """Put a packet's payload into the ring, or for Opus only its kind. Returns its position, or NEVER.

    `clock` is when the packet can first be played, and `arrived` when it truly came.
    """
    sequence, now = extended(stream, number(packet, 2, 2)), stream.cursor - stream.hold
    if kind == NOISE_LEVEL:
        _store_noise_level(stream, payload[0], sequence)
        return NEVER
    stamp, marker = _stamp_in_steps(stream, number(packet, 4, 4), kind), packet[1] >= 0x80
    position = timeline.place(
        stream.timeline, sequence, stamp, marker, steps, arrived, now, now + _FIRST_DELAY
    )
    if position + steps > stream.cursor + RING:
        if sequence < stream.timeline.newest.sequence:
            return NEVER
        _restart_playing(stream, position)
    elif position < stream.cursor:
        _make_room(stream, position, counts)
    _copy_to_ring(stream, position, payload, kind, steps)
    stream.newest_end = max(stream.newest_end, position + steps)
    _note_arrival(stream, position, clock, arrived)
    return position


@inline
def pass_over(stream: Record, steps: int) -> None:
    """Move the cursor on by so many steps, and empty the ring behind it."""
    held, cursor = min(stream.hold, steps), stream.cursor
    for slot in range(cursor, cursor + min(steps - held, RING)):
        if stream.kinds[slot & IN_RING] != EMPTY:
            stream.kinds[slot & IN_RING], stream.played_end = EMPTY, slot + 1
    stream.hold, stream.cursor = stream.hold - held, cursor + steps - held


@inline
def _excess_delay(stream: Record, clock: int, tick: int) -> int:
    """How much longer the delay is than it needs to be.

    It is 0 until the notes can be trusted. The margin allows for a packet that just misses a tick.
    """
    if stream.notes_taken < 3:
        return 0
    greatest = second = NEVER
    for need in stream.notes[: stream.notes_taken]:
        greatest, second = max(greatest, need), max(second, min(greatest, need))
    need = max(second, stream.notes[(stream.notes_taken - 1) % _NOTE_COUNT])
    return clock + stream.hold - stream.cursor - need - min(max(tick, _MARGIN), _FIRST_DELAY)


@inline
def steer(stream: Record, clock: int, steps: int, quiet: bool, paused: bool) -> None:
    """Move the delay towards what is needed, in a pause if possible."""
    excess = _excess_delay(stream, clock, steps)
    stream.excess_for = stream.excess_for + steps if excess > _EXCESS_TIMEOUTS[0][0] else 0
    waiting = stream.newest_end - stream.cursor
    if waiting <= 0:
        return
    cut = 0
    if paused:
        while cut < min(excess, stream.hold + waiting) and (
            cut < stream.hold or stream.kinds[(stream.cursor + cut - stream.hold) & IN_RING] == EMPTY
        ):
            cut += 1
    elif quiet:
        cut = min(excess, 2 * steps // 5)
    for most, timeout in _EXCESS_TIMEOUTS:
        if excess > most and stream.excess_for > timeout:
            cut = excess
    if cut >= FRAME_STEPS:
        pass_over(stream, cut - cut % FRAME_STEPS)
    elif excess <= -FRAME_STEPS and (quiet or paused):
        stream.hold += FRAME_STEPS
