"""Detection on arrays."""

from collections.abc import Mapping

from vadmux.api.arrays import checked_samples
from vadmux.lab.detectors.spans import SpanFinder
from vadmux.media.labels import Span
from vadmux.units import Samples
from vadmux.voice import VoiceSettings


def detect_speech(
    samples: Samples,
    detector: str = "stepsize",
    settings: Mapping[str, object] | None = None,
    *,
    lookahead_ms: float | None = None,
    hangover_ms: float | None = None,
) -> list[Span]:
    """The spans of 12 kHz [sample] within ±1 that are sent as speech, as (start, end) in seconds."""
    finder = SpanFinder(VoiceSettings(detector, settings or {}, lookahead_ms, hangover_ms))
    finder.process(checked_samples(samples))
    finder.finish()
    return finder.spans()
