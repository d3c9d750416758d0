"""How a trunk's talkers sound."""

import contextlib

import numpy as np

from vadmux.errors import VadmuxError, import_extra
from vadmux.lab import intervals
from vadmux.lab.quality import SCORES, speech_scores
from vadmux.units import (
    FRAME_SAMPLES,
    SAMPLE_RATE,
    Array,
    Figures,
    Flags,
    Samples,
)

SEGMENT_SECONDS = 10
_LEAST_SPEECH_SHARE = 0.1


class QualityTally:
    """The scores of the first few talkers, in segments. Talkers are random, so these are a fair sample."""

    def __init__(self, talkers: int) -> None:
        self._talkers = talkers
        self._blocks: list[list[Array]] = []
        self._scores: dict[str, list[float]] = {name: [] for name in SCORES}
        self._scored: list[int] = []
        if talkers:
            import_extra("pesq", "lab")

    def add(self, spoken: Samples, heard: Samples, pattern: Flags, reached: Flags) -> None:
        if self._talkers:
            self._blocks.append(
                [each[:, : self._talkers].copy() for each in (spoken, heard, pattern, reached)]
            )
            if sum(len(block[0]) for block in self._blocks) >= SEGMENT_SECONDS * SAMPLE_RATE:
                self._score_segment()

    def _score_segment(self) -> None:
        columns = [np.ascontiguousarray(np.concatenate(parts).T) for parts in zip(*self._blocks, strict=True)]
        self._blocks = []
        for talker, (spoken, heard, pattern, reached) in enumerate(zip(*columns, strict=True)):
            if pattern.sum() * FRAME_SAMPLES >= _LEAST_SPEECH_SHARE * SEGMENT_SECONDS * SAMPLE_RATE:
                with contextlib.suppress(VadmuxError):  # too little speech after all
                    for name, score in speech_scores(spoken, heard, pattern, reached).items():
                        self._scores[name].append(score)
                    self._scored.append(talker)

    def figures(self) -> Figures:
        self._score_segment()
        count = len(self._scores["pesq"])
        figures: Figures = {"scored_segments": count}
        for name, scores in self._scores.items():
            figures[name] = float(np.mean(scores)) if count else None
            figures[f"{name}_ci"] = None
            if count > 1:
                # Voices differ more than one voice's segments do, so the talkers count as the samples too.
                segments = np.bincount(self._scored)
                sums = np.bincount(self._scored, scores)[segments > 0]
                by_talker = intervals.of_ratio(sums, segments[segments > 0])
                figures[f"{name}_ci"] = intervals.widest(intervals.of_mean(scores), by_talker)
        return figures
