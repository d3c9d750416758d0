"""Detection on arrays, and its scores on folders."""

import warnings
from collections.abc import Iterable, Mapping

from numpy.typing import ArrayLike

from vadmux.api.arrays import checked_samples
from vadmux.config.effect import no_effect_warnings
from vadmux.config.option import changed
from vadmux.errors import VadmuxError
from vadmux.lab.corpus import Corpus
from vadmux.lab.detectors.evaluate import evaluate_detectors, without_effect_on_scores
from vadmux.lab.detectors.plots import Trace, draw_trace
from vadmux.lab.detectors.spans import SpanFinder
from vadmux.media.figure import Figure
from vadmux.media.files import FileName
from vadmux.media.labels import Span
from vadmux.traffic.noise import Noise
from vadmux.units import Samples
from vadmux.voice import VoiceSettings


def detect_speech(
    samples: Samples,
    detector: str = VoiceSettings.detector,
    settings: Mapping[str, object] | None = None,
    *,
    lookahead_ms: float | None = None,
    hangover_ms: float | None = None,
) -> list[Span]:
    """The spans of 12 kHz [sample] within ±1 that are sent as speech, as (start, end) in seconds."""
    finder = _span_finder(VoiceSettings(detector, settings or {}, lookahead_ms, hangover_ms))
    finder.process(checked_samples(samples))
    finder.finish()
    return finder.spans()


def plot_detector(
    samples: ArrayLike,
    detector: str = VoiceSettings.detector,
    settings: Mapping[str, object] | None = None,
    *,
    lookahead_ms: float | None = None,
    hangover_ms: float | None = None,
) -> Figure:
    """A Matplotlib figure of a detector at work on 12 kHz [sample], as `vadmux detect` draws it."""
    trace = Trace(_span_finder(VoiceSettings(detector, settings or {}, lookahead_ms, hangover_ms)))
    trace.process(checked_samples(samples))
    if not trace.points:
        raise VadmuxError("there are no samples to draw")
    trace.finder.finish()
    return draw_trace(trace, trace.finder.name)


def _span_finder(voice: VoiceSettings) -> SpanFinder:
    for message in no_effect_warnings(without_effect_on_scores([voice]), changed(voice)):
        warnings.warn(message, stacklevel=3)
    return SpanFinder(voice)


def evaluate(
    folder: FileName,
    detectors: Iterable[str | VoiceSettings] = ("stepsize", "robust"),
    *,
    channel: int | None = None,
    noise: str | ArrayLike | None = None,
    snr_db: float | None = None,
    seed: int = 0,
) -> list[dict[str, object]]:
    """Score detectors on a folder of labelled audio. Each gives a flat row, with shares from 0 to 1.

    `noise` is "white", "hoth" or 12 kHz [sample], mixed in `snr_db` under the speech. Faults in the folder
    are named in a `UserWarning`.
    """
    if (noise is None) != (snr_db is None):
        raise VadmuxError("noise and snr_db go together")
    added = None
    if noise is not None and snr_db is not None:
        added = Noise(noise if isinstance(noise, str) else checked_samples(noise), snr_db, seed)
    chosen = [detectors] if isinstance(detectors, str | VoiceSettings) else list(detectors)
    results = evaluate_detectors(Corpus(folder, channel, warnings.warn).labelled(), chosen, noise=added)
    voices = [result.voice for result in results]
    given = [name for voice in voices for name in changed(voice)] + (["seed"] if seed else [])
    for message in no_effect_warnings(without_effect_on_scores(voices, added), given):
        warnings.warn(message, stacklevel=2)
    rows = []
    for result in results:
        settings = {f"set.{key}": value for key, value in result.voice.detector_settings.items()}
        figures = {name: value for name, value in result.figures().items() if name != "settings"}
        rows.append({"detector": result.voice.detector, **settings, **figures, "seconds": result.seconds})
    return rows
