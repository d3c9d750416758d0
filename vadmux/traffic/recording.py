"""A talker's recording, cut into its speech and its background."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vadmux.media.flags import runs_of, with_gaps_filled
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples

JOIN_SAMPLES = 60
# Breaths and echoes gather at the edges of a pause, so background is taken from its middle.
_PAUSE_MARGIN_FRAMES = 100
# The few pauses of a clip of one utterance are breaths, which a short loop would repeat without end.
_UTTERANCE_S, _SHORTEST_UTTERANCE_LOOP_S, _SHORTEST_LOOP_S = 20, 3, 0.3
_STEADY_S, _SPECTRUM_FRAMES = 4, 16
# The rule for clean audio: within 30 dB of the loud level over 20 ms, and gaps under 100 ms filled.
_RULE_RANGE_DB, _RULE_WINDOW_FRAMES, _RULE_GAP_FRAMES = 30, 10, 50


@dataclass(frozen=True, eq=False)
class Recording:
    """Whole frames of audio, and which of them are speech: by its labels, or as it was found."""

    name: str
    samples: Samples
    speech: Flags
    labelled: bool

    def __repr__(self) -> str:
        seconds, share = len(self.samples) / SAMPLE_RATE, self.speech.sum() / max(len(self.speech), 1)
        return f"<Recording {self.name!r}: {seconds:.1f} s, {share:.0%} speech>"

    @cached_property
    def pause_frames(self) -> Array:
        return np.flatnonzero(~self.speech)

    @cached_property
    def run_ends(self) -> Array:
        """Of each pause and each talkspurt."""
        return np.append(np.flatnonzero(np.diff(self.speech)) + 1, len(self.speech))

    @cached_property
    def talk(self) -> Samples:
        """All the speech, as a loop with no pauses."""
        return self._loop(0)

    @cached_property
    def background(self) -> Samples:
        """The pauses as a loop. Where too little of them was found, steady noise that sounds like them."""
        loop = self._loop(_PAUSE_MARGIN_FRAMES, pauses=True)
        is_utterance = len(self.samples) < _UTTERANCE_S * SAMPLE_RATE
        shortest_s = _SHORTEST_UTTERANCE_LOOP_S if is_utterance else _SHORTEST_LOOP_S
        if not self.labelled and len(loop) < shortest_s * SAMPLE_RATE:
            return _steady_background(self.samples)
        return loop if len(loop) else np.zeros(SAMPLE_RATE, np.float32)

    def _loop(self, margin: int, pauses: bool = False) -> Samples:
        runs = zip(*runs_of(self.speech != pauses), strict=True)
        pieces = [
            self.samples[(start + margin) * FRAME_SAMPLES : max(end - margin, 0) * FRAME_SAMPLES]
            for start, end in runs
        ]
        pieces = [piece for piece in pieces if len(piece) >= 2 * JOIN_SAMPLES]
        rise = fade_in(JOIN_SAMPLES)
        joined = [self.samples[:0]]
        for index, piece in enumerate(pieces):
            joined += [pieces[index - 1][-JOIN_SAMPLES:] * rise[::-1] + piece[:JOIN_SAMPLES] * rise]
            joined += [piece[JOIN_SAMPLES:-JOIN_SAMPLES]]
        return np.concatenate(joined)


def fade_in(length: int) -> Samples:
    """With its reverse, a cross-fade of constant power."""
    return np.sin((np.arange(length) + 0.5) * (np.pi / 2 / length)).astype(np.float32)


def _steady_background(samples: Samples) -> Samples:
    """A loop of noise with the spectrum of the quietest twentieth of a recording."""
    size, length = _SPECTRUM_FRAMES * FRAME_SAMPLES, _STEADY_S * SAMPLE_RATE
    blocks = np.pad(samples, (0, -len(samples) % size), "reflect").reshape(-1, size)
    blocks = blocks[np.argsort(blocks.var(axis=1))[: len(blocks) // 20 + 1]]
    window = np.hanning(size)
    spectra = np.fft.rfft((blocks - blocks.mean(axis=1, keepdims=True)) * window)
    power = np.mean(np.abs(spectra) ** 2, axis=0) / (window @ window)
    shape = np.sqrt(np.interp(np.fft.rfftfreq(length), np.fft.rfftfreq(size), power))
    white = np.random.default_rng(len(samples)).standard_normal(length)
    return np.fft.irfft(np.fft.rfft(white) * shape).astype(np.float32)


def how_speech_was_found(recordings: Sequence[Recording]) -> str:
    """One sentence, for whoever reads figures that were made from these recordings."""
    total, labelled = len(recordings), sum(recording.labelled for recording in recordings)
    share = sum(each.speech.sum() for each in recordings) / sum(len(each.speech) for each in recordings)
    found = "found by its pitch and its level above the background"
    every = "the one recording" if total == 1 else f"all {total} recordings"
    if labelled == total:
        how = f"taken from the labels of {every}"
    elif labelled:
        how = f"taken from labels in {labelled} of {total} recordings, and in the rest {found}"
    else:
        how = f"{found} in {every}, for want of labels"
    return f"Speech was {how}; it is {share:.0%} of the audio."


def speech_by_rule(samples: Samples) -> Flags:
    """What is loud. It suits clean speech only: `find_speech` holds in noise."""
    power = np.square(samples.reshape(-1, FRAME_SAMPLES), dtype=np.float64).mean(axis=1)
    power = np.convolve(power, np.ones(_RULE_WINDOW_FRAMES), "same")[: len(power)]
    return with_gaps_filled(power > np.percentile(power, 95) * 10 ** (-_RULE_RANGE_DB / 10), _RULE_GAP_FRAMES)
