"""How many calls a trunk refuses in the long run. Calls need no audio, so days of them take a moment."""

import math
from collections.abc import Callable, Sequence
from random import Random
from typing import NamedTuple

import numpy as np

from vadmux.lab import intervals
from vadmux.signalling.calls import Cause
from vadmux.signalling.table import CallTable
from vadmux.traffic.calls import OfferedCalls, Traffic

_BATCHES, _FEWEST_CALLS, _MOST_CALLS = 20, 50_000, 400_000
# Batches this many calls' lengths long are as good as independent.
_BATCH_LENGTHS = 25
_NORMAL = 1.96


class Blocking(NamedTuple):
    """The shares are of the calls `offered`. `not_admitted` is the part of `share` that found a channel."""

    offered: int
    share: float
    half_width: float
    not_admitted: float


def open_table(channels: int, admits: Callable[[int], bool]) -> CallTable:
    """One end's table of calls, with its line up for good."""
    table = CallTable(channels, dialler=True, give_up_s=math.inf, admits=admits)
    table.tick(0, line_up=True)
    return table


def measure_blocking(traffic: Traffic, channels: int, limits: Sequence[int], seed: int) -> Blocking:
    """`limits` has the most calls that admission took in each second of a run. They are gone round."""
    table = open_table(channels, lambda count: count < limits[int(calls.now_s) % len(limits)])
    calls: OfferedCalls = OfferedCalls(table, traffic, Random(f"blocking {seed}"))
    calls.fill(limits[0])
    size = round(min(max(_BATCH_LENGTHS * traffic.erlangs, _FEWEST_CALLS / _BATCHES), _MOST_CALLS / _BATCHES))
    causes = [calls.offer_next().cause for _ in range(_BATCHES * size)]
    refused = np.array([cause is not None for cause in causes]).reshape(_BATCHES, size).sum(axis=1)
    count = int(refused.sum())
    half_width = max(
        size * intervals.of_mean(refused / size) * _BATCHES, _of_few(count, traffic, max(limits))
    )
    offered = len(causes)
    return Blocking(
        offered, count / offered, half_width / offered, causes.count(Cause.NOT_ADMITTED) / offered
    )


def _of_few(refused: int, traffic: Traffic, most: int) -> float:
    """A count that happens to be low has a small spread too, so this is the least that it may claim.

    It is the upper score limit of a Poisson count, of bursts: a trunk that has just been full soon is again.
    """
    load = min(traffic.erlangs / max(most, 1), 1)
    burst = min((1 + load) / max(1 - load, 1e-9), math.sqrt(most + 1))
    return burst * _NORMAL * (_NORMAL / 2 + math.sqrt(refused / burst + _NORMAL**2 / 4))
