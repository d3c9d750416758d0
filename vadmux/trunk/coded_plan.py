"""How a trunk's period is cut into BCH codewords at each FEC level, and how many frames that leaves.

An FEC-encoded period carries fewer frames than the line has, without their headers. The rest of the trunk
sees the missing ones as a gap after the assignment message. So parity takes idle bearers first, and then
lowers the talkers' bit-rate modes, by the same rule as any other shortage.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from vadmux.errors import VadmuxError, setting
from vadmux.trunk.plan import EXTENDED, LEAST_BITS, PARITY_BITS, TrunkPlan
from vadmux.units import PAYLOAD_BITS
from vadmux.wire.fec.bch import LONGEST_WORD_BYTES
from vadmux.wire.fec.envelope import Word
from vadmux.wire.fec.level import STRONGEST
from vadmux.wire.fec.signatures import SIGNATURE_BYTES

# The errors that a codeword can correct, by FEC level from 1. Codewords that hold the assignment message
# correct more, since every talker depends on them. A trunk of one or two bearers has short codewords.
_CONTROL_CODES, _OTHER_CODES, _SHORT_CODES = (9, 14, 21, 28, 41), (6, 11, 17, 23, 37), (7, 9, 11, 15, 20)
_SHORT_CODEWORD_BYTES = 70


@dataclass(frozen=True)
class CodedPlan(TrunkPlan):
    """The plan of a trunk with FEC.

    Its limits on talkers and on voice-band data are those of an extended assignment message at `fec_level`.
    """

    fec_level: int = 0

    @classmethod
    def of(cls, plan: TrunkPlan) -> "CodedPlan":
        coded = cls(plan.talkers, plan.bearers, plan.bit_dropping)
        if not coded.layouts:
            raise VadmuxError(f"{setting('fec')} needs more bearers: these leave no room for parity")
        return coded

    @cached_property
    def layouts(self) -> dict[int, list[Word]]:
        """The codewords of a period, for each FEC level that leaves room for a talker."""
        layouts = {fec_level: self._layout(fec_level) for fec_level in range(1, STRONGEST + 1)}
        least = self.word_frames[EXTENDED] * PAYLOAD_BITS + LEAST_BITS
        return {
            level: codewords
            for level, codewords in layouts.items()
            if _frames_in(codewords) * PAYLOAD_BITS >= least
        }

    @cached_property
    def parity_frames(self) -> tuple[int, ...]:
        gaps = {
            fec_level: self.line_frames - _frames_in(codewords)
            for fec_level, codewords in self.layouts.items()
        }
        return tuple(gaps.get(fec_level, 0) for fec_level in range(1 << PARITY_BITS))

    @cached_property
    def by_fec_level(self) -> list["CodedPlan"]:
        return [replace(self, fec_level=fec_level) for fec_level in range(max(self.layouts) + 1)]

    def capacity_with(self, modems: int) -> int:
        # The slot that is kept for the data floor is given up if need be, or one bearer would carry nobody.
        return max(super().capacity_with(modems), 1)

    def room_beside(self, modems: int) -> int:
        return self.capacity_with(modems) - modems

    @property
    def _extended_pool_bits(self) -> int:
        return super()._extended_pool_bits - self.parity_frames[self.fec_level] * PAYLOAD_BITS

    def _layout(self, fec_level: int) -> list[Word]:
        body = self.period_bytes - SIGNATURE_BYTES
        count, codewords = -(-body // LONGEST_WORD_BYTES), []
        control_bits = self.word_frames[EXTENDED] * PAYLOAD_BITS
        for size in ((body + index) // count for index in range(count)):
            codes = (
                _SHORT_CODES
                if size <= _SHORT_CODEWORD_BYTES
                else _CONTROL_CODES
                if control_bits > 0
                else _OTHER_CODES
            )
            codewords.append(Word(size, codes[fec_level - 1], codes[fec_level - 1]))
            control_bits -= 8 * codewords[-1].message_bytes
        return codewords


def _frames_in(codewords: list[Word]) -> int:
    return 8 * sum(word.message_bytes for word in codewords) // PAYLOAD_BITS
