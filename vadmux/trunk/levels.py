"""How loud a trunk's talkers are, for the policies that choose by level."""

import math
from typing import NamedTuple

import numpy as np

from vadmux.codec.comfort import COLOUR_BITS, LOWEST_DBOV
from vadmux.codec.concentrator import Concentrator
from vadmux.codec.delay import Delay
from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.lanes import WIDTH, fill, load, prefetch_ahead, store
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_SAMPLES
from vadmux.units import Array, Flags, Ints, Samples

# A period's level takes in so many periods before it, and so many after if the look-ahead reaches.
# That keeps an onset, and the dips within a spoken word, from passing for a pause.
_BEFORE, _AFTER = 1, 2
# A consonant is missed more than a rumble of the same power. Adding this much of the power of the
# signal's difference lifts 1 kHz by 2 dB and 3 kHz by 7.
_TREBLE = 2.0
# The usual level is a mean over this many periods of talkspurts. It starts from the nominal -26 dBov.
_USUAL_PERIODS, _NOMINAL_POWER = 1000, 10**-2.6
_LOWEST_POWER = 10 ** (LOWEST_DBOV / 10)


class Levels(NamedTuple):
    """The talkers' levels, each as [period, talker]. The first three are explained in `Demand`.

    `prominence_db` is how far the level is above the talker's usual one, with the treble lifted in both.
    """

    level_dbov: Samples
    speech_dbov: Samples
    noise_dbov: Samples
    prominence_db: Samples

    @classmethod
    def of_silence(cls, periods: int, talkers: int) -> "Levels":
        return cls(*np.full((len(cls._fields), periods, talkers), LOWEST_DBOV, np.float32))

    def by_channel(self, lanes: Concentrator) -> "Levels":
        return Levels._make(lanes.scatter(each, LOWEST_DBOV) for each in self)


@bank_kernel
def _measure(samples: Samples, plain: Samples, bright: Samples) -> None:
    for period in range(len(plain)):
        first = period * PERIOD_SAMPLES
        for group in range(-(-plain.shape[1] // WIDTH)):
            total = squares = changes = fill(0.0)
            start = last = load(samples, first, group)
            for row in range(first, first + PERIOD_SAMPLES):
                sample = load(samples, row, group)
                prefetch_ahead(samples, row, group)
                rise, change, last = sample - start, sample - last, sample
                total, squares, changes = total + rise, squares + rise * rise, changes + change * change
            # The variance, since an offset is not sound.
            power = (squares - total * total / PERIOD_SAMPLES) / PERIOD_SAMPLES
            store(plain, period, group, power)
            store(bright, period, group, power + changes * (_TREBLE / PERIOD_SAMPLES))


@inline
def _dbov(power: float) -> float:
    return 10 * math.log10(power) if power > _LOWEST_POWER else LOWEST_DBOV


@bank_kernel
def _follow(
    usual: Samples,
    counts: Ints,
    window: int,
    powers: Samples,
    wanted: Flags,
    now_db: Samples,
    usual_db: Samples,
) -> None:
    for period in range(len(wanted)):
        for talker in range(len(usual)):
            total = 0.0
            for row in range(period, period + window):
                total += powers[row, talker]
            if wanted[period, talker]:
                counts[talker] = min(counts[talker] + 1, _USUAL_PERIODS)
                usual[talker] += (powers[period + _BEFORE, talker] - usual[talker]) / (counts[talker] + 1)
            now_db[period, talker], usual_db[period, talker] = _dbov(total / window), _dbov(usual[talker])


class _Follower:
    """A tracker of each talker's present and usual level. It gets the powers `ahead` periods early."""

    def __init__(self, talkers: int, ahead: int) -> None:
        self._window, self._powers = _BEFORE + 1 + min(ahead, _AFTER), Delay(_BEFORE + ahead, talkers)
        self._usual, self._counts = np.full(talkers, _NOMINAL_POWER, np.float32), np.zeros(talkers, np.int32)

    def process(self, powers: Samples, wanted: Flags) -> tuple[Samples, Samples]:
        now_db, usual_db = np.empty((2, *wanted.shape), np.float32)
        _follow(
            self._usual, self._counts, self._window, self._powers.extend(powers), wanted, now_db, usual_db
        )
        return now_db, usual_db

    def reset(self, talker: int) -> None:
        self._powers.reset(talker)
        self._usual[talker], self._counts[talker] = _NOMINAL_POWER, 0

    def rearrange(self, order: Array) -> None:
        self._powers.rearrange(order)
        self._usual, self._counts = self._usual[order], self._counts[order]


class LevelMeter:
    """The meter of the talkers' levels. It gets their audio `lookahead_frames` before it is sent."""

    def __init__(self, talkers: int, lookahead_frames: int) -> None:
        ahead = round(lookahead_frames / PERIOD_FRAMES)
        self._plain, self._bright = _Follower(talkers, ahead), _Follower(talkers, ahead)

    def process(self, samples: Samples, wanted: Flags, noise: Ints) -> Levels:
        """Measure `samples`, which are early. `wanted` and `noise` describe the periods to be sent now."""
        plain, bright = np.empty((2, *wanted.shape), np.float32)
        _measure(kernel_input(samples, np.float32), plain, bright)
        bright_db, usual_bright_db = self._bright.process(bright, wanted)
        noise_dbov = (LOWEST_DBOV + (noise >> COLOUR_BITS)).astype(np.float32)
        return Levels(*self._plain.process(plain, wanted), noise_dbov, bright_db - usual_bright_db)

    def reset(self, talker: int) -> None:
        self._plain.reset(talker)
        self._bright.reset(talker)

    def rearrange(self, order: Array) -> None:
        self._plain.rearrange(order)
        self._bright.rearrange(order)
