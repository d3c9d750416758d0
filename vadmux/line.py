"""One direction of an impaired line of 56 kbps for each bearer. Time is counted in the bytes carried.

Each kind of fault draws the distance to its next event from a generator of its own. So the result does
not depend on the block size, and a clean stretch costs nothing.
"""

import math
from dataclasses import dataclass
from hashlib import shake_128
from random import Random
from typing import NamedTuple

from vadmux.config.line import LineOptions
from vadmux.config.option import positional
from vadmux.config.texts import Outage
from vadmux.errors import VadmuxError, require_range
from vadmux.units import LINE_RATE, MAX_BEARERS

BYTE_RATE = LINE_RATE // 8
BURST_BER = 0.5
MAX_SLIP_BITS = 8
# The line keeps its rate: slips never leave it further than this ahead or behind.
MAX_DRIFT_BITS = 40
_GARBLE_BYTES = 1024
_NEVER = 1 << 62


@positional("ber burst_rate burst_ms slip_rate delay_ms jitter_ms outages seed loss reorder_ms")
@dataclass(frozen=True)
class LineSettings(LineOptions):
    """The faults of a line.

    `ber` is a chance for each bit, and rates are events a second. A burst garbles `burst_ms` on average. Each
    outage is a start and a length, in seconds. `loss` and `reorder_ms` befall the datagrams that carry the
    line: the chance that one is lost, and the most by which one is delayed while others overtake it.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.burst_rate * self.burst_ms >= 1000:
            raise VadmuxError(
                f"{self.burst_rate:g} bursts a second of {self.burst_ms:g} ms each leave no time between them"
            )
        for start_s, seconds in self.outages:
            require_range("an outage's start", start_s, 0, 1e7)
            require_range("an outage's length", seconds, 0, 86_400)
        object.__setattr__(self, "outages", tuple(sorted(Outage(*outage) for outage in self.outages)))


class Run(NamedTuple):
    """Bytes that came through. `position` counts from the line's first byte, and jumps over an outage."""

    position: int
    data: bytes


@dataclass
class LineCounters:
    """What one direction of a line has carried, and the faults that it has made."""

    bytes_carried: int = 0
    bit_errors: int = 0
    bursts: int = 0
    slips: int = 0
    outage_bytes: int = 0


def _trials_before(random: Random, chance: float) -> int:
    """How many trials fail before one succeeds."""
    if chance <= 0:
        return _NEVER
    if chance >= 1:
        return 0
    return int(min(math.log(1 - random.random()) / math.log1p(-chance), _NEVER))


