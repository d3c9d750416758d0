"""The data channel's timers, which count slots, and its limit on packets per second."""

from vadmux.data.scale import Scale

# Timers move in steps of this many slots, so that idling is cheap and is the same for any block size.
_STEP_SLOTS = 16
# A packet that is made alone, as every retransmission is, costs as much CPU as two that are made in a batch.
# A lossy line has some of each.
LONE_PACKET_COST, _LOSSY_PACKET_COST = 2, 1.5
_FIRST_ALLOWANCE_S = 0.01

# A time on a SlotTimer: the slots sent and the slots received, each divided by the scale's pace.
SlotTime = tuple[int, int]


class SlotTimer:
    """Time, measured in the slots that have been sent and received.

    A wait for an answer needs slots in both directions. So it stands still through a far talkspurt or an
    outage, when no answer could come.
    """

    def __init__(self, scale: Scale) -> None:
        self.sent = 0
        self.received = 0
        self._pace = scale.pace
        self._step = _STEP_SLOTS * scale.pace

    @property
    def slots_to_next_step(self) -> int:
        """No timer can expire until this many more slots have been sent."""
        return self._step - self.sent % self._step

    def now(self) -> SlotTime:
        return self.sent // self._step * _STEP_SLOTS, self.received // self._pace

    def waited_since(self, then: SlotTime) -> int:
        sent, received = self.now()
        return min(sent - then[0], received - then[1])


class PacketBudget:
    """A limit on the packets of user data for each second of line time, which bounds a wide trunk's CPU."""

    def __init__(self, packets_per_s: float) -> None:
        # How many more packets may be made. Whoever makes one subtracts its cost.
        self.allowance = packets_per_s * _FIRST_ALLOWANCE_S
        # How long packets must be for the allowance to fill the slots.
        self.slots_per_packet = 0
        self._packets_per_s = packets_per_s
        self._renewed_s = 0.0

    def renew(self, now_s: float, slots: int) -> None:
        """Unused allowance is not saved up, or a pause would be followed by a burst of work."""
        if (elapsed := now_s - self._renewed_s) > 0:
            self.allowance = min(self.allowance, 0) + self._packets_per_s * elapsed
            self._renewed_s = now_s
            self.slots_per_packet = int(slots * _LOSSY_PACKET_COST / max(self.allowance, 1))
