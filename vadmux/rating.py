"""How a call is rated, by the E-model of ITU-T G.107. It needs no audio, so a live node can use it too.

All that a multiplexer cannot change stays at G.107's default, and echo is taken to be removed. That leaves

    R = 93.2 - Idd - Ie,eff

where Idd is the impairment of delay, and Ie,eff that of the codec and of lost speech.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

BEST_R = 93.2
_WORST_IMPAIRMENT = 95
_HARMLESS_DELAY_MS = 100
# The formula for MOS dips just under 1 below this rating, so it can be inverted only from here up.
_LEAST_INVERTIBLE_R = 6.5


class Rating(NamedTuple):
    """The transmission rating R of a call, from 0 to 93.2, and the mean opinion score that it predicts."""

    r_factor: float
    mos: float


class CodecFactors(NamedTuple):
    """A codec's equipment impairment Ie, and its robustness to packet loss Bpl."""

    ie: float
    bpl: float

    def impairment(self, loss: float) -> float:
        """Ie,eff, when this share of the packets is lost at random."""
        return self.ie + (_WORST_IMPAIRMENT - self.ie) * 100 * loss / (100 * loss + self.bpl)


# The planning values of ITU-T G.113, Appendix I. G.711 has packet loss concealment.
G711, G729A = CodecFactors(0, 25.1), CodecFactors(11, 19)

# scripts/calibrate_rating.py measures the rest of these constants.
# The narrowband PESQ of the reference codecs.
_G711_PESQ, _G729A_PESQ = 4.38, 3.77
# Ie at a talker's mean rate in kbps, on a trunk whose talkers share its bits. The lowest are extrapolated.
_IE_BY_KBPS = {
    "adpcm": {18: 11, 27.3: 7.6, 31.1: 6.3, 36.2: 4.5, 42.7: 2.4, 54: 0.6},
    "opus": {5.4: 32, 6.8: 21, 7.8: 14.5, 9.1: 9.6, 10.8: 6.3, 12.6: 3.9, 15.7: 1.6, 24.3: 0.4},
}
_BPL = {"adpcm": 25, "opus": 16}
# Freeze-out is charged by the formula for packet loss, with this in place of Bpl.
_FREEZEOUT_BPL = 37


def mos_of(r_factor: float) -> float:
    """The mean opinion score of a conversation, from 1 to 4.5."""
    r = min(max(r_factor, 0), 100)
    return max(1 + 0.035 * r + 7e-6 * r * (r - 60) * (100 - r), 1.0)


def r_factor_of(mos: float) -> float:
    """The rating that gives this mean opinion score."""
    ratings = np.linspace(_LEAST_INVERTIBLE_R, 100, 200).tolist()
    return float(np.interp(mos, [mos_of(each) for each in ratings], ratings))


def delay_impairment(delay_ms: float) -> float:
    """Idd, for a one-way delay from mouth to ear."""
    if delay_ms <= _HARMLESS_DELAY_MS:
        return 0.0
    x = math.log2(delay_ms / _HARMLESS_DELAY_MS)
    return 25 * ((1 + x**6) ** (1 / 6) - 3 * (1 + (x / 3) ** 6) ** (1 / 6) + 2)


def rate_call(impairment: float, delay_ms: float, waits: Mapping[float, int] | None = None) -> Rating:
    """The rating of a call with this Ie,eff and this delay.

    `waits` counts the talkspurts by how many ms more they waited. Each is charged for its own delay.
    """
    waits = waits or {0: 1}
    charged = sum(count * delay_impairment(delay_ms + wait_ms) for wait_ms, count in waits.items())
    r_factor = max(BEST_R - charged / sum(waits.values()) - impairment, 0.0)
    return Rating(r_factor, mos_of(r_factor))


def impairment_from_pesq(narrowband_pesq: float) -> float:
    """The Ie,eff of speech with this score. G.711 and G.729A get their own values, and a score of 1 gets 95.

    Between those, it is a straight line on the scale of R.
    """
    anchors = [r_factor_of(score) for score in (1, _G729A_PESQ, _G711_PESQ)]
    return float(np.interp(r_factor_of(narrowband_pesq), anchors, [_WORST_IMPAIRMENT, G729A.ie, G711.ie]))


def codec_factors(codec: str, kbps: float) -> CodecFactors | None:
    """Those of "adpcm" or "opus" at a talker's mean rate while speaking. No other codec is calibrated."""
    if not (curve := _IE_BY_KBPS.get(codec)):
        return None
    return CodecFactors(float(np.interp(kbps, list(curve), list(curve.values()))), _BPL[codec])


def estimate_impairment(factors: CodecFactors, loss: float = 0, freezeout: float = 0) -> float:
    """Ie,eff, when these shares of the speech are lost on the line and frozen out."""
    return CodecFactors(factors.impairment(loss), _FREEZEOUT_BPL).impairment(freezeout)


def estimate_rating(
    codec: str, kbps: float, loss: float, delay_ms: float, freezeout: float = 0
) -> Rating | None:
    """A call's rating with no PESQ, or None for a user's own codec.

    `kbps` is the talker's mean rate while speaking, and `delay_ms` is from mouth to ear, with any wait.
    `loss` and `freezeout` are shares of the speech, from 0 to 1.
    """
    factors = codec_factors(codec, kbps)
    return factors and rate_call(estimate_impairment(factors, loss, freezeout), delay_ms)
