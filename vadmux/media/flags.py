"""Spans in seconds as a flag for each 2 ms frame, and back."""

from collections.abc import Iterable

import numpy as np

from vadmux.media.labels import Span
from vadmux.units import FRAME_RATE, Array, Flags


def flags_of(spans: Iterable[Span], frames: int) -> Flags:
    """Mark each frame whose middle lies in a span."""
    flags = np.zeros(frames, np.bool_)
    for span in spans:
        first, last = (int(np.clip(np.ceil(round(time * FRAME_RATE - 0.5, 6)), 0, frames)) for time in span)
        flags[first:last] = True
    return flags


def spans_of(flags: Flags) -> list[Span]:
    starts, ends = runs_of(flags)
    return list(zip((starts / FRAME_RATE).tolist(), (ends / FRAME_RATE).tolist(), strict=True))


def runs_of(flags: Flags) -> tuple[Array, Array]:
    """Where each run of true flags starts, and where the next false one is."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def with_gaps_filled(flags: Flags, shorter_than: int) -> Flags:
    """Fill the short gaps that have true flags on both sides."""
    flags = flags.copy()
    for start, end in zip(*runs_of(~flags), strict=True):
        flags[start:end] = start > 0 and end < len(flags) and end - start < shorter_than
    return flags
