"""Detecting voice-band data (VBD) in a bank of channels: fax, data modems, caller ID and text telephones.

Nothing is demodulated. Unlike speech and music, these signals have a steady level, with their power in the
middle of the telephone band. Four sums over each 10 ms give the level, the centre and width of the spectrum,
and the kurtosis, which tells the kinds apart:

| kind | kurtosis | known after |
|---|---|---|
| tones and FSK: CNG, answer tones, V.21, Bell 103 and 202, V.23, Baudot | 1.5, a constant envelope | 50 ms |
| PSK, and FSK on a line that tilts it: V.22, V.27ter | under 2 | 120 ms |
| QAM: V.29, V.17, V.32 | under 2.6, where noise has 3 | 500 ms |

A lone tone must be one that modems use, so a test tone or a flute is not taken for one. V.22bis, V.34 and
V.90 are known by the signals that come before them: the last two are as Gaussian as noise.

A channel is then held through the gaps of a handshake, for ten times as long as its signal has lasted, and
for 4 s at most. So a note of music that is mistaken for a tone costs little. Speech ends the hold.
"""

from typing import Any, TypeAlias

import numpy as np

from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.lanes import WIDTH, get, load, new_state, prefetch_ahead, put, rearranged, where
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples

HOP_SAMPLES = SAMPLE_RATE // 100
# All times here are in hops of 10 ms. A fax waits 3 s for an answer, and as long between its calling tones.
LONGEST_HOLD = 400
_HOLD_GAIN, _SURE_HOLD = 10, 150
_SPEECH_TO_RELEASE = 20
_TONE_RUN, _PSK_RUN, _QAM_RUN = 5, 12, 50
_TONE_KURTOSIS, _PSK_KURTOSIS, _QAM_KURTOSIS = 1.7, 2.0, 2.6
# Modems must work down to -43 dBm0.
_FAINTEST = 10 ** (-50 / 10)
# How far the power may move, as ratios. The wider one allows for the 15 Hz modulation of ANSam and the random
# swings of QAM.
_STEADY, _STILL = 10 ** (3 / 10), 10 ** (0.35 / 10)
# Ratios to the power of the signal last recognised. A sound above the first may be more of that signal, and
# one above the second may be speech.
_SAME_SIGNAL, _AUDIBLE = 10 ** (-10 / 10), 10 ** (-22 / 10)
# A high-pass filter at 100 Hz removes any DC offset and the worst of hum.
_HIGH_PASS = 0.95
_NEGLIGIBLE = 1e-9


def _two_cos(hertz: float) -> float:
    """Frequencies are measured as 2 cos w, which falls as they rise."""
    return float(2 * np.cos(2 * np.pi * hertz / SAMPLE_RATE))


def _around(hertz: float, margin: float) -> tuple[float, float]:
    return _two_cos(hertz - margin), _two_cos(hertz + margin)


# The calling and answer tones, and the idle tones of FSK. CNG may be 38 Hz off. The range around 2260 Hz
# covers the answer signals of both V.22 and Bell modems.
_EXACT_TONES = (980, 1200, 1270, 1300, 1400, 1650, 1800, 2100)
_TONES = (_around(1100, 39), _around(2260, 55), *(_around(hertz, 16) for hertz in _EXACT_TONES))
_BAND, _WIDE_BAND = (_two_cos(940), _two_cos(2650)), (_two_cos(1400), _two_cos(2350))
_ANSWER_TONE, _LOW_V22, _HIGH_V22 = (_around(hz, 70) for hz in (2100, 1200, 2370))
# The variance of 2 cos w over the spectrum: 0 for a tone, 0.1 for V.23 and 0.33 for V.17.
_NARROW, _WIDE = 0.06, 0.6
# How far the centre moves from hop to hop. Data moves it; a chord or a DTMF digit does not.
_LEAST_WANDER, _LEAST_NARROW_WANDER = 0.025, 0.012
# How far a hop's power is from the mean, as a share of it. A horn or a siren swells by more than chance.
_MOST_SWELL = 0.14

