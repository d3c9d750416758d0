"""The trunk command."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, BinaryIO

from vadmux.cli.output import progress, report, warn
from vadmux.config.commands import TrunkCommand
from vadmux.config.effect import without_effect
from vadmux.config.option import build
from vadmux.config.sources import Given
from vadmux.errors import VadmuxError, require_range
from vadmux.units import Figures, Samples

if TYPE_CHECKING:
    from vadmux.lab.trunk.settings import TrunkRun


def trunk(given: Given[TrunkCommand]) -> None:
    """Run many talkers over few bearers, or over one thin line."""
    options = given.options
    searching = options.searching
    if options.erlangs is not None and (searching or options.talkers is None):
        from vadmux.lab.trunk.search import refuse_calls_in_search

        refuse_calls_in_search(options.erlangs)
    if options.bearers is None and options.line_kbps is None:
        raise VadmuxError("give --bearers, or --line-kbps for one line of any rate")
    if (options.talkers is None) != searching:
        raise VadmuxError(
            "give either --talkers or --max-freezeout; --max-speech-lost may join or replace the latter"
        )
    saved = [(talker, os.fspath(path)) for talker, path in options.save]
    outputs = [
        path
        for path in (options.trace, options.clips, options.plot, *(path for _, path in saved))
        if path is not None
    ]
    _refuse_same_file(outputs)
    from vadmux.cli.trunk_summary import summary
    from vadmux.lab.corpus import Corpus, load_recordings
    from vadmux.lab.detectors.plots import plot_format
    from vadmux.lab.trunk.cautions import few_calls_warning, lost_speech_warning, material_warnings
    from vadmux.lab.trunk.plot import draw_trunk
    from vadmux.lab.trunk.run import run_trunk
    from vadmux.lab.trunk.search import largest_trunk
    from vadmux.lab.trunk.settings import TrunkRun
    from vadmux.lab.trunk.tables import write_clips, write_trace
    from vadmux.media.files import output_file
    from vadmux.traffic.recording import how_speech_was_found
    from vadmux.traffic.timing import read_timing

    plot_kind = "" if options.plot is None else plot_format(options.plot)
    timing = None if options.timing is None else read_timing(options.timing)
    run = build(TrunkRun, options, talkers=options.talkers or options.bearers or 1, timing=timing)
    if added := run.added_noise():
        run = replace(run, noise=added.source)  # read once, since it may be a pipe
    recordings = load_recordings(options.speech, warn)
    inputs = [options.timing, options.noise, *(Corpus(options.speech).files if options.speech else [])]
    search: Figures = {}
    with ExitStack() as stack:
        files = {path: stack.enter_context(output_file(path, inputs)) for path in outputs}
        given.warn_of_no_effect(without_effect(options, **run.facts(searching, saves_audio=bool(saved))))
        for message in filter(None, (*material_warnings(run, recordings), few_calls_warning(run))):
            warn(message)
        if searching:
            with progress("Searching", None):
                run, search = largest_trunk(run, recordings, options.max_freezeout, options.max_speech_lost)
        listen = _saving(stack, run, saved, files)
        with progress("Running the trunk", options.seconds) as advance:
            result = run_trunk(
                run,
                recordings,
                (),
                advance,
                listen,
                trace=bool(options.trace or options.clips or options.plot),
            )
        for path, write in (options.trace, write_trace), (options.clips, write_clips):
            if path:
                write(result, files[path])
        if options.plot:
            draw_trunk(result, files[options.plot], plot_kind)
    figures = {**result.figures, **search, "speech_found": how_speech_was_found(recordings)}
    limits = {"freeze-out": options.max_freezeout, "of speech lost": options.max_speech_lost}
    report(figures, options.as_json, "-" in outputs, summary(run, figures, limits))
    if caution := lost_speech_warning(figures):
        warn(caution)


def _refuse_same_file(outputs: list[str]) -> None:
    targets = [name if name == "-" else os.path.realpath(name) for name in outputs]
    for name, target in zip(outputs, targets, strict=True):
        if targets.count(target) > 1:
            raise VadmuxError(f"two outputs cannot both be {'standard output' if name == '-' else name}")


def _saving(
    stack: ExitStack, run: "TrunkRun", saved: Sequence[tuple[int, str]], files: dict[str, BinaryIO]
) -> Callable[[Samples], None]:
    from vadmux.media.writer import audio_writer

    for talker, _ in saved:
        require_range("the talker to save", talker, 0, run.talkers - 1)
    writers = [(talker, stack.enter_context(audio_writer(files[path], path, warn))) for talker, path in saved]

    def listen(heard: Samples) -> None:
        for talker, writer in writers:
            writer.write(heard[:, talker])

    return listen
