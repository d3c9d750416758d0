"""Detection on arrays, and its scores on folders."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from vadmux.api.arrays import checked_samples
from vadmux.arguments import checked
from vadmux.config.effect import no_effect_warnings
from vadmux.config.option import changed
from vadmux.detect.base import Detector
from vadmux.errors import VadmuxError
from vadmux.lab.corpus import labelled_audio
from vadmux.lab.corpus.arrays import Recordings
from vadmux.lab.detectors.evaluate import evaluate_detectors, without_effect_on_scores
from vadmux.lab.detectors.plots import Trace, draw_trace
from vadmux.lab.detectors.spans import SpanFinder
from vadmux.media.figure import Figure
from vadmux.media.labels import Span
from vadmux.plugins import NameOrPlugin, Plugin
from vadmux.traffic.noise import Noise
from vadmux.units import Samples
from vadmux.voice import VoiceSettings


@checked()
def detect_speech(
    samples: Samples,
    detector: NameOrPlugin = VoiceSettings.detector,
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


@checked()
def plot_detector(
    samples: ArrayLike,
    detector: NameOrPlugin = VoiceSettings.detector,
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
        warnings.warn(message, stacklevel=4)
    return SpanFinder(voice)


@checked(folder=Any, detectors=Any)
def evaluate(
    folder: Recordings,
    detectors: Iterable[NameOrPlugin | VoiceSettings] | NameOrPlugin = ("stepsize", "robust"),
    *,
    channel: int | None = None,
    noise: str | ArrayLike | None = None,
    snr_db: float | None = None,
    seed: int = 0,
) -> list[dict[str, object]]:
    """Score detectors on a folder of labelled audio. Each gives a flat row, with shares from 0 to 1.

    In place of the folder, give pairs of 12 kHz [sample] and its spans of speech, in seconds.
    `noise` is "white", "hoth" or 12 kHz [sample], mixed in `snr_db` under the speech. Faults in the folder
    are named in a `UserWarning`.
    """
    if (noise is None) != (snr_db is None):
        raise VadmuxError("noise and snr_db go together")
    added = None
    if noise is not None and snr_db is not None:
        added = Noise(noise if isinstance(noise, str) else checked_samples(noise), snr_db, seed)
    entries = detectors if isinstance(detectors, Iterable) and not isinstance(detectors, str) else [detectors]
    chosen = [entry if isinstance(entry, VoiceSettings) else VoiceSettings(entry) for entry in entries]
    results = evaluate_detectors(labelled_audio(folder, channel, warnings.warn), chosen, noise=added)
    voices = [result.voice for result in results]
    given = [name for voice in voices for name in changed(voice)] + (["seed"] if seed else [])
    for message in no_effect_warnings(without_effect_on_scores(voices, added), given):
        warnings.warn(message, stacklevel=3)
    rows = []
    for result in results:
        settings = {f"set.{key}": value for key, value in _settings_of(result.voice).items()}
        figures = {name: value for name, value in result.figures().items() if name != "settings"}
        rows.append(
            {"detector": str(result.voice.detector), **settings, **figures, "seconds": result.seconds}
        )
    return rows


def _settings_of(voice: VoiceSettings) -> Mapping[str, object]:
    """The settings that tell a row from others of the same detector. An object has its own."""
    if isinstance(voice.detector, Plugin) and isinstance(voice.detector.target, Detector):
        return dict(getattr(voice.detector.target.settings, "__dict__", {}))
    return voice.detector_settings
