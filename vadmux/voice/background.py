"""What the transmitter learns of the background: its DC offset, and the noise in the pauses."""

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.lanes import (
    Lanes,
    fill,
    get,
    lane,
    load,
    maximum,
    minimum,
    new_state,
    prefetch_ahead,
    put,
    rearranged,
    sqrt,
    store,
    where,
)
from vadmux.units import FRAME_SAMPLES, Array, Flags, Samples

# The DC offset is tracked slowly, so that removing it leaves the waveform's shape alone.
OFFSET_FRAMES = 128.0
# The offset is limited to MOST_OFFSET times the recent peak RMS, which decays by SIZE_DECAY in each frame.
MOST_OFFSET, SIZE_DECAY = 1.6, 7 / 8
# Noise is measured above 20 Hz.
HIGH_PASS = 1 - 1 / 96
# The noise is the mean over up to MEAN_FRAMES of the pauses, of a power that is measured over RECENT_FRAMES.
MEAN_FRAMES, RECENT_FRAMES = 128.0, 16
# The mean restarts when it is this many times the recent power, whether in a pause or in speech.
STALE = 4.0
# A knock counts for no more than this many times the mean.
MOST_RISE = 4.0
# Comfort noise is never louder than -30 dBov.
CEILING = 1e-3
# Comfort noise deeper than colour 9 (see codec/comfort.py) would swell and fade more than real rumble does.
# So the power is limited to what colour 9 allows for the measured first difference.
MOST_POWER_OVER_DIFFERENCE = 10 ** (9 / 5) / 2
_NEGLIGIBLE = 1e-15

_OFFSET, _SIZE_HEARD, _FRAMES_SEEN, _LAST_INPUT, _LAST_FILTERED = range(5)
_POWER, _DIFFERENCE, _PAUSE_FRAMES, _RECENT = range(5, 9)
_SIZE = _RECENT + 2 * RECENT_FRAMES


@inline
def _recent(state: Samples, group: int, first: int, turn: int, seen: Lanes, value: Lanes) -> Lanes:
    """Add a frame's sum to a ring buffer, and return the mean for each sample in the ring.

    A moving average forgets a loud sound sooner than an exponential one does.
    """
    put(state, group, first + turn % RECENT_FRAMES, value)
    total = fill(0.0)
    for variable in range(first, first + RECENT_FRAMES):
        total += get(state, group, variable)
    return total * (1.0 / (minimum(seen, RECENT_FRAMES) * FRAME_SAMPLES)) + _NEGLIGIBLE


@inline
def _learn_noise(
    state: Samples, group: int, power: Lanes, difference: Lanes, speech: Lanes, digital_silence: Lanes
) -> tuple[Lanes, Lanes]:
    count, mean = get(state, group, _PAUSE_FRAMES), get(state, group, _POWER)
    mean_difference = get(state, group, _DIFFERENCE)
    stale = (power * STALE < mean) | (difference * STALE < mean_difference)
    share = where(count < RECENT_FRAMES, 1.0, minimum(mean * MOST_RISE / power, 1.0))
    count = where(stale, 1.0, where(speech, minimum(count, RECENT_FRAMES), minimum(count + 1.0, MEAN_FRAMES)))
    take = where(stale, 1.0, where(speech, 0.0, 1.0 / maximum(count, 1.0)))
    mean = where(digital_silence, 0.0, mean * (1.0 - take) + power * share * take)
    mean_difference = where(digital_silence, 0.0, mean_difference * (1.0 - take) + difference * share * take)
    put(state, group, _PAUSE_FRAMES, where(digital_silence, 0.0, count))
    put(state, group, _POWER, mean)
    put(state, group, _DIFFERENCE, mean_difference)
    return mean, mean_difference


@bank_kernel
def _follow(
    state: Samples,
    turn: int,
    samples: Samples,
    speech: Flags,
    centred: Samples,
    powers: Samples,
    differences: Samples,
) -> None:
    for frame in range(len(speech)):
        first = frame * FRAME_SAMPLES
        for group in range(len(state)):
            seen, filtered = get(state, group, _FRAMES_SEEN), get(state, group, _LAST_FILTERED)
            last = where(seen == 0.0, load(samples, first, group), get(state, group, _LAST_INPUT))
            total = raw = power = difference = fill(0.0)
            for row in range(first, first + FRAME_SAMPLES):
                sample = load(samples, row, group)
                prefetch_ahead(samples, row, group)
                prefetch_ahead(centred, row, group)
                change, last = sample - last, sample
                filtered = filtered * HIGH_PASS + change
                total, raw = total + sample, raw + sample * sample
                power, difference = power + filtered * filtered, difference + change * change
            digital_silence = raw == 0.0
            # An offset that came with a loud sound must go with it, or taking it off would add one.
            size = maximum(sqrt(raw * (1 / FRAME_SAMPLES)), get(state, group, _SIZE_HEARD) * SIZE_DECAY)
            size = where(digital_silence, 0.0, size)
            put(state, group, _SIZE_HEARD, size)
            offset = minimum(maximum(get(state, group, _OFFSET), size * -MOST_OFFSET), size * MOST_OFFSET)
            for row in range(first, first + FRAME_SAMPLES):
                store(centred, row, group, load(samples, row, group) - offset)
            seen = minimum(seen + 1.0, OFFSET_FRAMES)
            put(state, group, _OFFSET, offset + (total / FRAME_SAMPLES - offset) / maximum(seen, 8.0))
            put(state, group, _FRAMES_SEEN, seen)
            put(state, group, _LAST_INPUT, last)
            put(state, group, _LAST_FILTERED, where(digital_silence | (power < _NEGLIGIBLE), 0.0, filtered))

            difference = _recent(state, group, _RECENT, turn + frame, seen, difference)
            power = _recent(state, group, _RECENT + RECENT_FRAMES, turn + frame, seen, power)
            power = minimum(power, difference * MOST_POWER_OVER_DIFFERENCE)
            power, difference = _learn_noise(
                state, group, power, difference, load(speech, frame, group), digital_silence
            )
            turned_down = CEILING / maximum(power, CEILING)
            store(powers, frame, group, power * turned_down)
            store(differences, frame, group, difference * turned_down)


class Background:
    """Removes the DC offset from a bank of channels, and measures the noise in their pauses."""

    def __init__(self, channels: int) -> None:
        self._state = new_state(channels, _SIZE)
        self._frames = 0

    def process(self, samples: Samples, speech: Flags) -> tuple[Samples, Samples, Samples]:
        """Return the samples without their offset, and two [frame, channel] arrays that describe the noise.

        They are the noise's power and the power of its first difference.
        """
        centred = np.empty(samples.shape, np.float32)
        powers, differences = np.empty(speech.shape, np.float32), np.empty(speech.shape, np.float32)
        _follow(self._state, self._frames, samples, speech, centred, powers, differences)
        self._frames += len(speech)
        return centred, powers, differences

    def reset(self, channel: int) -> None:
        lane(self._state, channel)[:] = 0

    def rearrange(self, order: Array) -> None:
        self._state = rearranged(self._state, order)
