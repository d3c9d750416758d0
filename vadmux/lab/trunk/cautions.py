"""Warnings that go with a trunk's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vadmux.errors import setting
from vadmux.lab.trunk.figures import NO_BOUND_MS
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.traffic.conversations import timing_of, two_sided
from vadmux.traffic.recording import Recording
from vadmux.units import FRAME_RATE, Array

# Much more speech is lost than frozen out when it is twice as much, and more by this share.
_MUCH_MORE = 0.02
_ENOUGH_CALL_LENGTHS = 10
# A shorter conversation has too few turns to tell whether its sides are aligned.
_LONG_ENOUGH_S, _MOST_SHIFT_S, _STEPS_PER_S = 180, 1, 10


def has_no_bound(value: float | None, half_width: float | None) -> bool:
    """Whether the interval of a delay in ms stands for a queue that might never empty."""
    return value is not None and half_width is not None and value + half_width >= NO_BOUND_MS - 1


def lost_speech_warning(figures: Mapping[str, Any]) -> str | None:
    """Warns when much more speech is lost than frozen out, so the trunk sounds worse than it looks."""
    for prefix, whose in ("", "the"), ("far_", "the far end's"):
        lost, frozen = (figures.get(prefix + name) or 0 for name in ("speech_lost", "freezeout"))
        if lost > max(2 * frozen, frozen + _MUCH_MORE):
            causes = (
                "the detector or the line" if figures.get(prefix + "control_words_lost") else "the detector"
            )
            return (
                f"listeners lose {lost:.1%} of {whose} speech, though only {frozen:.1%} is frozen out; "
                f"{causes} drops the rest, or it is not truly speech, so do not judge this trunk by its "
                f"freeze-out ({setting('max_speech_lost')} limits all of the loss)"
            )
    return None


def few_calls_warning(run: TrunkRun) -> str | None:
    if run.erlangs is None or run.seconds >= _ENOUGH_CALL_LENGTHS * run.call_s:
        return None
    return (
        f"in {run.seconds:g} s few calls of {run.call_s:g} s come and go, so the speech may meet an unusual "
        f"load; for sure figures of speech, above all PESQ and STOI, make {setting('seconds')} at least "
        f"{_ENOUGH_CALL_LENGTHS} times {setting('call_s')}. Blocking does not depend on either"
    )


def material_warnings(run: TrunkRun, recordings: Sequence[Recording]) -> list[str]:
    """Where the two ends of a duplex trunk cannot be the two sides of a conversation."""
    timing = timing_of(run) if run.duplex else None
    if timing:
        what, sides, paired = "sides in the timing file", len(timing.sides), 2 * len(timing.pairs)
    elif run.duplex and run.whole_calls:
        what, sides, paired = "recordings", len(recordings), 2 * len(two_sided(recordings))
    else:
        return []
    if not paired:
        return [f"none of the {what} is one of the two sides of a call, so the two ends talk independently"]
    warnings = []
    if paired < sides:
        warnings.append(f"left out, as they have no other side: {sides - paired} of the {sides} {what}")
    pairs = [(timing.sides[one], timing.sides[other]) for one, other in timing.pairs] if timing else []
    shifts = [_best_shift_s(*pair) for pair in pairs if pair[0].sum() >= _LONG_ENOUGH_S * FRAME_RATE]
    if (shifted := sum(shift > _MOST_SHIFT_S for shift in shifts)) > len(shifts) / 4:
        warnings.append(
            f"the sides of the timing file do not seem to be aligned: {shifted} of its {len(pairs)} "
            f"conversations take turns best with one side moved by over {_MOST_SHIFT_S} s, so the two ends "
            "will overlap too much"
        )
    return warnings


def _best_shift_s(*sides: Array) -> float:
    """How far one side must move, either way, for the two to talk at once the least."""
    steps = np.arange(0, sides[0].sum(), FRAME_RATE // _STEPS_PER_S)
    one, other = (np.fft.rfft(np.cumsum(side).searchsorted(steps, "right") % 2) for side in sides)
    shift = int(np.fft.irfft(one * other.conj(), len(steps)).argmin())
    return min(shift, len(steps) - shift) / _STEPS_PER_S
