"""`detect` and `evaluate`."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from vadmux.cli.output import progress, report, warn
from vadmux.config.commands import DetectCommand, EvaluateCommand
from vadmux.config.effect import without_effect
from vadmux.config.option import build
from vadmux.config.sources import Given
from vadmux.errors import VadmuxError

if TYPE_CHECKING:
    from vadmux.lab.detectors.evaluate import Evaluation
    from vadmux.traffic.noise import Noise

_MOST_TEXTS, _LONGEST_TEXT = 20, 40
_SHARES = {
    "clipped": "clipped",
    "reclaimed": "reclaimed",
    "frame_error": "frame error",
    "front_end_clipped": "front-end",
    "mid_speech_clipped": "mid-speech",
}


def detect(given: Given[DetectCommand]) -> None:
    """Write the spans of speech as Audacity labels."""
    from vadmux.lab.detectors.plots import Trace, draw_trace, plot_format
    from vadmux.lab.detectors.spans import SpanFinder
    from vadmux.media.audio import AudioReader
    from vadmux.media.files import output_file
    from vadmux.media.labels import format_labels
    from vadmux.voice import VoiceSettings

    options = given.options
    kind = plot_format(options.plot) if options.plot else ""
    if options.plot and os.path.realpath(options.plot) == os.path.realpath(options.output):
        raise VadmuxError(f"the labels and the plot cannot both go to {options.plot}")
    voice = build(VoiceSettings, options)
    finder = SpanFinder(voice)
    trace = Trace(finder) if options.plot else None
    with ExitStack() as files:
        reader = files.enter_context(
            AudioReader(options.audio, options.channel, options.raw_rate, encoding=options.encoding)
        )
        label_file = files.enter_context(output_file(options.output, [options.audio]))
        plot_file = files.enter_context(output_file(options.plot, [options.audio])) if options.plot else None
        with progress("Detecting", reader.seconds) as show:
            for samples in reader:
                (trace or finder).process(samples)
                show(finder.seconds)
        finder.finish()
        spans = finder.spans()
        if trace:
            title = f"{options.detector} on {_shown(Path(options.audio).name)}"
            draw_trace(trace, title).savefig(plot_file, format=kind)
        label_file.write(labels := format_labels(spans).encode())
        label_file.flush()
        _keep_earlier_labels(options.output, labels)
    for message in reader.warnings:
        warn(message)
    given.warn_of_no_effect(without_effect(options, only_detecting=True))
    figures = {
        "detector": options.detector,
        "seconds": finder.seconds,
        "spans": len(spans),
        "speech_share": sum(end - start for start, end in spans) / finder.seconds,
        "lookahead_ms": finder.lookahead_ms,
        "hangover_ms": finder.hangover_ms,
    }
    report(figures, options.as_json, stdout_taken="-" in (options.output, options.plot))


def _keep_earlier_labels(path: str, labels: bytes) -> None:
    """The kept file ends in .bak, so that no folder of recordings takes it for labels or audio."""
    from vadmux.media.recording_file import set_aside

    old = Path(path)
    if path == "-" or not old.is_file() or (old.stat().st_size == len(labels) and old.read_bytes() == labels):
        return
    if kept := set_aside(path, "labels", ".bak"):
        warn(f"the earlier {path} is kept as {kept.name}; {old.name} now holds the detector's own spans")


def evaluate(given: Given[EvaluateCommand]) -> None:
    """Score detectors on a folder of labelled audio."""
    from vadmux.lab.corpus import Corpus
    from vadmux.lab.detectors.evaluate import evaluate_detectors, without_effect_on_scores
    from vadmux.lab.detectors.plots import draw_curves, plot_format
    from vadmux.media.files import output_file
    from vadmux.voice import VoiceSettings

    options = given.options
    kind = plot_format(options.plot) if options.plot else ""
    added_noise = _noise(options.noise, options.snr, options.seed)
    corpus = Corpus(options.folder, options.channel, warn)
    files_scored = len(corpus.labelled_files())
    shared_out = _share_out(
        options.detector_settings, list(dict.fromkeys(options.detectors or _usable_detectors()))
    )
    voices = [
        build(VoiceSettings, options, detector=name, detector_settings=own)
        for name, own in shared_out.items()
    ]
    with ExitStack() as files:
        inputs = [options.noise, *corpus.files]
        plot_file = files.enter_context(output_file(options.plot, inputs)) if options.plot else None
        with progress("Evaluating", corpus.expected_sides()) as show:
            results = evaluate_detectors(
                corpus.labelled(), voices, noise=added_noise, curves=bool(options.plot), progress=show
            )
        if plot_file:
            title = Path(options.folder).resolve().name + (
                f" with {Path(options.noise).name} at {options.snr:g} dB" if options.noise else ""
            )
            draw_curves({_shown(title): results}, plot_file, kind)
    given.warn_of_no_effect(without_effect_on_scores(voices, added_noise))
    texts = {"speech": corpus.label_texts(speech=True), "not_speech": corpus.label_texts(speech=False)}
    if options.as_json:
        by_name = {result.voice.detector: result.figures() for result in results}
        figures = {
            "files": files_scored,
            "seconds": results[0].seconds,
            "labels": texts,
            "detectors": by_name,
        }
        report(figures, options.as_json, stdout_taken=options.plot == "-")
    else:
        print(
            *_counted_as(texts),
            _table(results),
            sep="\n",
            file=sys.stderr if options.plot == "-" else sys.stdout,
        )


def _counted_as(texts: dict[str, list[str]]) -> Iterator[str]:
    for meaning, each in texts.items():
        shown = [repr(text[:_LONGEST_TEXT]) for text in each[:_MOST_TEXTS]]
        more = [f"and {len(each) - _MOST_TEXTS} more (see --json)"] * (len(each) > _MOST_TEXTS)
        if each:
            yield f"labels counted as {meaning.replace('_', ' ')}: {', '.join(shown + more)}"


def _shown(name: str) -> str:
    """A file name may hold bytes that are not text."""
    return name.encode(errors="replace").decode()


def _noise(source: str | None, snr_db: float | None, seed: int) -> "Noise | None":
    from vadmux.traffic.noise import Noise, noise_source

    if source is None and snr_db is None:
        return None
    if source is None or snr_db is None:
        raise VadmuxError("--noise and --snr go together, as in --noise white --snr 10")
    return Noise(noise_source(source), snr_db, seed)


def _usable_detectors() -> list[str]:
    from vadmux.detect.names import detector_names, make_detector

    usable = []
    for name in detector_names():
        try:
            make_detector(name)
            usable.append(name)
        except VadmuxError as error:
            warn(f"{name} is left out: {error}")
    return usable


def _share_out(settings: Mapping[str, object], names: list[str]) -> dict[str, dict[str, object]]:
    """Give each setting to the detectors that have it."""
    from vadmux.detect.names import setting_names

    if len(names) == 1:
        return {names[0]: dict(settings)}
    shared_out: dict[str, dict[str, object]] = {name: {} for name in names}
    for key, value in settings.items():
        owners = [name for name in names if key.replace("-", "_") in setting_names(name)]
        if not owners:
            raise VadmuxError(f"none of these detectors has a setting {key!r}: {', '.join(names)}")
        for name in owners:
            shared_out[name][key] = value
    return shared_out


def _table(results: "list[Evaluation]") -> str:
    rows = [["detector", *_SHARES.values(), "clips>64ms", "delay", "look-ahead", "speed"]]
    for result in results:
        shares = result.score.figures()
        rows.append(
            [
                result.voice.detector,
                *("-" if shares[key] is None else f"{shares[key]:.2%}" for key in _SHARES),
                str(result.score.long_clips),
                f"{result.delay_ms:.0f} ms",
                f"{result.lookahead_ms:.0f} ms",
                f"{result.speed:,.0f}x" if result.speed else "-",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
