"""What is kept of one sender's stream: its sequence numbers, its jitter, and the delay that it needs.

Time is counted in steps of the 8 kHz clock. A sample is played at its timestamp plus the stream's *offset*.
A packet's *need* is the least offset at which it would have been in time. The greatest need of each half
second is noted, and the offset is steered to a margin above the second greatest of eight notes. So the delay
grows with steady jitter, follows a drifting clock, and forgets a lone stall.
"""

from vadmux.jit import inline
from vadmux.rtp.formats import CLOCK_RATE
from vadmux.units import Array

MS = CLOCK_RATE // 1000
NEVER = -(1 << 60)
FIRST_DELAY, MARGIN = 20 * MS, 10 * MS
_NOTE_LENGTH, _NOTE_COUNT = 500 * MS, 8
# A packet is counted as lost once this many later ones have come.
_WINDOW = 60
_MOST_DROPOUT = 3000

# Who sends, and when that was first and last heard.
USED, PLACE, SSRC, BEGAN, HEARD = range(5)
# Whether it has sent beside the stream in use; when it was put out of use; whether it suppresses silence.
RIVAL, OUSTED, PAUSES = range(5, 8)
# The next timestamp to play, the steps to wait first, and the ends of what has been played and received.
CURSOR, HOLD, PLAYED_END, NEWEST_END = range(8, 12)
FIRST_SEQUENCE, TOP_SEQUENCE, RECEIVED, _SEEN, _SPAN = range(12, 17)
# Jitter is kept at 16 times its size.
JITTER, _TRANSIT, EXCESS_FOR, _NOTES_TAKEN, _NOTE_ENDS, _NOTES = range(17, 23)
FIELDS = _NOTES + _NOTE_COUNT

NEWEST, REORDERED, DUPLICATE, OUT_OF_RANGE = range(4)
# What is counted for all talkers together.
PACKETS, LOST, LATE, DUPLICATES, IGNORED, SENDER_CHANGES, COUNTS = range(7)


@inline
def restart_timing(stream: Array, timestamp: int) -> None:
    stream[CURSOR] = stream[NEWEST_END] = timestamp
    stream[HOLD], stream[PLAYED_END], stream[_TRANSIT] = FIRST_DELAY, NEVER, NEVER
    stream[_NOTES_TAKEN] = stream[EXCESS_FOR] = 0


@inline
def restart_sequence(stream: Array, sequence: int) -> None:
    stream[FIRST_SEQUENCE], stream[TOP_SEQUENCE] = sequence, sequence - 1
    stream[RECEIVED] = stream[_SEEN] = stream[_SPAN] = 0


@inline
def count_sequence(stream: Array, sequence: int, counts: Array) -> int:
    ahead = (sequence - stream[TOP_SEQUENCE] + 0x8000 & 0xFFFF) - 0x8000
    if not -_WINDOW < ahead < _MOST_DROPOUT:
        return OUT_OF_RANGE
    for _ in range(ahead):
        counts[LOST] += stream[_SPAN] == _WINDOW and not stream[_SEEN] >> (_WINDOW - 1)
        stream[_SEEN] = stream[_SEEN] << 1 & (1 << _WINDOW) - 1
        stream[_SPAN] = min(stream[_SPAN] + 1, _WINDOW)
    age = max(-ahead, 0)
    if stream[_SEEN] >> age & 1:
        return DUPLICATE
    stream[TOP_SEQUENCE] += max(ahead, 0)
    stream[FIRST_SEQUENCE] = min(stream[FIRST_SEQUENCE], stream[TOP_SEQUENCE] - age)
    stream[_SEEN] |= 1 << age
    stream[RECEIVED] += 1
    return NEWEST if ahead > 0 else REORDERED


@inline
def give_up_missing(stream: Array, counts: Array) -> None:
    for age in range(stream[_SPAN]):
        counts[LOST] += not stream[_SEEN] >> age & 1
    stream[_SPAN] = 0


@inline
def note_arrival(stream: Array, timestamp: int, clock: int, arrived: int) -> None:
    """`clock` is when the packet can first be played, and `arrived` when it truly came."""
    if stream[_TRANSIT] != NEVER:  # RFC 3550, 6.4.1
        stream[JITTER] += abs(arrived - timestamp - stream[_TRANSIT]) - (stream[JITTER] + 8 >> 4)
    stream[_TRANSIT] = arrived - timestamp
    if not stream[_NOTES_TAKEN] or clock >= stream[_NOTE_ENDS]:
        stream[_NOTES + stream[_NOTES_TAKEN] % _NOTE_COUNT] = NEVER
        stream[_NOTES_TAKEN], stream[_NOTE_ENDS] = stream[_NOTES_TAKEN] + 1, clock + _NOTE_LENGTH
    latest = _NOTES + (stream[_NOTES_TAKEN] - 1) % _NOTE_COUNT
    stream[latest] = max(stream[latest], clock - timestamp)


@inline
def offset_of(stream: Array, clock: int) -> int:
    return clock + stream[HOLD] - stream[CURSOR]


@inline
def excess_delay(stream: Array, clock: int, tick: int) -> int:
    """It is 0 until the notes can be trusted. The margin allows for a packet that just misses a tick."""
    if stream[_NOTES_TAKEN] < 3:
        return 0
    greatest = second = NEVER
    for note in range(_NOTES, _NOTES + min(stream[_NOTES_TAKEN], _NOTE_COUNT)):
        greatest, second = max(greatest, stream[note]), max(second, min(greatest, stream[note]))
    latest = stream[_NOTES + (stream[_NOTES_TAKEN] - 1) % _NOTE_COUNT]
    return offset_of(stream, clock) - max(second, latest) - min(max(tick, MARGIN), FIRST_DELAY)
