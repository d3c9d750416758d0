"""What independent on/off talkers do to a trunk, from the binomial law."""

import math

import numpy as np

from vadmux.units import Array


def binomial_chances(talkers: int, activity: float) -> Array:
    """The probabilities that 0, 1, ... of the talkers are talking."""
    talking = np.arange(talkers + 1)
    if not 0 < activity < 1:
        return (talking == talkers * (activity > 0)).astype(float)
    log_ways = np.concatenate(([0], np.cumsum(np.log((talkers - talking[:-1]) / talking[1:]))))
    return np.exp(log_ways + talking * math.log(activity) + (talkers - talking) * math.log1p(-activity))


def freezeout_theory(talkers: int, bearers: int, activity: float) -> float:
    """The share of speech that finds no bearer: Σ (k - M) C(N, k) p^k (1 - p)^(N - k) / (N p), over k > M."""
    if not 0 < activity < 1:
        return max(talkers - bearers, 0) / talkers if activity else 0.0
    excess = np.maximum(np.arange(talkers + 1) - bearers, 0)
    return float(excess @ binomial_chances(talkers, activity)) / (talkers * activity)


def excess_by_talkers(most: int, bearers: int, activity: float) -> Array:
    """The mean number who find no bearer, among 0, 1, ... up to the `most` talkers.

    One more talker adds to it whenever it talks while the others fill the bearers. That chance grows in turn,
    by the chance that it talks while they fill all but one.
    """
    talkers = np.arange(most + 1)
    if not (0 < activity < 1 and 0 < bearers < most):
        return np.maximum(talkers - bearers, 0) * float(activity)
    quiet = np.arange(most - bearers)
    log_ways = np.concatenate(([0], np.cumsum(np.log((bearers - 1 + quiet[1:]) / quiet[1:]))))
    fills = np.exp(log_ways + bearers * math.log(activity) + quiet * math.log1p(-activity))
    return np.concatenate((np.zeros(bearers + 1), activity * fills.cumsum().cumsum()))


def mixed_freezeout_theory(weights: Array, bearers: int, activity: float) -> float:
    """The freeze-out of a trunk whose number of talkers varies. `weights` has the time spent at 0, 1, ..."""
    speech = activity * float(weights @ np.arange(len(weights)))
    return float(weights @ excess_by_talkers(len(weights) - 1, bearers, activity)) / speech if speech else 0.0


def busy_wait_theory(talkers: int, bearers: int, activity: float) -> float:
    """The mean wait for an idle bearer, from a random moment, in mean talkspurts.

    The number talking is a birth-and-death chain. From k it takes tail(k) / (k · chance(k)) to fall by one,
    where tail(k) is the chance of k or more; and that fall lies ahead with the chance tail(k).
    """
    chances = binomial_chances(talkers, min(activity, 0.999))
    tails, talking = np.cumsum(chances[::-1])[::-1], np.arange(talkers + 1)
    terms = (talking >= bearers) & (tails > 1e-30)
    return float(np.sum(tails[terms] ** 2 / (talking[terms] * np.maximum(chances[terms], 1e-30))))