_INPUT, _LAST, _BEFORE, _SQUARES, _PRODUCTS, _ADJACENT_SQUARES, _FOURTHS, _SIZE = range(8)
_CHANNEL = np.dtype(
    # Counts of hops. `steady` is how long the level has been steady. Of those, `run` is the latest that were
    # in the band, and `still` the latest with a constant envelope. `hold` is the time left in VBD, and
    # `speech` counts toward ending the hold.
    [(name, np.int32) for name in ("steady", "run", "still", "hold", "speech")]
    # Means over the run, except for `last_centre`, `still_power` and `signal_power`. Those are of the last
    # hop, of the start of `still`, and of the signal last recognised.
    + [(name, np.float32) for name in ("power", "centre", "width", "kurtosis", "wander", "swell")]
    + [(name, np.float32) for name in ("last_centre", "still_power", "signal_power")]
)
# One of those records, whose fields a kernel reads as attributes.
_Channel: TypeAlias = Any


@inline
def _within(centre: float, band: tuple[float, float]) -> bool:
    return band[1] < centre < band[0]


@inline
def _measure(own: _Channel, sums: Samples) -> None:
    power, centre = sums[_SQUARES] / HOP_SAMPLES, sums[_PRODUCTS] / sums[_SQUARES]
    own.steady = min(own.steady + 1, _QAM_RUN) if own.power / _STEADY < power < own.power * _STEADY else 1
    own.power += (power - own.power) / own.steady
    own.run = min(own.run + 1, own.steady) if _within(centre, _BAND) else 0
    if not own.run:
        own.still = 0
        return
    kurtosis = sums[_FOURTHS] / (sums[_SQUARES] * power)
    if not (own.still and own.still_power / _STILL < power < own.still_power * _STILL):
        own.still, own.still_power = 0, power
    own.still = min(own.still + 1, _TONE_RUN) if kurtosis < _TONE_KURTOSIS else 0
    own.centre += (centre - own.centre) / own.run
    own.width += (sums[_ADJACENT_SQUARES] / sums[_SQUARES] - centre * centre - own.width) / own.run
    own.kurtosis += (kurtosis - own.kurtosis) / own.run
    own.wander += (abs(centre - own.last_centre) * (own.run > 2) - own.wander) / own.run
    own.swell += (abs(power / own.power - 1) - own.swell) / own.run
    own.last_centre = centre


@inline
def _is_vbd(own: _Channel) -> bool:
    if own.still >= _TONE_RUN:
        known = own.wander > _LEAST_NARROW_WANDER or own.width > _NARROW / 2
        for tone in _TONES:
            known |= _within(own.last_centre, tone)
        return known
    if own.run < _PSK_RUN:
        return False
    if own.kurtosis < _TONE_KURTOSIS and _within(own.centre, _ANSWER_TONE):
        return True
    if own.swell > _MOST_SWELL:
        return False
    if own.width < _NARROW:
        v22 = _within(own.centre, _LOW_V22) or _within(own.centre, _HIGH_V22)
        return own.wander > _LEAST_NARROW_WANDER and own.kurtosis < (_PSK_KURTOSIS if v22 else _TONE_KURTOSIS)
    qam = own.run == _QAM_RUN and own.kurtosis < _QAM_KURTOSIS and own.wander > _LEAST_WANDER
    return own.width < _WIDE and _within(own.centre, _WIDE_BAND) and (qam or own.kurtosis < _PSK_KURTOSIS)


