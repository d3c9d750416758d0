"""Finding a trunk's periods in raw line bits.

A period starts where a control word passes its check. If there is none where the next should be, every bit
offset within half a period is tried. So a slip, an outage or a restart costs only the periods that it
touches. One period comes out for each period's worth of bits, whether it was found or not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.trunk.control import (
    HEADER_BITS,
    NO_WORD,
    WordFormat,
    Words,
    bits_at,
    looks_like_word,
    read_word,
    word_at,
)
from vadmux.trunk.plan import TrunkPlan
from vadmux.units import Array, Bytes, Flags, Ints
from vadmux.wire.frame import DATA_HEADER

POSITION, _MOVES = range(2)
SPARE_BYTES = 3


class Periods(NamedTuple):
    """A period that is not `trusted` grants nothing."""

    lines: Bytes  # [period, byte]
    granted: Flags  # [period, talker]
    exempt: Flags  # [period, talker]
    fields: Ints  # [period, field]
    trusted: Flags  # [period]

    @property
    def words(self) -> Words:
        return Words(self.granted, self.exempt, self.fields)

    def part(self, which: slice) -> "Periods":
        return Periods._make(each[which] for each in self)


def joined(parts: Sequence[Periods]) -> Periods:
    return parts[0] if len(parts) == 1 else Periods(*map(np.concatenate, zip(*parts, strict=True)))


@inline
def _hunt(seeds: Array, sizes: Array, bits: Bytes, line: Bytes, expected: int, reach: int) -> tuple[int, int]:
    for first in range(max(expected - reach, 0), expected + reach):
        likely = bits_at(line, first, HEADER_BITS) == DATA_HEADER >> 4 and looks_like_word(line, first)
        kind = word_at(seeds, sizes, bits, line, first) if likely else NO_WORD
        if kind != NO_WORD:
            return first, kind
    return expected, NO_WORD


@bank_kernel
def _align(
    state: Array,
    seeds: Array,
    sizes: Array,
    widths: Array,
    capacities: Array,
    strength: int,
    bits: Bytes,
    capacity: int,
    line: Bytes,
    lines: Bytes,
    granted: Flags,
    exempt: Flags,
    fields: Ints,
    trusted: Flags,
) -> int:
    """Returns how many periods it gave."""
    size, end = 8 * lines.shape[1], 8 * (len(line) - SPARE_BYTES)
    for period in range(len(lines)):
        first = state[POSITION]
        if first + size > end:
            return period
        kind = word_at(seeds, sizes, bits, line, first)
        if kind == NO_WORD:
            first, kind = _hunt(seeds, sizes, bits, line, first, size // 2)
            state[POSITION] = first
            state[_MOVES] += kind != NO_WORD
            if first + size > end:
                return period
        state[POSITION] += size
        if kind == NO_WORD:
            continue
        trusted[period] = read_word(
            kind,
            widths,
            capacity,
            capacities,
            strength,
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
    def __init__(self, plan: TrunkPlan) -> None:
        self._plan, self._format, self._capacity = plan, WordFormat.of(plan), plan.capacity
        self._state = np.zeros(2, np.int64)
        self._held = b""

    @property
    def moves(self) -> int:
        """How often a word was found at another place than expected."""
        return int(self._state[_MOVES])

    def lost(self, count: int) -> Periods:
        """Periods of which nothing is known."""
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

    def _find(self, state: Array, line: Bytes, periods: Periods, strength: int, capacities: Array) -> int:
        seeds, sizes, widths, _, _, bits = self._format
        return _align(state, seeds, sizes, widths, capacities, strength, bits, self._capacity, line, *periods)

    def _drop_what_is_done(self, line: bytes | memoryview) -> None:
        """Half a period is kept, since the next may start early."""
        done = max(int(self._state[POSITION]) // 8 - self._plan.period_bytes // 2, 0)
        self._held = bytes(line[done:])
        self._state[POSITION] -= 8 * done
