"""What independent on/off talkers do to a trunk, from the binomial law."""

import math

import numpy as np

from vadmux.units import Array


def _chances(talkers: int, activity: float) -> Array:
    """That 0, 1, ... of the talkers are talking."""
    talking = np.arange(talkers + 1)
    log_ways = np.concatenate(([0], np.cumsum(np.log((talkers - talking[:-1]) / talking[1:]))))
    return np.exp(log_ways + talking * math.log(activity) + (talkers - talking) * math.log1p(-activity))


def freezeout_theory(talkers: int, bearers: int, activity: float) -> float:
    """The share of speech that finds no bearer: Σ (k - M) C(N, k) p^k (1 - p)^(N - k) / (N p), over k > M."""
    if not 0 < activity < 1:
        return max(talkers - bearers, 0) / talkers if activity else 0.0
    excess = np.maximum(np.arange(talkers + 1) - bearers, 0)
    return float(excess @ _chances(talkers, activity)) / (talkers * activity)


def freezeout_error(talkers: int, bearers: int, activity: float, talkspurts: float) -> float:
    """The standard error of freeze-out measured over a time of so many mean talkspurts.

    The number talking is a birth-and-death chain. The time average of a centred function f of such a chain
    has the variance 2 Σ F(k)² / (chance(k) · death rate(k)) / time, where F(k) sums chance · f from k up.
    """
    if not 0 < activity < 1:
        return 0.0
    talking, chances = np.arange(talkers + 1), _chances(talkers, activity)
    centred = np.maximum(talking - bearers, 0) - freezeout_theory(talkers, bearers, activity) * talking
    tails = np.cumsum((chances * centred)[::-1])[::-1]
    # Far below the mean the tail sums are only rounding error, and would be divided by next to nothing.
    terms = (talking > 0) & (chances > np.where(talking < talkers * activity, 1e-12, 1e-300))
    variance = 2 * np.sum(tails[terms] ** 2 / (chances[terms] * talking[terms])) / talkspurts
    return math.sqrt(variance) / (talkers * activity)
