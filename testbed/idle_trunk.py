"""Two data links joined slot to slot, as on a trunk whose bearers are all free."""

import math
from zlib import crc32

import numpy as np

from vadmux.data.datalink import DataLink
from vadmux.data.scale import trunk_scale
from vadmux.trunk.plan import PERIOD_FRAMES
from vadmux.units import FRAME_RATE


class IdleTrunk:
    """Two data links that have every slot of a trunk, with bit errors between them."""

    def __init__(self, bearers: int, ber: float = 0.0, bounded: bool = True) -> None:
        scale = trunk_scale(bearers) if bounded else trunk_scale(bearers)._replace(packets_per_s=math.inf)
        self.ends = [DataLink(side == 0, side + 1, scale) for side in (0, 1)]
        self.ticks = self.line_crc = 0
        self._bearers, self._ber, self._random = bearers, ber, np.random.default_rng(0)

    def run(self, ticks: int = 1) -> None:
        """One block of so many ticks, each way."""
        self.ticks += ticks
        for near, far in self.ends, self.ends[::-1]:
            near.clock.seconds = self.ticks * PERIOD_FRAMES / FRAME_RATE
            slots = np.frombuffer(near.fill(PERIOD_FRAMES * self._bearers * ticks), np.uint8).copy()
            self.line_crc = crc32(slots.data, self.line_crc)
            errors = self._random.poisson(8 * len(slots) * self._ber)
            slots[self._random.integers(len(slots), size=errors)] ^= 1
            far.accept(slots.tobytes())
