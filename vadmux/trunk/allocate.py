"""Assigning a trunk's bearers to its talkers, period by period."""

from collections.abc import Sequence

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.trunk.levels import Levels
from vadmux.trunk.plan import PERIOD_MS, TrunkSizes
from vadmux.trunk.policy import BUILT_IN, DEFAULT_SHARING, FIFO, CheckedPolicy, Demand, Sharing
from vadmux.trunk.queue import TALKER, Allocation, find_demand, serve, settle
from vadmux.units import Flags

_NO_LEVELS = np.zeros((0, 0), np.float32)


class Allocator:
    """The queue for a trunk's bearers, run under a built-in policy or the user's own."""

    def __init__(
        self, plan: TrunkSizes, sharing: Sharing = DEFAULT_SHARING, period_ms: int = PERIOD_MS
    ) -> None:
        self._capacity, self._most_lag = plan.capacity, sharing.periods_of_wait(period_ms)
        self._period_ms = period_ms
        self._own = None if sharing.policy in BUILT_IN else CheckedPolicy(sharing.policy)
        self._talkers, self._ranks = np.zeros(plan.talkers, TALKER), np.empty(plan.talkers, np.int32)
        self.needs_levels = sharing.policy != FIFO
        # The periods of waiting speech that were discarded to make way for a DTMF digit or voice-band data.
        self.overtaken = 0
        # The history reaches back by the longest lag that a talker may have.
        self._wanted = Delay(self._most_lag, plan.talkers, np.bool_)
        self._levels = Delay(self._most_lag, plan.talkers)

    @property
    def anyone_behind(self) -> bool:
        return bool(self._talkers["lag"].any())

    def process(
        self,
        wanted: Flags,
        levels: Levels | None = None,
        first: Sequence[int] = (),
        capacity: int | None = None,
    ) -> Allocation:
        """Assign the bearers for each period of `wanted`, which is [period, talker].

        With no `levels`, every talker counts as silent. The talkers in `first` get bearers at once, whatever
        the policy, and they count towards the `capacity`.
        """
        bearers = self._capacity if capacity is None else capacity
        is_first = np.zeros(len(self._talkers), np.bool_)
        if first:
            is_first[first] = True
            wanted = wanted | is_first
        due, granted, waiting = np.empty((3, *wanted.shape), np.bool_)
        allocation = Allocation(due, granted, np.empty(wanted.shape, np.int32), waiting)
        history, prominence = self._wanted.extend(wanted), _NO_LEVELS
        if first and self._most_lag:
            self._catch_up(is_first, history)
        if self.needs_levels:
            levels = levels or Levels.of_silence(*wanted.shape)
            if self._own:
                self._ask(self._own, history, levels, is_first, bearers, allocation)
                return allocation
            prominence = self._levels.extend(levels.prominence_db)
        serve(self._talkers, self._most_lag, history, prominence, is_first, bearers, self._ranks, *allocation)
        return allocation

    def reset(self, talker: int) -> None:
        self._talkers[talker] = 0
        self._wanted.reset(talker)
        if self._own:
            self._own.reset(talker)

    def _catch_up(self, is_first: Flags, history: Flags) -> None:
        lags = self._talkers["lag"]
        for talker in np.flatnonzero(lags * is_first):
            self.overtaken += int(history[self._most_lag - lags[talker] : self._most_lag, talker].sum())
            lags[talker] = 0

    def _ask(
        self,
        policy: CheckedPolicy,
        history: Flags,
        levels: Levels,
        is_first: Flags,
        bearers: int,
        allocation: Allocation,
    ) -> None:
        talkers, numbers = self._talkers, np.arange(len(self._talkers))
        level_history = self._levels.extend(levels.level_dbov)
        for period, (wanted, granted, lags, waiting) in enumerate(zip(*allocation, strict=True)):
            find_demand(talkers, self._most_lag, history, period)
            demand = Demand(
                bearers=bearers - int(np.count_nonzero(is_first)),
                wanting=np.flatnonzero(talkers["wants"] > is_first),
                holding=talkers["holds"] > is_first,
                wanted_ms=talkers["age"] * talkers["wants"] * self._period_ms,
                can_wait=talkers["can_wait"].copy(),
                level_dbov=level_history[self._most_lag + period - talkers["lag"], numbers],
                speech_dbov=levels.speech_dbov[period],
                noise_dbov=levels.noise_dbov[period],
            )
            granted[:] = policy.choose(demand) | is_first
            settle(talkers, wanted, granted, lags, waiting)
