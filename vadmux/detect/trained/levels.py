"""Level tracking for the features of both trained detectors: the background's level and the talker's.

A level is the log2 of a power, so one unit is 3 dB. Features are differences of levels, so they do not depend
on a call's gain. Each function that takes `state` advances it by one hop of 16 ms.
"""

from vadmux.jit import inline
from vadmux.lanes import Lanes, bits_of_float, fill, get, maximum, minimum, put, sqrt, to_float, where
from vadmux.units import FRAME_MS, FRAME_SAMPLES, Samples

HOP_FRAMES = 8
HOP_MS = HOP_FRAMES * FRAME_MS
HOP_SAMPLES = HOP_FRAMES * FRAME_SAMPLES
DB_PER_LEVEL = 3.0103

# A hop under -120 dBov is blank: digital silence, which says nothing about the background.
BLANK_POWER = 1e-12
_LEAST_POWER = 1e-14
ABOVE_ALL = 1000.0

# The floor is the minimum over four stretches of 0.8 s, in which even unbroken speech dips to the noise.
_STRETCHES, _STRETCH_HOPS = 4, 50
# A dip counts only if it lasts this many hops, so a dropout is not taken for the floor.
_DIP_HOPS = 4
# The background is the mean of the hops within this much of the floor.
_NEAR_FLOOR = 1.5
_BACKGROUND_HOPS, _VARIABILITY_RATE = 40.0, 1 / 80
# The talker's level climbs to a loud sound within a syllable, and sinks by 0.75 dB a second.
_TALKER_CLIMB, _TALKER_SINK = 0.125, 0.004

# The variables of each level that is tracked.
BACKGROUND, VARIABILITY, _SMOOTH, _LATEST = range(4)
_MINIMA = _LATEST + _DIP_HOPS
TRACK_SIZE = _MINIMA + _STRETCHES


@inline
def level_of(power: Lanes) -> Lanes:
    """The log2 of a power, within 0.03 dB, from the float's bits. A library's would differ between CPUs."""
    bits = bits_of_float(power + _LEAST_POWER)
    fraction = to_float(bits & 0x7FFFFF) * 2.0**-23
    return to_float((bits >> 23) - 127) + fraction * (1.3466 - 0.3466 * fraction)


@inline
def magnitude(value: Lanes) -> Lanes:
    return maximum(value, 0.0 - value)


@inline
def compressed(difference: Lanes) -> Lanes:
    """Compress a difference of levels, so that the network can resolve both half a dB and fifty."""
    difference = maximum(difference, -16.0)
    return difference / sqrt(magnitude(difference) + 1.0)


@inline
def follow(state: Samples, group: int, variable: int, value: Lanes, rate: Lanes) -> Lanes:
    """A running mean. It never decays into the denormal range, where arithmetic is slow."""
    mean = get(state, group, variable)
    mean = mean + (value - mean) * rate + _LEAST_POWER
    put(state, group, variable, mean)
    return mean


@inline
def count_heard(state: Samples, group: int, variable: int, blank: Lanes) -> Lanes:
    """The hops so far that were not blank, up to 16 s of them."""
    heard = minimum(get(state, group, variable) + where(blank, 0.0, 1.0), 1000.0)
    put(state, group, variable, heard)
    return heard


@inline
def starts_every(state: Samples, group: int, variable: int, hops: int) -> Lanes:
    """True every `hops` hops, counted from the start of each channel's own call."""
    left = get(state, group, variable)
    put(state, group, variable, where(left == 0.0, fill(0.0) + hops, left) - 1.0)
    return left == 0.0


@inline
def starts_stretch(state: Samples, group: int, variable: int) -> Lanes:
    return starts_every(state, group, variable, _STRETCH_HOPS)


@inline
def moving_minimum(state: Samples, group: int, first: int, count: int, value: Lanes, starts: Lanes) -> Lanes:
    """The least value in the last `count` stretches, whose minima are kept from `first` on, newest first."""
    newer = get(state, group, first)
    least = where(starts, value, minimum(newer, value))
    put(state, group, first, least)
    for variable in range(first + 1, first + count):
        own = get(state, group, variable)
        kept, newer = where(starts, newer, own), own
        put(state, group, variable, kept)
        least = minimum(least, kept)
    return least


@inline
def call_newness(heard: Lanes) -> Lanes:
    """How recently the call began: 1 at its start, falling toward 0 as hops are heard."""
    return 16.0 / (heard + 16.0)


@inline
def above_background(
    state: Samples, group: int, track: int, level: Lanes, blank: Lanes, heard: Lanes, starts: Lanes, hop: int
) -> Lanes:
    """Update a level's background, and return how far the level is above it.

    `track` is the first of its state variables. `starts` comes from `starts_stretch`, and `hop` indexes a
    ring of the latest levels.
    """
    put(state, group, track + _LATEST + hop % _DIP_HOPS, where(blank, ABOVE_ALL, level))
    highest = level
    for variable in range(track + _LATEST, track + _MINIMA):
        highest = maximum(highest, get(state, group, variable))
    young = heard <= _DIP_HOPS
    usable = highest < ABOVE_ALL
    smooth = follow(state, group, track + _SMOOTH, highest, where(usable, 0.5, 0.0))
    smooth = where(young, level, smooth)
    put(state, group, track + _SMOOTH, smooth)

    least = where(usable & (heard > _DIP_HOPS), smooth, ABOVE_ALL)
    floor = moving_minimum(state, group, track + _MINIMA, _STRETCHES, least, starts)

    background = get(state, group, track + BACKGROUND)
    known = floor < ABOVE_ALL
    learning = known & usable & (smooth < floor + _NEAR_FLOOR)
    rise = maximum(level - background, -_NEAR_FLOOR)
    background += where(learning, rise / minimum(heard, _BACKGROUND_HOPS), 0.0)
    bounded = minimum(maximum(background, floor - _NEAR_FLOOR), floor + _NEAR_FLOOR)
    background = where(young, level, where(known, bounded, background))
    put(state, group, track + BACKGROUND, background)
    rise = level - background
    # Track how much the background varies. The limit keeps speech from counting for much.
    variability = get(state, group, track + VARIABILITY)
    wander = minimum(magnitude(rise), variability * 1.5 + 0.05)
    follow(
        state,
        group,
        track + VARIABILITY,
        wander,
        where(blank, 0.0, maximum(0.5 * call_newness(heard), _VARIABILITY_RATE)),
    )
    return rise


def start_tracks(state: Samples, first: int, count: int) -> None:
    """Prepare `count` tracks that start at variable `first`."""
    for track in range(first, first + count * TRACK_SIZE, TRACK_SIZE):
        state[:, track + _LATEST : track + TRACK_SIZE] = ABOVE_ALL


@inline
def talker_level(
    state: Samples, group: int, variable: int, level: Lanes, blank: Lanes, heard: Lanes
) -> Lanes:
    talker = where(heard <= 1.0, level, get(state, group, variable))
    talker += where(level > talker, (level - talker) * _TALKER_CLIMB, where(blank, 0.0, -_TALKER_SINK))
    put(state, group, variable, talker)
    return talker
