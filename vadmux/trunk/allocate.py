"""Who gets a bearer, and how many bits each of them gets."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.codec.delay import Delay
from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.trunk.levels import Levels
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_MS, RUNG_COSTS, TURN_BITS, TrunkPlan
from vadmux.trunk.policy import BUILT_IN, FIFO, PLAIN_SHARING, CheckedPolicy, Demand, Sharing
from vadmux.trunk.queue import TALKER, Allocation, offer, serve, settle
from vadmux.units import PAYLOAD_BITS, Flags, Ints

_NO_LEVELS = np.zeros((0, 0), np.float32)
# Steps of this share of the holders, near the golden ratio, spread a run of turns evenly over them.
_TURNS, _TURN_STEP = 1 << TURN_BITS, 39


class Allocator:
    """Runs the queue for the bearers under a policy."""

    def __init__(self, plan: TrunkPlan, sharing: Sharing = PLAIN_SHARING) -> None:
        self._capacity, self._most_lag = plan.capacity, sharing.max_wait_periods
        self._own = None if sharing.policy in BUILT_IN else CheckedPolicy(sharing.policy)
        self._talkers, self._ranks = np.zeros(plan.talkers, TALKER), np.empty(plan.talkers, np.int32)
        self.needs_levels = sharing.policy != FIFO
        # As far back as a talker can be behind.
        self._wanted = Delay(self._most_lag, plan.talkers, np.bool_)
        self._levels = Delay(self._most_lag, plan.talkers)

    @property
    def anyone_behind(self) -> bool:
        return bool(self._talkers["lag"].any())

    def process(self, wanted: Flags, levels: Levels | None = None) -> Allocation:
        """`wanted` is [period, talker]. With no `levels`, everyone is as faint as can be."""
        due, granted, waiting = np.empty((3, *wanted.shape), np.bool_)
        allocation = Allocation(due, granted, np.empty(wanted.shape, np.int32), waiting)
        history, prominence = self._wanted.extend(wanted), _NO_LEVELS
        if self.needs_levels:
            levels = levels or Levels.of_silence(*wanted.shape)
            if self._own:
                self._ask(self._own, history, levels, allocation)
                return allocation
            prominence = self._levels.extend(levels.prominence_db)
        serve(self._talkers, self._most_lag, history, prominence, self._capacity, self._ranks, *allocation)
        return allocation

    def reset(self, talker: int) -> None:
        self._talkers[talker] = 0
        self._wanted.reset(talker)
        if self._own:
            self._own.reset(talker)

    def _ask(self, policy: CheckedPolicy, history: Flags, levels: Levels, allocation: Allocation) -> None:
        talkers, numbers = self._talkers, np.arange(len(self._talkers))
        level_history = self._levels.extend(levels.level_dbov)
        for period, (wanted, granted, lags, waiting) in enumerate(zip(*allocation, strict=True)):
            offer(talkers, self._most_lag, history, period)
            demand = Demand(
                bearers=self._capacity,
                wanting=np.flatnonzero(talkers["wants"]),
                holding=talkers["holds"].copy(),
                wanted_ms=talkers["age"] * talkers["wants"] * PERIOD_MS,
                can_wait=talkers["can_wait"].copy(),
                level_dbov=level_history[self._most_lag + period - talkers["lag"], numbers],
                speech_dbov=levels.speech_dbov[period],
                noise_dbov=levels.noise_dbov[period],
            )
            granted[:] = policy.choose(demand)
            settle(talkers, wanted, granted, lags, waiting)


@inline
def _rungs_for(frames: int, budget: int) -> tuple[int, int, int]:
    """The rung that all these frames of speech go down to, how many go one further, and their bits."""
    rung = 0
    while rung + 2 < len(RUNG_COSTS) and frames * RUNG_COSTS[rung + 1] >= budget:
        rung += 1
    saving, missing = RUNG_COSTS[rung] - RUNG_COSTS[rung + 1], max(frames * RUNG_COSTS[rung] - budget, 0)
    further = min(-(-missing // saving), frames)
    return rung, further, frames * RUNG_COSTS[rung] - further * saving


@bank_kernel
def _share(granted: Flags, turns: Ints, budgets: Ints, modes: Ints, speech_bits: Ints) -> None:
    for period, holders in enumerate(granted):
        count = 0
        for holder in holders:
            count += holder
        everyone, further, speech_bits[period] = _rungs_for(PERIOD_FRAMES * count, budgets[period])
        first = turns[period] * _TURN_STEP % _TURNS * count // _TURNS
        for frame in range(PERIOD_FRAMES):
            before, upto = further * frame // PERIOD_FRAMES, further * (frame + 1) // PERIOD_FRAMES
            place = -(first + before) % max(count, 1)
            for talker, holder in enumerate(holders):
                modes[period * PERIOD_FRAMES + frame, talker] = (
                    -everyone - (place < upto - before) if holder else SILENT
                )
                place += holder
                place = 0 if place == count else place


class Shares(NamedTuple):
    modes: Ints  # [frame, talker]
    speech_bits: Ints  # [period]
    slots: Ints  # [period]


class Ladder:
    """As few bits are dropped as will fit. Talkers differ by one rung at most, and take turns at it.

    Even with no bit dropping, a trunk that is full drops a few, to make room for its control word.
    """

    def __init__(self, plan: TrunkPlan) -> None:
        self._plan = plan
        floors = [plan.floor_slots(bits) * PAYLOAD_BITS for bits in (0, 1, 2, 2)]
        self._budgets = plan.pool_bits - np.array(floors, np.int32)

    def share(self, granted: Flags, turns: Ints, floors: Ints) -> Shares:
        """From control words alone, so that both ends agree."""
        modes = np.empty((len(granted) * PERIOD_FRAMES, self._plan.talkers), np.int32)
        speech_bits = np.empty(len(granted), np.int32)
        _share(granted, kernel_input(turns, np.int32), self._budgets.take(floors), modes, speech_bits)
        return Shares(modes, speech_bits, (self._plan.pool_bits - speech_bits) // PAYLOAD_BITS)

    def costs(self, holders: int, floor: int) -> tuple[int, int]:
        """The bits that so many holders take in a period, and the slots that they leave."""
        *_, bits = _rungs_for.py_func(PERIOD_FRAMES * holders, int(self._budgets[floor]))  # type: ignore[attr-defined]
        return bits, (self._plan.pool_bits - bits) // PAYLOAD_BITS
