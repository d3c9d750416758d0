"""The binomial formula, for a trunk whose number of calls is fixed or varies."""

from typing import NamedTuple

import numpy as np

from vadmux.lab.trunk.modems import Mix
from vadmux.trunk.theory import binomial_chances, freezeout_theory, mixed_freezeout_theory
from vadmux.units import Array


class Occupancy(NamedTuple):
    """The distribution of the number of calls on a trunk.

    `weights` are in proportion to the time spent with 0, 1, ... calls. With none, every speaker is in a call.
    """

    mix: Mix
    weights: Array | None = None

    def freezeout(self, activity: float) -> float:
        if self.weights is None:
            return freezeout_theory(self.mix.speakers, self.mix.room, activity)
        return mixed_freezeout_theory(self.weights, self.mix.room, activity)

    def talking(self, activity: float) -> Array:
        """The chances that 0, 1, ... of the speakers are talking."""
        if self.weights is None:
            return binomial_chances(self.mix.speakers, activity)
        shares, chances = self.weights / self.weights.sum(), np.zeros(self.mix.speakers + 1)
        for calls in np.flatnonzero(shares > 1e-12).tolist():
            chances[: calls + 1] += shares[calls] * binomial_chances(calls, activity)
        return chances
