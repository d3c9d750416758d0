"""95% intervals: their half-widths, their ends within a figure's scale, and how they are printed."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vadmux.units import FRAME_RATE, FRAME_SAMPLES, LINE_RATE, PAYLOAD_BITS, Array

_NORMAL = 1.959964
_FEW_DEGREES = (12.706, 4.303, 3.182, 2.776)
_MOST_DIGITS = 4

# The least and the most that a figure can be. Those that `scale_of` does not know are merely never negative.
_SCALES = {
    "pesq": (1, 4.64),
    "pesq_speech": (1, 4.64),
    "stoi": (0, 1),
    "mos": (1, 4.41),
    "r_factor": (0, 93.2),
    "equipment_impairment": (0, 95),
    "bits_per_sample": (0, PAYLOAD_BITS / FRAME_SAMPLES),
    "goodput_bps": (0, PAYLOAD_BITS * FRAME_RATE),
    "call_goodput_bps": (0, PAYLOAD_BITS * FRAME_RATE),
    "speech_lost": (0, 1),
    "frame_error": (0, 1),
    # Parity datagrams may outnumber the others.
    "parity_datagram_share": (0, math.inf),
}
_SHARE_WORDS = {"activity", "ber", "blocking", "clipped", "efficiency", "freezeout", "reclaimed", "share"}
_PARTS_OF_THE_LINE = (
    "data_goodput",
    "free",
    "line_data",
    "line_overhead",
    "line_speech",
    "talker_mean",
    "wire",
)


def student(degrees: int) -> float:
    """The 97.5% point of Student's t, within 0.2%. SciPy has it, but a plain install has no SciPy."""
    if degrees <= len(_FEW_DEGREES):
        return _FEW_DEGREES[degrees - 1]
    return _NORMAL + 2.37227 / degrees + 2.8225 / degrees**2 + 2.5558 / degrees**3


def of_mean(values: ArrayLike) -> float:
    """For independent values. One value alone tells nothing, and gives NaN."""
    values = np.asarray(values, float)
    if len(values) < 2:
        return math.nan
    return student(len(values) - 1) * float(values.std(ddof=1)) / math.sqrt(len(values))


def of_ratio(parts: Array, wholes: Array) -> float:
    """For the sum of the parts over the sum of the wholes, from independent pairs."""
    return of_mean(parts - parts.sum() / wholes.sum() * wholes) / float(wholes.mean())


def widest(*half_widths: float) -> float:
    """Of those that are known."""
    return max((each for each in half_widths if not math.isnan(each)), default=math.nan)


def scale_of(name: str, run: Mapping[str, Any]) -> tuple[float, float]:
    """The least and the most that a figure can be. `run` has the run's other figures and its settings."""
    plain = name.removeprefix("far_")
    if plain in _SCALES:
        return _SCALES[plain]
    if _SHARE_WORDS.intersection(plain.split("_")):
        return 0, 1
    most = None
    if plain.removesuffix("_kbps") in _PARTS_OF_THE_LINE and run.get("line_kbps"):
        most = run.get(name.removesuffix(plain) + "line_kbps")
    elif plain == "data_goodput_kbps" and run.get("bearers"):
        most = run["bearers"] * LINE_RATE / 1000
    elif plain.startswith("wait_"):
        most = run.get("max_wait_ms")
    elif plain in ("carried_erlangs", "mean_calls"):
        most = run.get("talkers")
    return 0, most or math.inf


class Interval(NamedTuple):
    """A figure's `value` and the ends of its 95% interval. With no interval, both ends equal the value."""

    value: float
    low: float
    high: float
    # The ends of the figure's scale, which rounding must not pass either.
    least: float = -math.inf
    most: float = math.inf

    @classmethod
    def around(cls, value: float, half_width: float, scale: tuple[float, float]) -> "Interval":
        """The true value lies within the scale, so cutting the interval there costs it no confidence."""
        least, most = min(scale[0], value), max(scale[1], value)
        reach = 0 if math.isnan(half_width) else half_width
        return cls(value, max(value - reach, least), min(value + reach, most), least, most)

    def times(self, factor: float) -> "Interval":
        return Interval(*(factor * each for each in self))

    def in_words(self, unit: str = "") -> str:
        """Such as "0.58 ± 0.18%", or "3.4 (1.0 to 4.6)" where the interval is not symmetric."""
        decimals = self._decimals()

        def text(number: float) -> str:
            rounded = round(number, decimals)
            if not self.least <= rounded <= self.most:
                return f"{min(max(rounded, self.least), self.most):,g}"
            return f"{rounded + 0.0:,.{max(decimals, 0)}f}"

        value, half_width = round(self.value, decimals), round((self.high - self.low) / 2, decimals)
        if not half_width and text(self.low) == text(self.high):
            return text(self.value) + unit
        is_symmetric = math.isclose(self.high - self.value, self.value - self.low, rel_tol=1e-6)
        if half_width and is_symmetric and self.least <= value - half_width < value + half_width <= self.most:
            return f"{text(self.value)} ± {half_width:,.{max(decimals, 0)}f}{unit}"
        return f"{text(self.value)}{unit} ({text(self.low)} to {text(self.high)})"

    def _decimals(self) -> int:
        """Enough for one digit of the half-width, or for two if the first is 1 or 2. -1 rounds to tens."""
        size = max(abs(self.low), abs(self.high))
        decimals = max(_MOST_DIGITS - 1 - math.floor(math.log10(size)), 0) if size else 0
        if self.high > self.low:
            digits, _, exponent = f"{(self.high - self.low) / 2:.1e}".partition("e")
            decimals = min(decimals, (float(digits) < 3) - int(exponent))
        is_count = all(isinstance(each, int) for each in self[:3])
        return min(decimals, 0) if is_count else decimals
