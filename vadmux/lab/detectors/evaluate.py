"""Scores detectors on labelled audio."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vadmux.config.audio import NoiseSeedOptions
from vadmux.config.effect import without_effect
from vadmux.detect.names import detector_class
from vadmux.errors import VadmuxError
from vadmux.lab.detectors.scores import Score, score
from vadmux.lab.detectors.spans import SpanFinder
from vadmux.media.flags import flags_of
from vadmux.media.labels import Span
from vadmux.traffic.noise import Noise
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Samples
from vadmux.voice import VoiceSettings

# The curve of a detector that names no setting of its own.
_HANGOVERS_MS = (0, 50, 100, 200, 400)


@dataclass
class Evaluation:
    """One detector's results, pooled over the recordings."""

    voice: VoiceSettings
    delay_ms: float
    lookahead_ms: float
    hangover_ms: float
    score: Score = field(default_factory=Score)
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    # The score at each value of one setting.
    curve_setting: str | None = None
    curve: dict[float, Score] = field(default_factory=dict)

    @property
    def speed(self) -> float | None:
        """Seconds of audio for each second of CPU, if the clock could tell."""
        return self.seconds / self.cpu_seconds if self.cpu_seconds else None

    def figures(self) -> dict[str, object]:
        figures: dict[str, object] = {
            "settings": dict(self.voice.detector_settings),
            **self.score.figures(),
            "delay_ms": self.delay_ms,
            "lookahead_ms": self.lookahead_ms,
            "hangover_ms": self.hangover_ms,
            "speed": self.speed,
        }
        if self.curve_setting:
            points = self.curve.items()
            figures["curve"] = [{self.curve_setting: value, **point.figures()} for value, point in points]
        return figures


def evaluate_detectors(
    recordings: Iterable[tuple[Samples, Sequence[Span]]],
    detectors: Sequence[str | VoiceSettings],
    *,
    noise: Noise | None = None,
    curves: bool = False,
    progress: Callable[[float], None] = lambda recordings_done: None,
) -> list[Evaluation]:
    """Run each detector afresh on each pair of 12 kHz samples and spans of speech."""
    voices = [VoiceSettings(entry) if isinstance(entry, str) else entry for entry in detectors]
    evaluations = [_begin(voice, curves) for voice in voices]
    for index, (samples, spans) in enumerate(recordings):
        if noise:
            try:
                samples = noise.mixed_into(samples, flags_of(spans, len(samples) // FRAME_SAMPLES), index)
            except VadmuxError as error:
                raise VadmuxError(f"cannot add noise to recording {index + 1}: {error}") from error
        for done, evaluation in enumerate(evaluations, start=1):
            _add(evaluation, samples, spans)
            progress(index + done / len(evaluations))
    return evaluations


def without_effect_on_scores(voices: Sequence[VoiceSettings], noise: Noise | None = None) -> dict[str, str]:
    """Each option that can change no span and no score of any of these detectors, and why."""
    each = [without_effect(voice, only_detecting=True) for voice in voices]
    common = {name: why for own in each for name, why in own.items() if all(name in other for other in each)}
    return common | without_effect(NoiseSeedOptions(), noise=noise)


def _begin(voice: VoiceSettings, with_curve: bool) -> Evaluation:
    finder = SpanFinder(voice)
    finder.process(np.zeros(SAMPLE_RATE // 4, np.float32))  # so that loading kernels is not timed
    evaluation = Evaluation(voice, finder.detector.delay_ms, finder.lookahead_ms, finder.hangover_ms)
    if with_curve:
        name, values = detector_class(voice.detector).tradeoff or ("hangover_ms", _HANGOVERS_MS)
        evaluation.curve_setting = name
        evaluation.curve = {value: Score() for value in values if _can_vary(voice, name, value)}
    return evaluation


def _varied(voice: VoiceSettings, name: str, value: float) -> VoiceSettings:
    if name == "hangover_ms":
        return replace(voice, hangover_ms=value)
    return replace(voice, detector_settings={**voice.detector_settings, name: value})


def _can_vary(voice: VoiceSettings, name: str, value: float) -> bool:
    """A point of the curve can conflict with a setting that the user gave."""
    try:
        _varied(voice, name, value)
    except VadmuxError:
        return False
    return True


def _add(evaluation: Evaluation, samples: Samples, spans: Sequence[Span]) -> None:
    found, cpu_seconds = _run(evaluation.voice, samples, spans)
    evaluation.score += found
    evaluation.seconds += len(samples) / SAMPLE_RATE
    evaluation.cpu_seconds += cpu_seconds
    for value in evaluation.curve:
        varied = _varied(evaluation.voice, evaluation.curve_setting or "", value)
        evaluation.curve[value] += _run(varied, samples, spans)[0]


def _run(voice: VoiceSettings, samples: Samples, spans: Sequence[Span]) -> tuple[Score, float]:
    finder = SpanFinder(voice)
    started = time.process_time()
    finder.process(samples)
    cpu_seconds = time.process_time() - started
    finder.finish()
    return score(finder.sent(), spans), cpu_seconds
