"""95% intervals. Each function gives a half-width."""

import math

import numpy as np
from numpy.typing import ArrayLike

from vadmux.units import Array

_NORMAL = 1.959964
_FEW_DEGREES = (12.706, 4.303, 3.182, 2.776)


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
