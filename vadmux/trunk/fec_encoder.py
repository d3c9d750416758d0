"""A trunk's period as an FEC block, and back. Its frames lose their headers, and the gap is left out."""

import itertools

import numpy as np

from vadmux.data.packets import join_slot
from vadmux.jit import bank_kernel
from vadmux.trunk.coded_plan import CodedPlan
from vadmux.trunk.plan import EXTENDED
from vadmux.units import FRAME_BYTES, PAYLOAD_BITS, Bytes
from vadmux.wire.fec.bch import FAILED
from vadmux.wire.fec.envelope import DecodedBlock, Envelope
from vadmux.wire.frame import DATA_HEADER

# Two frames' payloads.
_PAIR_BYTES = 2 * PAYLOAD_BITS // 8


@bank_kernel
def _gather(period: Bytes, gap_start: int, gap: int, message: Bytes) -> None:
    for index in range(len(period) // FRAME_BYTES - gap):
        frame = period[(index + gap * (index >= gap_start)) * FRAME_BYTES :]
        target = message[index * _PAIR_BYTES // 2 :]
        join_slot(frame, target, index % 2)


@bank_kernel
def _scatter(message: Bytes, gap_start: int, gap: int, period: Bytes) -> None:
    for index in range(gap_start, gap_start + gap):
        period[index * FRAME_BYTES] = DATA_HEADER
    for index in range(len(period) // FRAME_BYTES - gap):
        frame = period[(index + gap * (index >= gap_start)) * FRAME_BYTES :]
        source = message[index * _PAIR_BYTES // 2 :]
        if index % 2:
            frame[0] = DATA_HEADER | source[0] & 0x0F
            for byte in range(1, FRAME_BYTES):
                frame[byte] = source[byte]
        else:
            frame[0] = DATA_HEADER | source[0] >> 4
            for byte in range(1, FRAME_BYTES):
                frame[byte] = source[byte - 1] << 4 | source[byte] >> 4


class FecEncoder:
    """The converter between a trunk's periods and FEC blocks. A block's kind is its FEC level."""

    def __init__(self, plan: CodedPlan) -> None:
        self._plan, self.envelope = plan, Envelope(plan.period_bytes, plan.layouts)

    def parity_share(self, fec_level: int) -> float:
        return 1 - self.envelope.room[fec_level] / self._plan.period_bytes if fec_level else 0.0

    def encode(self, fec_level: int, period: Bytes) -> bytes:
        message = np.zeros(self.envelope.room[fec_level], np.uint8)
        _gather(period, self._plan.word_frames[EXTENDED], self._plan.parity_frames[fec_level], message)
        return self.envelope.encode(fec_level, message.tobytes())

    def unpack(self, opened: DecodedBlock, period: Bytes) -> None:
        """Unpack a decoded block into `period`. Every frame is given the header of a data frame."""
        message = np.frombuffer(opened.message, np.uint8)
        _scatter(message, self._plan.word_frames[EXTENDED], self._plan.parity_frames[opened.kind], period)

    def mark_failures(self, opened: DecodedBlock, period: Bytes) -> None:
        """Invert the headers of the frames in codewords that failed, so that their speech is concealed.

        Noise can pass for a codeword with as many errors as a weak code corrects. After a failed codeword,
        noise is the likelier cause, so such a codeword counts as failed too.
        """
        codewords, failed = self._plan.layouts[opened.kind], False
        gap_start, gap = self._plan.word_frames[EXTENDED], self._plan.parity_frames[opened.kind]
        ends = itertools.accumulate(8 * codeword.message_bytes for codeword in codewords)
        inversions = np.zeros(self._plan.line_frames, np.uint8)
        for codeword, errors, end in zip(codewords, opened.errors, ends, strict=True):
            if failed := errors == FAILED or (failed and errors >= codeword.t - 1):
                first, last = (end - 8 * codeword.message_bytes) // PAYLOAD_BITS, (end - 1) // PAYLOAD_BITS
                inversions[first + gap * (first >= gap_start) : last + gap * (last >= gap_start) + 1] = 0xF0
        period[::FRAME_BYTES] ^= inversions
