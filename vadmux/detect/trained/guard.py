"""The guard that keeps tones, held voices, music and voice-band data on the line for as long as they last.

The network recognises such a sound by its shape, but its features do not show absolute level. Only the level
tells a test tone from a faint whine, or a modem from line noise, so the guard requires both.

A fast modem's spectrum can be as flat as noise. So after a steady tone, such as an answer tone, anything that
stays as loud as a modem is sent too, unless the background was already that loud.

The network can take most of a second to be sure of a tone. So a sound that jumps up and then holds its level
is sent provisionally for that long.
"""

import numpy as np

from vadmux.detect.trained.levels import HOP_MS
from vadmux.detect.trained.network import MODEM, TONAL
from vadmux.jit import bank_kernel, inline
from vadmux.units import Array, Flags, Samples

QUIETEST_TONAL_DBOV, QUIETEST_MODEM_DBOV = -45.0, -28.0
# Music has soft passages, so the level is a peak that sinks by 6 dB a second.
_SINK_DB = 6 * HOP_MS / 1000
# Log odds at which a signal is recognised, and at which it has ended.
_ON, _OFF = 0.0, -1.5
_STEADY_DB, _TONE_HOPS, _LONGEST_GAP_HOPS = 4.0, 500 // HOP_MS, 1500 // HOP_MS
_QUIET_DBOV, _LOUD_BACKGROUND_HOPS = -36.0, 1000 // HOP_MS

# Once a signal has lasted this long without a break, as music does, its short gaps are sent too.
_ESTABLISHED_HOPS, _LONGEST_REST_HOPS = 3000 // HOP_MS, 500 // HOP_MS

# A jump is measured from a reference level, which rises by at most _CATCH_UP_DB in a hop.
_JUMP_DB, _CATCH_UP_DB, _HOLDING_DB, _PROVISIONAL_HOPS = 10.0, 3.0, 1.5, 900 // HOP_MS

_PEAK, _RECOGNISED, _AGE, _REST, _TONE_AGE, _LOUD_BACKGROUND_AGE, _GAP_LEFT = range(7)
_LAST, _BEFORE, _PROVISIONAL_LEFT, _SIZE = range(7, 11)


@inline
def _is_provisional(own: Samples, level: float) -> bool:
    """Whether the sound is sent provisionally, because it jumped up and has held its level since."""
    holds = level > _QUIET_DBOV and abs(level - own[_LAST]) < _HOLDING_DB
    jumped = level > own[_BEFORE] + _JUMP_DB
    own[_PROVISIONAL_LEFT] = (
        0
        if not holds
        else _PROVISIONAL_HOPS
        if jumped and not own[_PROVISIONAL_LEFT]
        else max(own[_PROVISIONAL_LEFT] - 1, 0)
    )
    own[_LAST], own[_BEFORE] = level, min(level, own[_BEFORE] + _CATCH_UP_DB)
    return own[_PROVISIONAL_LEFT] > 0


@bank_kernel
def _guard(state: Samples, log_odds: Samples, levels: Samples, sustained: Flags) -> None:
    for hop in range(len(levels)):
        for channel in range(len(state)):
            level, own = levels[hop, channel], state[channel]
            own[_PEAK] = peak = max(level, own[_PEAK] - _SINK_DB)
            threshold = _OFF if own[_RECOGNISED] else _ON
            tonal = log_odds[hop, TONAL, channel] > threshold and peak > QUIETEST_TONAL_DBOV
            loud = level > QUIETEST_MODEM_DBOV
            own[_RECOGNISED] = recognised = tonal or (loud and log_odds[hop, MODEM, channel] > threshold)
            own[_REST] = 0 if recognised else own[_REST] + 1
            allowed_rest = _LONGEST_REST_HOPS if own[_AGE] >= _ESTABLISHED_HOPS else 0
            own[_AGE] = 0 if own[_REST] > allowed_rest else own[_AGE] + 1
            own[_TONE_AGE] = own[_TONE_AGE] + 1 if tonal and level > peak - _STEADY_DB else 0
            own[_LOUD_BACKGROUND_AGE] = (
                0 if level < _QUIET_DBOV else own[_LOUD_BACKGROUND_AGE] + (not recognised)
            )
            answered = own[_TONE_AGE] >= _TONE_HOPS and own[_LOUD_BACKGROUND_AGE] < _LOUD_BACKGROUND_HOPS
            carried = loud and own[_GAP_LEFT] > 0
            own[_GAP_LEFT] = _LONGEST_GAP_HOPS if answered or carried else max(own[_GAP_LEFT] - 1, 0)
            sustained[hop, channel] = (
                _is_provisional(own, level) or recognised or carried or own[_AGE] >= _ESTABLISHED_HOPS
            )


class SignalGuard:
    """Flags the hops of sustained signals, which are sent whatever the odds of speech."""

    def __init__(self, channels: int) -> None:
        self._start = np.zeros(_SIZE, np.float32)
        self._start[_PEAK], self._start[_BEFORE] = -np.inf, np.inf
        self._state = np.tile(self._start, (channels, 1))

    def process(self, log_odds: Samples, levels_dbov: Samples) -> Flags:
        """Take the network's outputs, and levels as [hop, channel]. Return the hops that must be sent."""
        sustained = np.empty(levels_dbov.shape, np.bool_)
        _guard(self._state, log_odds, levels_dbov, sustained)
        return sustained

    def reset(self, channel: int) -> None:
        self._state[channel] = self._start

    def rearrange(self, order: Array) -> None:
        self._state = self._state[order]
