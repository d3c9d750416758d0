"""How a trunk's period is cut into BCH words at each strength, and how many frames that leaves.

A sealed period carries fewer frames than the line has, without their headers. The rest of the trunk sees the
missing ones as a gap after the control word. So parity takes idle bearers first, and then code bits down the
ladder, by the same rule as any other shortage.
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

# The errors that a word can correct, by strength from 1. Those that hold the control word get more, since
# every talker depends on them. One or two bearers have short words.
_CONTROL_CODES, _OTHER_CODES, _SHORT_CODES = (9, 14, 21, 28, 41), (6, 11, 17, 23, 37), (7, 9, 11, 15, 20)
_SHORT_WORD_BYTES = 70


@dataclass(frozen=True)
class CodedPlan(TrunkPlan):
    """The limits on holders and modems are those of a long word at this `strength`."""

    strength: int = 0

    @classmethod
    def of(cls, plan: TrunkPlan) -> "CodedPlan":
        coded = cls(plan.talkers, plan.bearers, plan.bit_dropping)
        if not coded.layouts:
            raise VadmuxError(f"{setting('fec')} needs more bearers: these leave no room for parity")
        return coded

    @cached_property
    def layouts(self) -> dict[int, list[Word]]:
        """For each strength that leaves room for a talker."""
        layouts = {strength: self._layout(strength) for strength in range(1, STRONGEST + 1)}
        least = self.word_frames[EXTENDED] * PAYLOAD_BITS + LEAST_BITS
        return {key: words for key, words in layouts.items() if _frames_in(words) * PAYLOAD_BITS >= least}

    @cached_property
    def parity_frames(self) -> tuple[int, ...]:
        gaps = {strength: self.line_frames - _frames_in(words) for strength, words in self.layouts.items()}
        return tuple(gaps.get(strength, 0) for strength in range(1 << PARITY_BITS))

    @cached_property
    def by_strength(self) -> list["CodedPlan"]:
        return [replace(self, strength=strength) for strength in range(max(self.layouts) + 1)]

    def capacity_with(self, modems: int) -> int:
        # The slot that is kept for a floor gives way, or one bearer would carry nobody.
        return max(super().capacity_with(modems), 1)

    def room_beside(self, modems: int) -> int:
        return self.capacity_with(modems) - modems

    @property
    def _long_pool_bits(self) -> int:
        return super()._long_pool_bits - self.parity_frames[self.strength] * PAYLOAD_BITS

    def _layout(self, strength: int) -> list[Word]:
        body = self.period_bytes - SIGNATURE_BYTES
        count, words = -(-body // LONGEST_WORD_BYTES), []
        control_bits = self.word_frames[EXTENDED] * PAYLOAD_BITS
        for size in ((body + index) // count for index in range(count)):
            codes = (
                _SHORT_CODES
                if size <= _SHORT_WORD_BYTES
                else _CONTROL_CODES
                if control_bits > 0
                else _OTHER_CODES
            )
            words.append(Word(size, codes[strength - 1], codes[strength - 1]))
            control_bits -= 8 * words[-1].message_bytes
        return words


def _frames_in(words: list[Word]) -> int:
    return 8 * sum(word.message_bytes for word in words) // PAYLOAD_BITS
