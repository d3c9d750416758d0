"""Measured talkspurts and pauses, from an RTTM file."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.media.files import FileName
from vadmux.media.labels.rows import decoded, lines_of
from vadmux.media.labels.rttm import read_turns
from vadmux.media.labels.spans import Span, merged
from vadmux.units import FRAME_RATE, Array

LONGEST_SIDE_S = 7 * 86_400


@dataclass(frozen=True, eq=False)
class Timing:
    """The talkspurts and pauses of real conversations.

    `sides` has, for each side of each conversation, the frames of its first pause, its first talkspurt, and
    so on. `pairs` has the indexes of the two sides of each conversation that has just two.
    """

    sides: list[Array]
    pairs: tuple[tuple[int, int], ...] = ()

    @cached_property
    def frames(self) -> Array:
        return np.array([side.sum() for side in self.sides])

    @cached_property
    def activity(self) -> float:
        return float(sum(side[1::2].sum() for side in self.sides) / self.frames.sum())

    def digest(self) -> str:
        return hashlib.sha256(repr([side.tolist() for side in self.sides]).encode()).hexdigest()


def read_timing(path: FileName) -> Timing:
    """A side is a channel, or a speaker if a recording has everyone on one channel.

    It lasts from time zero until anyone in its recording last speaks.
    """
    try:
        turns = [turn for turn in read_turns(lines_of(Path(path), decoded(Path(path)))) if turn.span]
    except OSError as error:
        raise VadmuxError(f"cannot read {path}: {error.strerror}") from error
    channels: dict[str, set[str]] = {}
    for turn in turns:
        channels.setdefault(turn.recording, set()).add(turn.channel)
    recordings: dict[str, dict[str, list[Span]]] = {}
    for turn in turns:
        side = turn.channel if len(channels[turn.recording]) > 1 else turn.speaker
        recordings.setdefault(turn.recording, {}).setdefault(side, []).append(turn.span or (0, 0))
    sides: list[Array] = []
    pairs = []
    for name, spans_by_side in recordings.items():
        end = max(span[1] for spans in spans_by_side.values() for span in spans)
        if end > LONGEST_SIDE_S:
            raise VadmuxError(
                f"{path}: {name} runs to {end:g}, beyond the limit of a week; are the times seconds?"
            )
        first = len(sides)
        for spans in spans_by_side.values():
            edges = np.rint(np.array([0, *np.ravel(merged(spans)), end]) * FRAME_RATE).astype(np.int64)
            lengths = np.diff(edges)
            if lengths[1::2].any():
                sides.append(lengths)
        if len(sides) == first + 2:
            pairs.append((first, first + 1))
    if not sides:
        raise VadmuxError(f"{path} holds no talkspurts")
    return Timing(sides, tuple(pairs))