class Line:
    """One direction of a simulated line, with Gilbert-Elliott bit errors, slips, outages and delay.

    Each `direction` draws faults of its own from the same seed.
    """

    def __init__(
        self, settings: LineSettings, direction: int = 0, bearers: int = 1, byte_rate: int = 0
    ) -> None:
        """A `byte_rate` takes the place of the bearers' own."""
        require_range("bearers", bearers, 1, MAX_BEARERS)
        self.byte_rate = byte_rate or bearers * BYTE_RATE
        self.counters = LineCounters()
        self._settings = settings
        self._name = f"{settings.seed} {direction}"
        self._errors = Random(f"errors {self._name}")
        self._bursts = Random(f"bursts {self._name}")
        self._slips = Random(f"slips {self._name}")
        self._in_burst = False
        self._drift_bits = 0
        self._spare = self._spare_bits = 0
        # The position of the next byte to come out.
        self.position = 0
        self._schedule_faults()

    @property
    def settings(self) -> LineSettings:
        """May be replaced while the line runs. The seed stays."""
        return self._settings

    @settings.setter
    def settings(self, settings: LineSettings) -> None:
        self._settings = settings
        self._schedule_faults()

    @property
    def delay_ms(self) -> float:
        """How long to hold the bytes just carried. Jitter is uniform, and drawn anew each 10 ms."""
        if not self._settings.jitter_ms:
            return self._settings.delay_ms
        step = self.counters.bytes_carried // (self.byte_rate // 100)
        return self._settings.delay_ms + Random(f"{self._name} {step}").uniform(0, self._settings.jitter_ms)

    def carry(self, data: bytes) -> list[Run]:
        """Take bytes, any number, and return what comes out. The caller applies `delay_ms`."""
        start = self.counters.bytes_carried
        self.counters.bytes_carried += len(data)
        return self._cut(self._slip(self._flip(data, 8 * start), start))

    def _schedule_faults(self) -> None:
        now = self.counters.bytes_carried
        self._in_burst &= self._settings.burst_rate > 0
        self._enter_state(8 * now)
        self._schedule_slip(now)

    def _enter_state(self, bit: int) -> None:
        rate, burst_s = self._settings.burst_rate, self._settings.burst_ms / 1000
        if self._in_burst:
            leave_chance = 1 / max(1, burst_s * (8 * self.byte_rate))
        else:
            leave_chance = rate / (1 - rate * burst_s) / (8 * self.byte_rate) if burst_s else 0
        self._state_ends = bit + 1 + _trials_before(self._bursts, leave_chance)
        self._ber = BURST_BER if self._in_burst else self._settings.ber
        self._next_error = bit + _trials_before(self._errors, self._ber)

    def _flip(self, data: bytes, first_bit: int) -> bytes:
        end = first_bit + 8 * len(data)
        if self._next_error >= end and self._state_ends >= end:
            return data
        damaged = bytearray(data)
        while True:
            stop = min(end, self._state_ends)
            if self._in_burst and self.byte_rate > BYTE_RATE and self._next_error < stop:
                self._garble(damaged, first_bit, stop)
            while self._next_error < stop:
                bit = self._next_error - first_bit
                damaged[bit >> 3] ^= 0x80 >> (bit & 7)
                self.counters.bit_errors += 1
                self._next_error += 1 + _trials_before(self._errors, self._ber)
            if self._state_ends >= end:
                return bytes(damaged)
            self._in_burst = not self._in_burst
            self.counters.bursts += self._in_burst
            self._enter_state(self._state_ends)

    def _garble(self, damaged: bytearray, first_bit: int, stop: int) -> None:
        """A trunk's burst has too many bits to take one by one. An error follows from its position."""
        start, size = self._next_error, 8 * _GARBLE_BYTES
        chunks = range(start // size, -(-stop // size))
        noise = b"".join(
            shake_128(f"{self._name} {chunk}".encode()).digest(_GARBLE_BYTES) for chunk in chunks
        )
        errors = int.from_bytes(noise) >> -stop % size & (1 << stop - start) - 1
        damaged[:] = (int.from_bytes(damaged) ^ errors << first_bit + 8 * len(damaged) - stop).to_bytes(
            len(damaged)
        )
        self.counters.bit_errors += errors.bit_count()
        self._next_error = stop

    def _schedule_slip(self, earliest: int) -> None:
        self._next_slip = earliest + _trials_before(self._slips, self._settings.slip_rate / self.byte_rate)

    def _slip(self, data: bytes, start: int) -> bytes:
        if not self._spare_bits and self._next_slip >= start + len(data):
            return data
        pieces, done = [], 0
        while self._next_slip < start + len(data):
            stop = self._next_slip + 1 - start
            change = self._slips.randint(1, MAX_SLIP_BITS) * self._slips.choice((-1, 1))
            if abs(self._drift_bits + change) > MAX_DRIFT_BITS:
                change = -change
            pieces.append(self._repack(data[done:stop], change))
            self._drift_bits += change
            self.counters.slips += 1
            self._schedule_slip(self._next_slip + 1)
            done = stop
        return b"".join([*pieces, self._repack(data[done:], 0)])

    def _repack(self, data: bytes, change: int) -> bytes:
        """Append `data` to the spare bits, add or drop `change` bits at its end, and take whole bytes."""
        bits = self._spare << 8 * len(data) | int.from_bytes(data)
        bits = bits << change | self._slips.getrandbits(change) if change > 0 else bits >> -change
        size, self._spare_bits = divmod(self._spare_bits + 8 * len(data) + change, 8)
        self._spare = bits & (1 << self._spare_bits) - 1
        return (bits >> self._spare_bits).to_bytes(size)

    def _cut(self, data: bytes) -> list[Run]:
        start = done = self.position
        end = self.position = start + len(data)
        runs = []
        for start_s, seconds in self._settings.outages:
            cut_from = max(done, round(start_s * self.byte_rate))
            cut_to = min(end, round((start_s + seconds) * self.byte_rate))
            if cut_from < cut_to:
                if done < cut_from:
                    runs.append(Run(done, data[done - start : cut_from - start]))
                self.counters.outage_bytes += cut_to - cut_from
                done = cut_to
        if done < end:
            runs.append(Run(done, data[done - start :]))
        return runs
