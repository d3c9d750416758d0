"""The kernel that parses RTP datagrams and files each under its talker and stream."""

from vadmux.jit import bank_kernel, inline
from vadmux.rtp import streams as s
from vadmux.rtp.formats import (
    COMFORT_NOISE,
    G722,
    HEADER_BYTES,
    PCMA,
    PCMU,
)
from vadmux.rtp.ring import (
    A_LAW,
    EMPTY,
    MU_LAW,
    NOISE_LEVEL,
    STRAGGLER,
    WIDEBAND,
    restart,
    store_payload,
)
from vadmux.rtp.senders import (
    IN_USE,
    OVERLAP,
    QUIET,
    begin,
    free_stream,
    note_heard,
    stream_for,
)
from vadmux.units import Array, Bytes, Ints

# What became of a datagram, where the caller has a part to play.
DONE, NEW_SENDER, EVENT, UNKNOWN_TYPE = range(4)
# The columns that describe each datagram. The first four are given; the rest are found.
TALKER, SIZE, SOURCE, ARRIVED, OUTCOME, STREAM, START, END = range(8)


@inline
def _number(data: Bytes, start: int, size: int) -> int:
    value = 0
    for index in range(start, start + size):
        value = value << 8 | data[index]
    return value


@inline
def _find_payload(data: Bytes, first: int, row: Array) -> bool:
    """False for RTCP, and for anything else that is not RTP with a payload."""
    end = first + row[SIZE]
    if row[SIZE] <= HEADER_BYTES or data[first] >> 6 != 2 or 192 <= data[first + 1] < 224:
        return False
    start = first + HEADER_BYTES + 4 * (data[first] & 0x0F)
    if data[first] & 0x10:
        start = start + 4 + 4 * _number(data, start + 2, 2) if start + 4 <= end else end
    row[START], row[END] = start, end - data[end - 1] if data[first] & 0x20 else end
    return row[START] < row[END]


@inline
def _kind_of(payload_type: int) -> int:
    if payload_type in (PCMU, PCMA):
        return MU_LAW if payload_type == PCMU else A_LAW
    return WIDEBAND if payload_type == G722 else NOISE_LEVEL if payload_type == COMFORT_NOISE else EMPTY


@bank_kernel
def take_datagrams(
    talkers: Ints,
    pairs: Array,
    rings: Bytes,
    tallies: Array,
    clock: int,
    event_type: int,
    data: Bytes,
    rows: Array,
) -> None:
    """`tallies` has the counts, and then a row for those of rivals, which nobody reads."""
    end = 0
    for row in rows:
        first, end = end, end + row[SIZE]
        if not _find_payload(data, first, row):
            continue
        own, pair, counts = talkers[row[TALKER]], pairs[row[TALKER]], tallies[0]
        sequence, stamp, ssrc = (
            _number(data, first + 2, 2),
            _number(data, first + 4, 4),
            _number(data, first + 8, 4),
        )
        kind, index = _kind_of(data[first + 1] & 0x7F), stream_for(pair, row[SOURCE], ssrc)
        unheard = not pair[own[IN_USE], s.USED] or clock - pair[own[IN_USE], s.HEARD] > QUIET
        if kind == EMPTY:
            if index >= 0:
                s.count_sequence(pair[index], sequence, tallies[int(index != own[IN_USE])])
                pair[index, s.HEARD] = clock
            is_event = data[first + 1] & 0x7F == event_type
            known = row[SOURCE] == pair[own[IN_USE], s.PLACE] or (index >= 0 and not pair[index, s.RIVAL])
            if is_event and (known or unheard):
                row[OUTCOME] = EVENT
            elif unheard and not is_event:
                row[OUTCOME] = UNKNOWN_TYPE
            counts[s.PACKETS if row[OUTCOME] == EVENT else s.IGNORED] += 1
            continue
        if index < 0:
            index = free_stream(pair, own[IN_USE], row[SOURCE], clock)
            if index < 0:
                counts[s.IGNORED] += 1
                continue
            begin(pair[index], row[SOURCE], ssrc, sequence, clock)
            restart(pair[index], rings[row[TALKER], index, 1], stamp)
            row[OUTCOME], row[STREAM] = NEW_SENDER, index
        stream, ring = pair[index], rings[row[TALKER], index]
        counts[s.IGNORED if stream[s.RIVAL] else s.PACKETS] += 1
        counts, top = tallies[stream[s.RIVAL]], stream[s.TOP_SEQUENCE]
        order = s.count_sequence(stream, sequence, counts)
        if order >= s.DUPLICATE:
            if clock - stream[s.HEARD] < STRAGGLER:
                counts[s.DUPLICATES if order == s.DUPLICATE else s.LATE] += 1
                continue
            # The sender has started again under the same name.
            s.restart_sequence(stream, sequence)
            restart(stream, ring[1], stamp)
            order = s.count_sequence(stream, sequence, counts)
        newest_end = stream[s.NEWEST_END]
        timestamp = store_payload(
            stream, ring, data[row[START] : row[END]], kind, stamp, order == s.NEWEST, counts
        )
        if kind != NOISE_LEVEL:
            s.note_arrival(stream, timestamp, clock, row[ARRIVED])
        skipped = stream[s.TOP_SEQUENCE] == top + 1 and timestamp > newest_end + OVERLAP
        stream[s.PAUSES] |= kind == NOISE_LEVEL or skipped
        note_heard(own, pair, index, clock, tallies[0])
