"""Where each audio packet belongs in its stream, judged by its timestamp, sequence number and arrival.

A *position* is a timestamp as the sender should have given it, in steps of the 8 kHz clock.

the timestamp                                          the packet is put
fits the packets before it                             there
leaves a gap, and the packet came that much later      there: the gap is a pause
jumps, wobbles, stands still or has the wrong rate     after the packet before it in sequence
does so, and the packet is later than jitter explains  where its arrival says: that was a pause too
"""

import numpy as np

from vadmux.jit import inline
from vadmux.rtp.datagrams import Record
from vadmux.rtp.formats import MS

NEVER = -(1 << 60)
# No packet is taken to be this much later than its neighbours.
STRAGGLER = 200 * MS
_REMEMBERED = 64
# A shorter gap is never a pause. A pause may end this much too early, if the network has become quicker.
_WOBBLE, _EARLY = 9 * MS, 40 * MS
# Jitter reaches so many mean deviations. With nothing to announce a pause, a packet may be later still.
_SPREADS, _ONLY_LATE, _LEAST_LEAD = 4, 40 * MS, 10 * MS
# Any error counts as at least _LEAST_ERROR, so timestamps are trusted again only after a run of right ones.
_LEAST_ERROR, _MOST_ERROR = 2 * MS, 500 * MS

# `steps` is 0 for a packet that is not audio. Sequence numbers are extended.
_PACKET = np.dtype([(name, "i8") for name in ("sequence", "stamp", "position", "steps")])
TIMELINE = np.dtype(
    [
        ("error", "i8"),  # how far the timestamps have lately been out, from one packet to the next
        ("last_other", "i8"),  # the latest sequence number that was not audio
        ("least_transit", "i8"),  # of arrival less position
        ("usual_lead", "i8"),  # how long before its turn a packet comes
        ("lead_spread", "i8"),  # and the mean deviation of that
        ("newest", _PACKET),
        ("recent", _PACKET, _REMEMBERED),
    ]
)


@inline
def restart(timeline: Record) -> None:
    timeline.error, timeline.newest.steps = _LEAST_ERROR, 0
    timeline.last_other = NEVER
    for index in range(_REMEMBERED):
        timeline.recent[index].sequence = NEVER


@inline
def note_other(timeline: Record, sequence: int) -> None:
    """Note a packet that has a sequence number but carries no audio."""
    packet = timeline.recent[sequence % _REMEMBERED]
    packet.sequence, packet.steps, timeline.last_other = sequence, 0, sequence


@inline
def steps_between(earlier: int, later: int) -> int:
    return (later - earlier + (1 << 31) & 0xFFFF_FFFF) - (1 << 31)


@inline
def _neighbour(timeline: Record, sequence: int, direction: int) -> tuple[int, int]:
    """The index in `recent` of the nearest audio, or -1, and how many packets on the way are missing."""
    missing = 0
    for distance in range(1, _REMEMBERED):
        wanted = sequence + direction * distance
        packet = timeline.recent[wanted % _REMEMBERED]
        if packet.sequence == wanted and packet.steps:
            return wanted % _REMEMBERED, missing
        if wanted == timeline.newest.sequence:
            break
        missing += packet.sequence != wanted
    return -1, missing


@inline
def next_in_sequence(timeline: Record, sequence: int) -> int:
    newest = timeline.newest
    return newest.position + newest.steps * (1 + _neighbour(timeline, sequence, -1)[1])


@inline
def _after_newest(timeline: Record, sequence: int, stamp: int, marker: bool, arrived: int, now: int) -> int:
    newest, error = timeline.newest, timeline.error
    end, by_sequence = newest.position + newest.steps, next_in_sequence(timeline, sequence)
    by_stamp = newest.position + steps_between(newest.stamp, stamp)
    by_arrival = arrived - timeline.least_transit
    gap, packets = by_stamp - by_sequence, (by_sequence - newest.position) // newest.steps
    latest = max(by_arrival, end) + STRAGGLER
    timeline.error = error * 15 // 16
    jitter = min(_SPREADS * timeline.lead_spread, timeline.usual_lead)
    # The arrival time cannot confirm a gap that is within the jitter. A marker or a non-audio packet can.
    doubt = 0 if marker or timeline.last_other > newest.sequence else jitter
    if gap > _WOBBLE + 2 * error * packets + doubt and by_stamp <= by_arrival + min(gap // 2, _EARLY):
        return by_stamp
    # What has not come may be shorter than the packet before it, or no audio at all.
    if not error and gap <= 0 and end <= by_stamp <= latest:
        return by_stamp
    if gap:
        timeline.error = max(timeline.error, min(abs(gap) // packets, _MOST_ERROR), _LEAST_ERROR)
    if by_sequence > (by_arrival if sequence - timeline.last_other < _REMEMBERED else latest):
        by_sequence = end + max(by_arrival - end, 0) // newest.steps * newest.steps
    elif not gap:
        return by_stamp
    announced = marker or gap > 2 * error * packets + _WOBBLE or sequence > newest.sequence + packets
    as_usual = now + timeline.usual_lead
    return (
        as_usual if as_usual - by_sequence > jitter + (_WOBBLE if announced else _ONLY_LATE) else by_sequence
    )


@inline
def _overtaken(timeline: Record, sequence: int, stamp: int, steps: int) -> int:
    (earlier, missing_before), (later, missing_after) = (
        _neighbour(timeline, sequence, -1),
        _neighbour(timeline, sequence, 1),
    )
    after = timeline.recent[later] if later >= 0 else timeline.newest
    from_after = after.position - steps * (1 + missing_after)
    if earlier < 0:
        return from_after
    before = timeline.recent[earlier]
    since, end = steps_between(before.stamp, stamp), before.position + before.steps
    if not timeline.error and end <= before.position + since <= after.position - steps:
        return before.position + since
    # If a pause lies between its neighbours, it is on the side where the timestamps are further apart.
    if abs(since) < abs(steps_between(stamp, after.stamp)):
        return min(end + steps * missing_before, after.position - steps)
    return max(from_after, end)


@inline
def _write(packet: Record, sequence: int, stamp: int, position: int, steps: int) -> None:
    packet.sequence, packet.stamp, packet.position, packet.steps = sequence, stamp, position, steps


@inline
def place(
    timeline: Record, sequence: int, stamp: int, marker: bool, steps: int, arrived: int, now: int, first: int
) -> int:
    """The position of an audio packet. `now` is the one being played, and a first packet gets `first`."""
    if not timeline.newest.steps:
        position, timeline.least_transit = first, arrived - first
        timeline.usual_lead = timeline.lead_spread = first - now
        _write(timeline.newest, sequence, stamp, position, steps)
    elif sequence > timeline.newest.sequence:
        position = _after_newest(timeline, sequence, stamp, marker, arrived, now)
        _write(timeline.newest, sequence, stamp, position, steps)
        # The least transit creeps up, to follow a slow clock or a longer route.
        above = arrived - position - timeline.least_transit
        timeline.least_transit += min(above, above // 64)
        deviation = max(position - now, _LEAST_LEAD) - timeline.usual_lead
        timeline.usual_lead += (deviation + 4) // 8
        timeline.lead_spread += (abs(deviation) - timeline.lead_spread) // 16
    else:
        position = _overtaken(timeline, sequence, stamp, steps)
    _write(timeline.recent[sequence % _REMEMBERED], sequence, stamp, position, steps)
    return position
