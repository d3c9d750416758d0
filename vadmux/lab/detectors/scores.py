"""Scores what was sent as speech against labels, one 2 ms frame at a time."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.media.flags import flags_of, runs_of
from vadmux.media.labels import Span
from vadmux.units import FRAME_MS, Flags

# Clips longer than this are heard as missing sounds.
LONG_CLIP_MS = 64


@dataclass(frozen=True)
class Score:
    """A detector's score, as counts of frames. Scores add, so `sum(scores, Score())` pools a folder."""

    speech_frames: int = 0
    silent_frames: int = 0
    reclaimed_frames: int = 0
    # Clipped from the start of a labelled span, up to its end, and anywhere between.
    front_frames: int = 0
    end_frames: int = 0
    middle_frames: int = 0
    long_clips: int = 0

    def __add__(self, other: "Score") -> "Score":
        return Score(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def clipped_frames(self) -> int:
        return self.front_frames + self.middle_frames + self.end_frames

    @property
    def clipped(self) -> float:
        """The share of labelled speech that was not sent as speech."""
        return self.clipped_frames / max(self.speech_frames, 1)

    @property
    def reclaimed(self) -> float:
        """The share of labelled silence that was given to data."""
        return self.reclaimed_frames / max(self.silent_frames, 1)

    @property
    def frame_error(self) -> float:
        wrong = self.clipped_frames + self.silent_frames - self.reclaimed_frames
        return wrong / max(self.speech_frames + self.silent_frames, 1)

    def figures(self) -> dict[str, float | None]:
        """The measures by name. A share of nothing is None."""
        speech = self.speech_frames
        return {
            "clipped": self.clipped if speech else None,
            "reclaimed": self.reclaimed if self.silent_frames else None,
            "frame_error": self.frame_error,
            "front_end_clipped": self.front_frames / speech if speech else None,
            "mid_speech_clipped": self.middle_frames / speech if speech else None,
            "end_clipped": self.end_frames / speech if speech else None,
            "long_clips": self.long_clips,
        }


def score(sent: Flags, labels: Iterable[Span]) -> Score:
    """Compare the frames sent as speech, aligned with the audio, with the labelled spans of speech."""
    sent = np.asarray(sent, np.bool_)
    if sent.ndim != 1:
        raise VadmuxError(f"expected one flag for each frame, not an array of shape {sent.shape}")
    speech = flags_of(labels, len(sent))
    span_starts, span_ends = runs_of(speech)
    clip_starts, clip_ends = runs_of(speech & ~sent)
    lengths = clip_ends - clip_starts
    at_front = np.isin(clip_starts, span_starts)
    at_end = np.isin(clip_ends, span_ends) & ~at_front
    return Score(
        speech_frames=int(speech.sum()),
        silent_frames=int((~speech).sum()),
        reclaimed_frames=int((~speech & ~sent).sum()),
        front_frames=int(lengths[at_front].sum()),
        end_frames=int(lengths[at_end].sum()),
        middle_frames=int(lengths[~at_front & ~at_end].sum()),
        long_clips=int((lengths * FRAME_MS > LONG_CLIP_MS).sum()),
    )
