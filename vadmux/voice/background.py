"""What the transmitter learns of the background: its DC offset, and the noise in the pauses."""

import numpy as np

from vadmux.jit import bank_kernel
from vadmux.lanes import fill, get, load, maximum, minimum, new_state, put, store, where
from vadmux.units import FRAME_SAMPLES, Flags, Samples

# The offset is followed slowly, so that taking it off leaves the waveform's shape alone.
OFFSET_FRAMES = 128.0
# Noise is measured above 20 Hz.
HIGH_PASS = 1 - 1 / 96
SLOW_FRAMES, FAST_FRAMES = 128.0, 16.0
# When the noise falls this far, its earlier level is forgotten.
FALL = 1 / 8
_NEGLIGIBLE = 1e-15

(
    _OFFSET,
    _FRAMES_SEEN,
    _LAST_INPUT,
    _LAST_FILTERED,
    _POWER,
    _DIFFERENCE,
    _RECENT_POWER,
    _PAUSE_FRAMES,
    _SIZE,
) = range(9)


@bank_kernel
def _follow(
    state: Samples, samples: Samples, speech: Flags, centred: Samples, powers: Samples, differences: Samples
) -> None:
    for frame in range(len(speech)):
        first = frame * FRAME_SAMPLES
        for group in range(len(state)):
            seen, filtered = get(state, group, _FRAMES_SEEN), get(state, group, _LAST_FILTERED)
            last = where(seen == 0.0, load(samples, first, group), get(state, group, _LAST_INPUT))
            total = peak = power = difference = fill(0.0)
            for row in range(first, first + FRAME_SAMPLES):
                sample = load(samples, row, group)
                change, last = sample - last, sample
                filtered = filtered * HIGH_PASS + change
                total, peak = total + sample, maximum(peak, maximum(sample, 0.0 - sample))
                power, difference = power + filtered * filtered, difference + change * change
            digital_silence = peak == 0.0
            offset = where(digital_silence, 0.0, get(state, group, _OFFSET))
            for row in range(first, first + FRAME_SAMPLES):
                store(centred, row, group, load(samples, row, group) - offset)
            seen = minimum(seen + 1.0, OFFSET_FRAMES)
            put(state, group, _OFFSET, offset + (total / FRAME_SAMPLES - offset) / maximum(seen, 8.0))
            put(state, group, _FRAMES_SEEN, seen)
            put(state, group, _LAST_INPUT, last)
            put(state, group, _LAST_FILTERED, where(digital_silence | (power < _NEGLIGIBLE), 0.0, filtered))

            pause = where(load(speech, frame, group), 0, 1) > 0
            power = where(digital_silence, 0.0, power / FRAME_SAMPLES) + _NEGLIGIBLE
            difference = difference / FRAME_SAMPLES + _NEGLIGIBLE
            count, mean = get(state, group, _PAUSE_FRAMES), get(state, group, _POWER)
            recent = get(state, group, _RECENT_POWER)
            recent += where(pause, (power - recent) / minimum(count + 1.0, FAST_FRAMES), 0.0)
            forget = digital_silence | (recent < mean * FALL)
            count = where(pause, where(forget, 1.0, minimum(count + 1.0, SLOW_FRAMES)), count)
            keep, take = where(pause, 1.0 - 1.0 / count, 1.0), where(pause, 1.0 / count, 0.0)
            mean = mean * keep + power * take
            mean_difference = get(state, group, _DIFFERENCE) * keep + difference * take
            put(state, group, _PAUSE_FRAMES, count)
            put(state, group, _RECENT_POWER, where(count == 1.0, mean, recent))
            put(state, group, _POWER, mean)
            put(state, group, _DIFFERENCE, mean_difference)
            store(powers, frame, group, mean)
            store(differences, frame, group, mean_difference)


class Background:
    def __init__(self, channels: int) -> None:
        self._state = new_state(channels, _SIZE)

    def process(self, samples: Samples, speech: Flags) -> tuple[Samples, Samples, Samples]:
        """The samples less their offset; and for each frame, the power of the noise and of its difference."""
        centred = np.empty(samples.shape, np.float32)
        powers, differences = np.empty(speech.shape, np.float32), np.empty(speech.shape, np.float32)
        _follow(self._state, samples, speech, centred, powers, differences)
        return centred, powers, differences
