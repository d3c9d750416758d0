"""The queue for a trunk's bearers.

A talkspurt that is refused a bearer at its onset *waits*, for as long as it may. Then it *begins*, with a
bearer or without, and each of its periods *falls due* with that same lag: it is sent, or it is frozen out. So
speech keeps its rhythm whatever the policy does. The lag is made up by shortening the next pause. One period
of that is always left, in which the coder and the decoder are flushed, so two talkspurts are never spliced.
"""

from typing import NamedTuple

import numpy as np

from vadmux.jit import bank_kernel, branching_kernel, inline
from vadmux.units import Array, Flags, Ints, Samples

# `age` is the periods since its talkspurt's onset. `holds` is whether it had a bearer in the last period.
TALKER = np.dtype(
    [("lag", "i4"), ("age", "i4"), ("wants", "?"), ("begun", "?"), ("can_wait", "?"), ("holds", "?")]
)
# A rank up to _OLDEST is the talkspurt's age. Talkers whose speech would be lost by a refusal rank around
# _DUE, in order of level.
_OLDEST, _DUE, _STEPS_PER_DB = 1 << 24, 1 << 25, 16
_UNWANTED, _FIRST = -1, 2 * _DUE - 1
# Passing a bearer to another talker restarts a coder, so `faintest` favours the talker who has it.
HOLDING_CREDIT_DB = 8


class Allocation(NamedTuple):
    """Who wanted and who got a bearer. Each array is [period, talker], in the line's time.

    Every period of input that wants a bearer is `wanted` once: when it falls due, `lags` periods late.
    `waiting` marks a talkspurt that has not begun, and `lags` is then its wait so far.
    """

    wanted: Flags
    granted: Flags
    lags: Ints
    waiting: Flags


@inline
def _find_demand(talkers: Array, most_lag: int, history: Flags, period: int) -> None:
    for number in range(len(talkers)):
        talker = talkers[number]
        while talker.lag and not talker.begun and not history[most_lag + period - talker.lag, number]:
            talker.lag -= 1
        talker.wants = history[most_lag + period - talker.lag, number]
        talker.age = min(talker.age + 1, _OLDEST - 1) if talker.begun else talker.lag
        talker.can_wait = talker.wants and not talker.begun and talker.lag < most_lag
        talker.holds = talker.holds and talker.wants


@inline
def _settle(talkers: Array, wanted: Flags, granted: Flags, lags: Ints, waiting: Flags) -> None:
    for number in range(len(talkers)):
        talker = talkers[number]
        waiting[number] = talker.can_wait and not granted[number]
        wanted[number] = talker.begun = talker.wants and not waiting[number]
        lags[number], talker.holds = talker.lag, granted[number]
        talker.lag += waiting[number]


@inline
def _count_from(ranks: Ints, lowest: int) -> int:
    count = 0
    for number in range(len(ranks)):
        count += ranks[number] >= lowest
    return count


@inline
def _grant_highest(ranks: Ints, bearers: int, granted: Flags) -> None:
    """Give the bearers to the highest ranks. A tie goes to the talker with the lower number.

    Bisection finds the highest rank at which not everyone can be served.
    """
    too_low, enough = _UNWANTED, 0 if _count_from(ranks, 0) <= bearers else 2 * _DUE
    while enough - too_low > 1:
        middle = (too_low + enough) // 2
        too_low, enough = (too_low, middle) if _count_from(ranks, middle) <= bearers else (middle, enough)
    spare = bearers - _count_from(ranks, enough) if too_low != _UNWANTED else 0
    for number in range(len(ranks)):
        tied = ranks[number] == too_low and spare > 0
        granted[number], spare = ranks[number] >= enough or tied, spare - tied


@bank_kernel
def find_demand(talkers: Array, most_lag: int, history: Flags, period: int) -> None:
    """Find what each talker has to send. `history` is who wants a bearer, from `most_lag` before period 0."""
    _find_demand(talkers, most_lag, history, period)


@bank_kernel
def settle(talkers: Array, wanted: Flags, granted: Flags, lags: Ints, waiting: Flags) -> None:
    """Act on one period's grants, and fill in the rest of its Allocation."""
    _settle(talkers, wanted, granted, lags, waiting)


@branching_kernel
def serve(
    talkers: Array,
    most_lag: int,
    history: Flags,
    prominence_db: Samples,
    first: Flags,
    bearers: int,
    ranks: Ints,
    wanted: Flags,
    granted: Flags,
    lags: Ints,
    waiting: Flags,
) -> None:
    """The built-in policies: `faintest` by the history of `prominence_db`, or `fifo` if that is empty.

    Under both, a talkspurt that can still wait takes a bearer from nobody, and the oldest goes first.
    """
    for period in range(len(wanted)):
        _find_demand(talkers, most_lag, history, period)
        for number in range(len(talkers)):
            talker = talkers[number]
            if not talker.wants:
                ranks[number] = _UNWANTED
            elif first[number]:
                ranks[number] = _FIRST
            elif len(prominence_db) and not talker.can_wait:
                level = prominence_db[most_lag + period - talker.lag, number]
                ranks[number] = _DUE + int((level + HOLDING_CREDIT_DB * talker.holds) * _STEPS_PER_DB)
            else:
                ranks[number] = _DUE if talker.holds else talker.age
        _grant_highest(ranks, bearers, granted[period])
        _settle(talkers, wanted[period], granted[period], lags[period], waiting[period])
