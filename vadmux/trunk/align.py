"""Finding a trunk's periods in raw line bits.

A period starts where an assignment message passes its CRC. If there is none where the next should be, every
bit offset within half a period is tried. So a slip, an outage or a restart costs only the periods that it
touches. One period comes out for each period's worth of bits, whether it was found or not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.trunk.control import (
    HEADER_BITS,
    NO_MESSAGE,
    AssignmentMessages,
    MessageFormat,
    bits_at,
    looks_like_message,
    message_at,
    read_message,
)
from vadmux.trunk.plan import TrunkPlan
from vadmux.units import Array, Bytes, Flags, Ints
from vadmux.wire.frame import DATA_HEADER

POSITION, _MOVES = range(2)
SPARE_BYTES = 3


class Periods(NamedTuple):
    """Received periods, each with its decoded assignment message.

    A period is `trusted` if its message is valid. An untrusted period grants no bearers.
    """

    lines: Bytes  # [period, byte]
    granted: Flags  # [period, talker]
    exempt: Flags  # [period, talker]
    fields: Ints  # [period, field]
    trusted: Flags  # [period]

    @property
    def messages(self) -> AssignmentMessages:
        return AssignmentMessages(self.granted, self.exempt, self.fields)

    def part(self, which: slice) -> "Periods":
        return Periods._make(each[which] for each in self)


def joined(parts: Sequence[Periods]) -> Periods:
    return parts[0] if len(parts) == 1 else Periods(*map(np.concatenate, zip(*parts, strict=True)))


@inline
def _hunt(seeds: Array, sizes: Array, bits: Bytes, line: Bytes, expected: int, reach: int) -> tuple[int, int]:
    for first in range(max(expected - reach, 0), expected + reach):
        likely = bits_at(line, first, HEADER_BITS) == DATA_HEADER >> 4 and looks_like_message(line, first)
        kind = message_at(seeds, sizes, bits, line, first) if likely else NO_MESSAGE
        if kind != NO_MESSAGE:
            return first, kind
    return expected, NO_MESSAGE


@bank_kernel
def _align(
    state: Array,
    seeds: Array,
    sizes: Array,
    widths: Array,
    capacities: Array,
    fec_level: int,
    bits: Bytes,
    capacity: int,
    line: Bytes,
    lines: Bytes,
    granted: Flags,
    exempt: Flags,
    fields: Ints,
    trusted: Flags,
) -> int:
    """Find periods in `line` and decode their assignment messages. Returns the number of periods."""
    size, end = 8 * lines.shape[1], 8 * (len(line) - SPARE_BYTES)
    for period in range(len(lines)):
        first = state[POSITION]
        if first + size > end:
            return period
        kind = message_at(seeds, sizes, bits, line, first)
        if kind == NO_MESSAGE:
            first, kind = _hunt(seeds, sizes, bits, line, first, size // 2)
            state[POSITION] = first
            state[_MOVES] += kind != NO_MESSAGE
            if first + size > end:
                return period
        state[POSITION] += size
        if kind == NO_MESSAGE:
            continue
        trusted[period] = read_message(
            kind,
            widths,
            capacity,
            capacities,
            fec_level,
            bits,
            granted[period],
            exempt[period],
            fields[period],
        )
        source, shift = line[first >> 3 :], 8 - (first & 7)
        for byte in range(lines.shape[1]):
            lines[period, byte] = ((0 | source[byte]) << 8 | source[byte + 1]) >> shift
        for talker in range(granted.shape[1]):
            granted[period, talker] &= trusted[period]
            exempt[period, talker] &= trusted[period]
    return len(lines)


class Aligner:
    """The frame aligner of a trunk, which cuts raw line bytes into periods."""

    def __init__(self, plan: TrunkPlan) -> None:
        self._plan, self._format, self._capacity = plan, MessageFormat.of(plan), plan.capacity
        self._state = np.zeros(2, np.int64)
        self._held = b""

    @property
    def moves(self) -> int:
        """How often an assignment message was found at an unexpected bit offset."""
        return int(self._state[_MOVES])

    def lost(self, count: int) -> Periods:
        """Make `count` untrusted periods, to stand for periods that did not arrive."""
        return Periods(
            np.zeros((count, self._plan.period_bytes), np.uint8),
            np.zeros((count, self._plan.talkers), np.bool_),
            np.zeros((count, self._plan.talkers), np.bool_),
            np.zeros((count, self._format.widths.shape[1]), np.int32),
            np.zeros(count, np.bool_),
        )

    def process(self, data: bytes, most: int | None = None) -> Periods:
        """Take any number of bytes, and give the periods that are complete: all of them, or `most`."""
        size, line = self._plan.period_bytes, bytearray().join((self._held, data, bytes(SPARE_BYTES)))
        periods = self.lost(len(line) // size + 1 if most is None else most)
        count = self._find(self._state, np.frombuffer(line, np.uint8), periods, 0, self._format.capacities)
        self._drop_what_is_done(memoryview(line)[:-SPARE_BYTES])
        return periods.part(slice(count))

    def _find(self, state: Array, line: Bytes, periods: Periods, fec_level: int, capacities: Array) -> int:
        seeds, sizes, widths, _, _, bits = self._format
        return _align(
            state, seeds, sizes, widths, capacities, fec_level, bits, self._capacity, line, *periods
        )

    def _drop_what_is_done(self, line: bytes | memoryview) -> None:
        """Discard the bytes that have been read, but keep half a period, since the next may start early."""
        done = max(int(self._state[POSITION]) // 8 - self._plan.period_bytes // 2, 0)
        self._held = bytes(line[done:])
        self._state[POSITION] -= 8 * done
