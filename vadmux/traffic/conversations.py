"""What a run's talkers are made from. At the two ends of a duplex trunk, it is the two sides of one call."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.traffic.recording import Recording
from vadmux.traffic.settings import TalkerSettings
from vadmux.traffic.timing import Timing, read_timing
from vadmux.units import Array

_SIDE = ", channel "


class Conversations(NamedTuple):
    """The recordings and timing that a set of talkers is made from.

    `cuts` has the frames at which each whole call may be entered.

    If `in_pairs`, the whole calls or the timing's sides come two by two, and those with no partner are gone.
    """

    recordings: Sequence[Recording]
    timing: Timing | None
    cuts: Sequence[Array]
    in_pairs: bool


def timing_of(settings: TalkerSettings) -> Timing | None:
    return (
        settings.timing
        if settings.timing is None or isinstance(settings.timing, Timing)
        else read_timing(settings.timing)
    )


def conversations_of(settings: TalkerSettings, recordings: Sequence[Recording]) -> Conversations:
    if not recordings:
        raise VadmuxError("a trunk needs at least one recording")
    if timing := timing_of(settings):
        if settings.duplex and timing.pairs:
            sides = [timing.sides[side] for pair in timing.pairs for side in pair]
            return Conversations(recordings, Timing(sides), [], True)
    elif settings.whole_calls:
        if settings.duplex and (calls := two_sided(recordings)):
            lulls = [np.flatnonzero(~(one.speech | other.speech)) for one, other in calls]
            both = [side for call in calls for side in call]
            return Conversations(both, None, [each for each in lulls for _ in range(2)], True)
        return Conversations(recordings, None, [each.pause_frames for each in recordings], False)
    return Conversations(recordings, timing, [], False)


def two_sided(recordings: Sequence[Recording]) -> list[tuple[Recording, Recording]]:
    """The files of which just two channels are talkers. `load_recordings` names them "FILE, channel N"."""
    files = itertools.groupby(recordings, lambda each: (each.name.rpartition(_SIDE)[0], len(each.speech)))
    sides = ((name, list(group)) for (name, _), group in files)
    return [(both[0], both[1]) for name, both in sides if name and len(both) == 2]
