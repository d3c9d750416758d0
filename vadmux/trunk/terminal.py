"""One end of a duplex trunk line: data in the periods' slots, and agreement on the plan.

An end that has heard no agreeing end for a second sends announcements in place of its periods. So ends that
disagree learn each other's plan, and neither has anything to play.
"""

import functools

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.trunk.align import Aligner, Periods
from vadmux.trunk.allocate import Ladder
from vadmux.trunk.control import FLOOR
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.units import FRAME_BYTES, FRAME_RATE, Bytes, Ints
from vadmux.wire.announcement import Announcement, find_announcement
from vadmux.wire.data.datalink import DataLink
from vadmux.wire.data.scale import trunk_scale
from vadmux.wire.frame import DATA_HEADER

PERIOD_RATE = FRAME_RATE // PERIOD_FRAMES
_LOCK_PERIODS, _AGREEMENT_PERIODS, _PUZZLED_PERIODS = PERIOD_RATE // 2, PERIOD_RATE, 2 * PERIOD_RATE


@bank_kernel
def _move_slots(writing: bool, counts: Ints, slots: Bytes, lines: Bytes) -> None:
    """They are each period's last frames."""
    done = 0
    for period, line in enumerate(lines):
        own, loose = line[len(line) - counts[period] * FRAME_BYTES :], slots[done:]
        source, target = (loose, own) if writing else (own, loose)
        for byte in range(len(own)):
            target[byte] = source[byte]
        for first in range(0, len(own) * writing, FRAME_BYTES):
            own[first] = own[first] & 0x0F | DATA_HEADER
        done += len(own)


class TrunkTerminal:
    """Time is counted in the periods sent."""

    def __init__(self, plan: TrunkPlan, dialler: bool, epoch: int) -> None:
        self.data = DataLink(dialler, epoch, trunk_scale(plan.bearers))
        self.aligner = Aligner(plan)
        self.words_lost = self.sync_losses = 0
        self._plan, self._own = plan, Announcement(plan.talkers, plan.bearers, plan.bit_dropping)
        ladder = Ladder(plan)
        self._slots_left = functools.cache(lambda holders, floor: ladder.costs(holders, floor)[1])
        self._far: Announcement | None = None
        self._now, self._agreed_at, self._heard_at = 0, -_AGREEMENT_PERIODS, -_AGREEMENT_PERIODS
        # When the bits that are arriving began to make no sense, and how many periods have had no word.
        self._puzzled_at = 0
        self._periods_unlocked = _LOCK_PERIODS

    @property
    def agreed(self) -> bool:
        return self._now - self._agreed_at < _AGREEMENT_PERIODS

    @property
    def locked(self) -> bool:
        """Whether control words are being found."""
        return self._periods_unlocked < _LOCK_PERIODS

    @property
    def disagreement(self) -> str | None:
        if self._now - self._heard_at >= _AGREEMENT_PERIODS:
            return None
        if self._far and self._far != self._own:
            return f"the far end has {self._far}, but this end has {self._own}; nothing is played"
        if self._now - self._puzzled_at >= _PUZZLED_PERIODS:
            return (
                f"the far end sends no trunk that can be read; it needs {self._own}, and a line that is sound"
            )
        return None

    def assume_agreement(self, periods: int) -> None:
        """Send as if the far end had agreed, though nothing may be heard from it for so many periods."""
        self._agreed_at = self._now + periods

    def send(self, lines: Bytes, slot_counts: Ints) -> bytes:
        """Fill the slots of [period, byte], in place, and give the bytes for the line."""
        agreed = self.agreed
        self._now += len(lines)
        self.data.clock.seconds = self._now / PERIOD_RATE
        if not agreed:
            return self._announcements * len(lines)
        slots = bytearray(self.data.fill(sum(slot_counts.tolist())))
        _move_slots(True, slot_counts, np.frombuffer(slots, np.uint8), lines)
        return lines.tobytes()

    def receive(self, line: bytes, most: int | None = None) -> Periods:
        """Take any number of bytes, with zeros for missing ones. Gives the periods, or `most` of them."""
        moves, periods = self.aligner.moves, self.aligner.process(line, most)
        trusted = periods.trusted.tobytes()
        self.sync_losses += (self.aligner.moves - moves) * self.locked
        self._note_words(trusted)
        if 1 in trusted:
            self._note_heard(self._own)
            holders, floors = periods.granted.sum(axis=1).tolist(), periods.fields[:, FLOOR].tolist()
            counts = np.array(list(map(self._slots_left, holders, floors)), np.int32) * periods.trusted
            slots = np.empty(FRAME_BYTES * int(counts.sum()), np.uint8)
            _move_slots(False, counts, slots, periods.lines)
            self.data.accept(slots.tobytes())
        elif line.count(0) < len(line):
            self._note_heard(find_announcement(line))
        return periods

    @functools.cached_property
    def _announcements(self) -> bytes:
        return self._own.frames(self._plan.line_frames)

    def _note_words(self, trusted: bytes) -> None:
        for found in trusted:
            self.words_lost += not found and self.locked
            self._periods_unlocked = 0 if found else self._periods_unlocked + 1
            self.sync_losses += self._periods_unlocked == _LOCK_PERIODS

    def _note_heard(self, far: Announcement | None) -> None:
        if far or self._now - self._heard_at >= _AGREEMENT_PERIODS:
            self._far, self._puzzled_at = far, self._now
        self._heard_at = self._now
        if far == self._own:
            self._agreed_at = max(self._agreed_at, self._now)
        elif far:
            self._agreed_at, self._periods_unlocked = self._now - _AGREEMENT_PERIODS, _LOCK_PERIODS + 1
