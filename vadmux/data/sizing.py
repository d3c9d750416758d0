"""The packet size that delivers most at the loss rate seen."""

import math

from vadmux.data.packets import MAX_SLOTS

MIN_SLOTS = 2
_HEADER_SLOTS = 10 / 13.5
_FIRST_SLOTS = 16
# The first size counts for as much as this many losses, so that real reports soon outweigh it.
_FIRST_LOSSES = 0.25
_MEMORY_LOSSES = 16
_MEMORY_SLOTS = 3000
# A longer run of losses is an outage or a burst, which no packet size helps.
_LONGEST_RUN = 3


class PacketSizer:
    """The chooser of the packet length, from the losses that acknowledgements report.

    It estimates λ, the chance that a slot is damaged. The best length in slots, n, is the one that
    maximises the goodput (1 - header/n)·exp(-λn).
    """

    def __init__(self) -> None:
        self._losses = _FIRST_LOSSES
        self._slots = _FIRST_LOSSES * _FIRST_SLOTS * (_FIRST_SLOTS - _HEADER_SLOTS) / _HEADER_SLOTS
        self._run = 0
        self.slots = _FIRST_SLOTS
        # A limit on packets per second can force longer packets, but beyond this too many would be lost.
        self.longest_slots = MAX_SLOTS

    def resize(self) -> None:
        """Act on what has been recorded, and forget the oldest of it."""
        excess = max(1, self._losses / _MEMORY_LOSSES, self._slots / _MEMORY_SLOTS)
        self._losses /= excess
        self._slots /= excess
        slots_per_loss = self._slots / max(self._losses, 1e-9)
        best = _HEADER_SLOTS / 2 + math.sqrt(_HEADER_SLOTS * (_HEADER_SLOTS / 4 + slots_per_loss))
        self.slots = max(MIN_SLOTS, min(MAX_SLOTS, round(best)))
        self.longest_slots = min(MAX_SLOTS, round(slots_per_loss / 2))

    @property
    def lossy(self) -> bool:
        return self._losses > 2 * _FIRST_LOSSES

    def record(self, slots: int, arrived: bool) -> None:
        self._run = 0 if arrived else self._run + 1
        if self._run > _LONGEST_RUN:
            return
        # On average a lost packet got halfway before it was hit.
        self._slots += slots if arrived else slots / 2
        self._losses += not arrived