@inline
def _judge(own: _Channel, sums: Samples) -> bool:
    own.hold = max(own.hold - 1, 0)
    if not sums[_SQUARES] > _FAINTEST * HOP_SAMPLES:
        own.steady = own.run = own.still = 0
        return own.hold > 0
    _measure(own, sums)
    if _is_vbd(own):
        own.hold = min(own.hold + 1 + _HOLD_GAIN, LONGEST_HOLD)
        own.speech, own.signal_power = 0, own.power
    elif own.hold >= _SURE_HOLD and own.run >= _PSK_RUN and own.power > own.signal_power * _SAME_SIGNAL:
        own.hold, own.speech = min(own.hold + 1 + _HOLD_GAIN, LONGEST_HOLD), 0
    elif own.hold and not own.run and own.steady < _PSK_RUN and own.power > own.signal_power * _AUDIBLE:
        own.speech += 1
        own.hold *= own.speech < _SPEECH_TO_RELEASE
    return own.hold > 0


@bank_kernel
def _listen(sums: Samples, channels: Array, filled: int, samples: Samples, vbd: Flags) -> None:
    for first in range(-filled, len(samples), HOP_SAMPLES):
        for group in range(len(sums)):
            previous, last, before = (
                get(sums, group, _INPUT),
                get(sums, group, _LAST),
                get(sums, group, _BEFORE),
            )
            squares, products = get(sums, group, _SQUARES), get(sums, group, _PRODUCTS)
            adjacent_squares, fourths = get(sums, group, _ADJACENT_SQUARES), get(sums, group, _FOURTHS)
            for row in range(max(first, 0), min(first + HOP_SAMPLES, len(samples))):
                sample = load(samples, row, group)
                prefetch_ahead(samples, row, group)
                now = last * _HIGH_PASS + (sample - previous)
                # For a tone, the sum of a sample's two neighbours is 2 cos w times the sample.
                square, around = last * last, now + before
                squares, fourths = squares + square, fourths + square * square
                products, adjacent_squares = products + last * around, adjacent_squares + around * around
                previous, last, before = sample, now, last
            for variable, value in enumerate(
                (previous, last, before, squares, products, adjacent_squares, fourths)
            ):
                put(sums, group, variable, value)
            if first + HOP_SAMPLES > len(samples):
                continue
            for channel in range(group * WIDTH, min((group + 1) * WIDTH, len(channels))):
                own, hop = channels[channel], (first + filled) // HOP_SAMPLES
                vbd[hop, channel] = _judge(own, sums[group, :, channel % WIDTH])
            for variable in range(_SQUARES, _SIZE):
                put(sums, group, variable, 0.0)
            # Zero the filter in silence, or it would decay into denormal numbers, which are slow.
            put(sums, group, _LAST, where(squares < _NEGLIGIBLE, 0.0, last))


class VbdDetector:
    """A detector of voice-band data for a bank of channels."""

    def __init__(self, channels: int) -> None:
        self._sums, self._channels = new_state(channels, _SIZE), np.zeros(channels, _CHANNEL)
        self._filled = 0

    def process(self, samples: Samples) -> Flags:
        """Take any length of [sample, channel]. Return [hop, channel] VBD flags for the hops that end."""
        hops, left = divmod(self._filled + len(samples), HOP_SAMPLES)
        vbd = np.empty((hops, len(self._channels)), np.bool_)
        _listen(self._sums, self._channels, self._filled, kernel_input(samples, np.float32), vbd)
        self._filled = left
        return vbd

    def by_frame(self, samples: Samples) -> Flags:
        """Take whole frames, and return flags as [frame, channel]. Each is that of the last complete hop."""
        before, filled = self._channels["hold"] > 0, self._filled
        hops, frames = self.process(samples), len(samples) // FRAME_SAMPLES
        if b"\1" not in before.tobytes() + hops.tobytes():
            return np.zeros((frames, len(before)), np.bool_)
        ends = filled + FRAME_SAMPLES * np.arange(1, frames + 1)
        return np.vstack((before, hops))[ends // HOP_SAMPLES]

    def reset(self, channel: int) -> None:
        self._sums[channel // WIDTH, :, channel % WIDTH], self._channels[channel] = 0, 0

    def rearrange(self, order: Array) -> None:
        self._sums, self._channels = rearranged(self._sums, order), self._channels[order]
