"""How many talkers a trunk can take within a limit on freeze-out, at the activity that it measures.

It is the binomial law, for the direction that this end sends. The law counts speech that waits for a bearer
as frozen out, so waiting lets no more calls in.
"""

import math

import numpy as np

from vadmux.errors import require_range, setting
from vadmux.trunk.base import Trunk
from vadmux.trunk.plan import TrunkSizes
from vadmux.trunk.theory import excess_by_talkers
from vadmux.units import FRAME_RATE

# It starts as if it had heard so much unbroken speech, so that a rush of calls cannot overload a new node.
_ASSUMED_SPEECH_S = 20
# Old speech is forgotten only as new audio comes, so a quiet night changes nothing. On a full trunk, this
# much for each talker that fits is about a minute. A small trunk needs longer to be as sure.
_MEMORY_S, _LEAST_MEMORY_S = 120, 1200


def check_limit(limit: float) -> None:
    require_range(setting("admit_freezeout"), limit, 0, 1)


class Admission:
    """Call admission control for one direction of a trunk. `limit` is the most freeze-out allowed.

    `vbd` is how many channels carry admitted voice-band data at the start.
    """

    def __init__(self, plan: TrunkSizes, limit: float, vbd: int = 0) -> None:
        check_limit(limit)
        self._channels, self.limit = plan.talkers, limit
        self._memory = FRAME_RATE * max(_MEMORY_S * plan.capacity, _LEAST_MEMORY_S)
        self._room, self._vbd = plan.room_beside(vbd), vbd
        self._trunk: Trunk | None = None
        self._counted = 0, 0
        self.assume(1, _ASSUMED_SPEECH_S)

    @property
    def activity(self) -> float:
        """The share of the time that a talker with audio wants the line. Voice-band data is left out."""
        return min(self._spoken / self._offered, 1)

    def assume(self, activity: float, talker_s: float) -> None:
        """Start again, as if so much audio had been measured."""
        self._offered = min(talker_s * FRAME_RATE, self._memory)
        self._spoken = activity * self._offered

    def measure(self, trunk: Trunk) -> None:
        """Take in what it has sent since the last time."""
        usage = trunk.usage()
        if trunk is not self._trunk:  # it has restarted, and so have its totals
            self._trunk, self._counted = trunk, (0, 0)
        offered = max(usage.frames_with_audio - self._counted[0], 0)
        spoken = usage.frames_wanting_the_line - self._counted[1]
        self._counted = usage.frames_with_audio, usage.frames_wanting_the_line
        kept = math.exp(-offered / self._memory)
        self._spoken, self._offered = kept * self._spoken + spoken, kept * self._offered + offered
        self._room, self._vbd = usage.room, usage.admitted_vbd

    def most_talkers(self, activity: float | None = None) -> int:
        """The most calls within the limit, counting those that now carry voice-band data."""
        activity = min(max(self.activity if activity is None else activity, 1e-6), 1)
        speakers = self._channels - self._vbd
        lost = excess_by_talkers(speakers, self._room, activity)
        too_many = lost > self.limit * activity * np.arange(speakers + 1) * (1 + 1e-9)
        return self._vbd + (int(too_many.argmax()) - 1 if too_many.any() else speakers)
