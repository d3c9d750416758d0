"""Finding a trunk's periods when any of them may be an FEC block."""

import functools

import numpy as np

from vadmux.trunk.align import POSITION, SPARE_BYTES, Aligner, Periods, joined
from vadmux.trunk.coded_plan import CodedPlan
from vadmux.trunk.control import FLOOR, KIND, MessageFormat
from vadmux.trunk.fec_encoder import FecEncoder
from vadmux.trunk.plan import EXTENDED
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.units import FRAME_BITS, FRAME_BYTES, PAYLOAD_BITS, Bytes
from vadmux.wire.fec.bch import FAILED
from vadmux.wire.fec.envelope import DecodedBlock
from vadmux.wire.fec.meter import ErrorMeter
from vadmux.wire.fec.signatures import NO_KIND, SIGNATURE_BYTES
from vadmux.wire.frame import DATA_HEADER, SPEECH_HEADER, SYNC

_SYNC_BITS, _MOST_LOADS = 3, 4096


class CodedAligner(Aligner):
    """The frame aligner of a trunk with FEC. It decodes each block to the layout of an uncoded period."""

    def __init__(self, plan: CodedPlan, fec_encoder: FecEncoder, meter: ErrorMeter) -> None:
        super().__init__(plan)
        self._coded_plan, self._fec_encoder, self._meter = plan, fec_encoder, meter
        self._capacities = [MessageFormat.of(each).capacities for each in plan.by_fec_level]
        self._costs = functools.lru_cache(_MOST_LOADS)(RateModeSelector(plan).costs)
        self._size, self._fec_level, self._block_moves = 8 * plan.period_bytes, NO_KIND, 0
        self._first_codeword_bits = 8 * (SIGNATURE_BYTES + plan.layouts[1][0].size)

    @property
    def moves(self) -> int:
        return super().moves + self._block_moves

    def process(self, data: bytes, most: int | None = None) -> Periods:
        self._held += data
        parts: list[Periods] = []
        while len(parts) != most and (period := self._next_period()):
            parts.append(period)
        return joined(parts) if parts else self.lost(0)

    def _next_period(self) -> Periods | None:
        held, first = self._held, int(self._state[POSITION])
        if first + self._size > 8 * len(held):
            return None
        envelope, line = (
            self._fec_encoder.envelope,
            np.frombuffer(bytearray(held).ljust(len(held) + SPARE_BYTES, b"\0"), np.uint8),
        )
        if opened := envelope.decode(line, first, self._fec_level):
            period = self._read(opened)
            if period.trusted[0] or opened.errors[0] != FAILED:
                return self._take(opened, period)
        period = super().process(b"", 1)
        if not len(period.trusted):
            return None
        if period.trusted[0]:
            self._fec_level = NO_KIND
            self._count_sync_errors(np.append(period.lines[0], np.uint8(0)), 0)
            return period
        self._held, self._state[POSITION] = held, first
        start, stop = max(first - self._size // 2, 0), first + self._size // 2
        if stop + self._first_codeword_bits > 8 * len(held):
            return None
        if (found := envelope.hunt(line, start, stop)) not in (first, stop):
            self._state[POSITION], self._block_moves = found, self._block_moves + 1
            return self._next_period()
        if not opened:
            self._count_sync_errors(line, first)
        return self._take(opened, period)

    def _take(self, opened: DecodedBlock | None, period: Periods) -> Periods:
        if opened:
            self._meter.count_words(self._coded_plan.layouts[opened.kind], opened.errors)
            self._fec_level = opened.kind
        else:
            self._meter.miss_block()
        self._state[POSITION] += self._size
        self._drop_what_is_done(self._held)
        return period

    def _read(self, opened: DecodedBlock) -> Periods:
        plan, fec_level = self._coded_plan, opened.kind
        line, period = np.zeros(plan.period_bytes + SPARE_BYTES, np.uint8), self.lost(1)
        self._fec_encoder.unpack(opened, line[:-SPARE_BYTES])
        self._find(np.zeros_like(self._state), line, period, fec_level, self._capacities[fec_level])
        if not period.trusted[0] or period.fields[0, KIND] != EXTENDED:
            return self.lost(1)
        holders, vbd = np.count_nonzero(period.granted), np.count_nonzero(period.exempt)
        bits, _ = self._costs(holders, int(period.fields[0, FLOOR]), vbd, EXTENDED, fec_level)
        speech = period.lines[0, (plan.word_frames[EXTENDED] + plan.parity_frames[fec_level]) * FRAME_BYTES :]
        speech[: -(-bits // PAYLOAD_BITS) * FRAME_BYTES : FRAME_BYTES] |= SPEECH_HEADER ^ DATA_HEADER
        if FAILED in opened.errors:
            self._fec_encoder.mark_failures(opened, period.lines[0])
        return period

    def _count_sync_errors(self, line: Bytes, first: int) -> None:
        """Count the bit errors in an uncoded period's sync patterns, even if its assignment was lost.

        Bits that are not such a period show too many errors, and the meter leaves them out.
        """
        bytes_at = np.arange(first, first + self._size, FRAME_BITS) >> 3
        patterns = (line[bytes_at].astype(np.uint16) << 8 | line[bytes_at + 1]) >> 13 - (first & 7) & 7
        self._meter.count_headers(np.bitwise_count(patterns ^ SYNC), _SYNC_BITS)
