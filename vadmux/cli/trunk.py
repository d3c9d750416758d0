"""The trunk command."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, BinaryIO

from typer import Context

from vadmux.cli import options
from vadmux.cli.options import (
    data_option,
    line_option,
    output_option,
    speech_option,
    talkers_option,
    trunk_option,
)
from vadmux.cli.output import progress, report, warn
from vadmux.errors import VadmuxError, require_range
from vadmux.units import Figures, Samples

if TYPE_CHECKING:
    from vadmux.lab.trunk.settings import TrunkRun


def trunk(
    context: Context,
    bearers: Annotated[int, trunk_option(help="Lines of 56 kbps.")],
    talkers: Annotated[
        int | None, trunk_option(help="Talkers who share them; with --erlangs, channels.")
    ] = None,
    max_freezeout: Annotated[
        float | None,
        options.share(
            trunk_option, "Instead of --talkers, find the most within this freeze-out, such as 0.5%."
        ),
    ] = None,
    max_speech_lost: Annotated[
        float | None, options.share(trunk_option, "Likewise, within this loss of speech from any cause.")
    ] = None,
    policy: options.Policy = "fifo",
    max_wait_ms: options.MaxWaitMs = 0,
    admit_freezeout: options.AdmitFreezeout = None,
    bit_dropping: options.BitDropping = False,
    duplex: Annotated[bool, trunk_option("--duplex", help="Talkers and data at both ends.")] = False,
    speech: Annotated[
        str | None, talkers_option(metavar="FOLDER", help="Recordings. Default: the sample call.")
    ] = None,
    activity: options.Activity = None,
    talkspurt_s: options.TalkspurtS = None,
    timing: options.Timing = None,
    whole_calls: options.WholeCalls = False,
    erlangs: options.Erlangs = None,
    call_s: options.CallS = None,
    modem_share: Annotated[
        float | None,
        options.share(talkers_option, "How many of the talkers send faxes instead, such as 10%."),
    ] = None,
    noise: Annotated[
        str | None, talkers_option(metavar="KIND", help="Mix in white, hoth, or an audio file.")
    ] = None,
    snr: Annotated[
        float | None, talkers_option(metavar="DB", help="How far the speech is above that noise.")
    ] = None,
    seconds: Annotated[float, trunk_option(help="Length of the run.")] = 60.0,
    detector: Annotated[
        str,
        speech_option(
            metavar="NAME",
            help=f"{options.DETECTORS}, module:Class, or oracle for the true pattern.",
            autocompletion=options.complete_detector,
        ),
    ] = "stepsize",
    settings: options.DetectorSettings = None,
    lookahead_ms: options.LookaheadMs = None,
    hangover_ms: options.HangoverMs = None,
    echo_loss_db: options.EchoLossDb = None,
    echo_delay_ms: options.EchoDelayMs = 100,
    echo_cancel: options.EchoCancel = False,
    data_floor_kbps: options.DataFloor = 0,
    fec: options.Fec = False,
    data_kbps: Annotated[float, data_option(help="The steady data source whose delay is reported.")] = 9.6,
    ber: options.Ber = 0.0,
    burst_rate: options.BurstRate = 0,
    burst_ms: options.BurstMs = 10,
    slip_rate: options.SlipRate = 0,
    delay_ms: options.DelayMs = 0,
    jitter_ms: options.JitterMs = 0,
    outages: options.Outages = None,
    loss: options.Loss = 0,
    reorder_ms: options.ReorderMs = 0,
    restarts: Annotated[
        list[str] | None,
        line_option("--restart", metavar="END:SECONDS", help="Restart tx or rx then. May be repeated."),
    ] = None,
    score: Annotated[
        int, output_option(metavar="TALKERS", help="Report PESQ and STOI of this many talkers.")
    ] = 0,
    save: options.Save = None,
    trace: Annotated[
        str | None, output_option(metavar="FILE.csv", help="Write a row for each period of 10 ms.")
    ] = None,
    clips: Annotated[str | None, output_option(metavar="FILE.csv", help="Write a row for each clip.")] = None,
    plot: Annotated[
        str | None,
        output_option(metavar="FILE", help="Draw the talkers against the bearers: .png, .svg or .pdf."),
    ] = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Run many talkers over few bearers."""
    searching = max_freezeout is not None or max_speech_lost is not None
    if erlangs is not None and (searching or talkers is None):
        from vadmux.lab.trunk.search import refuse_calls_in_search

        refuse_calls_in_search(erlangs)
    if (talkers is None) != searching:
        raise VadmuxError(
            "give either --talkers or --max-freezeout; --max-speech-lost may join or replace the latter"
        )
    saved = options.saved_talkers(save)
    outputs = [path for path in (trace, clips, plot, *(path for _, path in saved)) if path is not None]
    _refuse_same_file(outputs)
    from vadmux.cli.trunk_summary import summary
    from vadmux.lab.corpus import Corpus, load_recordings
    from vadmux.lab.detectors.plots import plot_format
    from vadmux.lab.trunk.cautions import few_calls_warning, lost_speech_warning, material_warnings
    from vadmux.lab.trunk.plot import draw_trunk
    from vadmux.lab.trunk.run import run_trunk
    from vadmux.lab.trunk.search import largest_trunk
    from vadmux.lab.trunk.settings import TrunkRun, parse_restarts
    from vadmux.lab.trunk.tables import write_clips, write_trace
    from vadmux.line import parse_outages
    from vadmux.media.files import output_file
    from vadmux.traffic.recording import how_speech_was_found
    from vadmux.traffic.timing import read_timing

    plot_kind = "" if plot is None else plot_format(plot)
    run = TrunkRun(
        talkers=bearers if talkers is None else talkers,
        bearers=bearers,
        activity=TrunkRun.activity if activity is None else activity,
        talkspurt_s=TrunkRun.talkspurt_s if talkspurt_s is None else talkspurt_s,
        seconds=seconds,
        bit_dropping=bit_dropping,
        detector=detector,
        detector_settings=options.key_values(settings),
        lookahead_ms=lookahead_ms,
        hangover_ms=hangover_ms,
        ber=ber,
        seed=seed,
        timing=None if timing is None else read_timing(timing),
        whole_calls=whole_calls,
        scored_talkers=score,
        data_kbps=data_kbps,
        burst_rate=burst_rate,
        burst_ms=burst_ms,
        slip_rate=slip_rate,
        delay_ms=delay_ms,
        jitter_ms=jitter_ms,
        loss=loss,
        reorder_ms=reorder_ms,
        outages=parse_outages(outages),
        restarts=parse_restarts(restarts),
        data_floor_kbps=data_floor_kbps,
        fec=fec,
        policy=policy,
        max_wait_ms=max_wait_ms,
        duplex=duplex,
        noise=noise,
        snr=snr,
        modem_share=modem_share or 0,
        echo_loss_db=echo_loss_db,
        echo_delay_ms=echo_delay_ms,
        echo_cancel=echo_cancel,
        erlangs=erlangs,
        call_s=TrunkRun.call_s if call_s is None else call_s,
        admit_freezeout=admit_freezeout,
    )
    if added := run.added_noise():
        run = replace(run, noise=added.source)  # read once, since it may be a pipe
    recordings = load_recordings(speech, warn)
    inputs = [timing, noise, *(Corpus(speech).files if speech else [])]
    search: Figures = {}
    with ExitStack() as stack:
        files = {path: stack.enter_context(output_file(path, inputs)) for path in outputs}
        # Saved audio shows what no figure does.
        audible = ("speech", "noise", "snr", "echo_loss_db", "echo_delay_ms") if saved else ()
        idle = run.without_effect(searching)
        options.warn_of_idle(context, {name: idle[name] for name in idle if name not in audible})
        for message in filter(None, (*material_warnings(run, recordings), few_calls_warning(run))):
            warn(message)
        if searching:
            with progress("Searching", None):
                run, search = largest_trunk(run, recordings, max_freezeout, max_speech_lost)
        listen = _saving(stack, run, saved, files)
        with progress("Running the trunk", seconds) as advance:
            result = run_trunk(run, recordings, (), advance, listen, trace=bool(trace or clips or plot))
        for path, write in (trace, write_trace), (clips, write_clips):
            if path:
                write(result, files[path])
        if plot:
            draw_trunk(result, files[plot], plot_kind)
    figures = {**result.figures, **search, "speech_found": how_speech_was_found(recordings)}
    limits = {"freeze-out": max_freezeout, "of speech lost": max_speech_lost}
    report(figures, as_json, "-" in outputs, summary(run, figures, limits))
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
