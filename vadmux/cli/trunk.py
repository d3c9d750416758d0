"""The trunk command."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

from typer import Option

from vadmux.cli import options
from vadmux.cli.output import progress, report, warn
from vadmux.errors import VadmuxError, require_range
from vadmux.units import Figures

if TYPE_CHECKING:
    from vadmux.units import Samples


def trunk(
    bearers: Annotated[int, Option(help="Lines of 56 kbps.")],
    talkers: Annotated[int | None, Option(help="Talkers who share them.")] = None,
    max_freezeout: Annotated[
        float | None,
        options.share(options.trunk_option, "Instead of --talkers, find the most within this freeze-out."),
    ] = None,
    speech: Annotated[
        str | None, Option(metavar="FOLDER", help="Recordings. Default: the sample call.")
    ] = None,
    activity: Annotated[
        float, options.share(options.talkers_option, "Share of the time that each talker talks.")
    ] = 0.4,
    talkspurt_s: Annotated[float, Option(help="Mean length of a talkspurt.")] = 1.0,
    timing: options.Timing = None,
    whole_calls: options.WholeCalls = False,
    seconds: Annotated[float, Option(help="Length of the run.")] = 60.0,
    detector: Annotated[
        str,
        Option(
            metavar="NAME",
            help=f"{options.DETECTORS}, module:Class, or oracle for the true pattern.",
            autocompletion=options.complete_detector,
        ),
    ] = "stepsize",
    settings: options.DetectorSettings = None,
    lookahead_ms: options.LookaheadMs = None,
    hangover_ms: options.HangoverMs = None,
    bit_dropping: options.BitDropping = False,
    data_floor_kbps: options.DataFloor = 0,
    ber: options.Ber = 0.0,
    burst_rate: options.BurstRate = 0,
    burst_ms: options.BurstMs = 10,
    slip_rate: options.SlipRate = 0,
    delay_ms: options.DelayMs = 0,
    jitter_ms: options.JitterMs = 0,
    outages: options.Outages = None,
    restarts: Annotated[
        list[str] | None,
        Option("--restart", metavar="END:SECONDS", help="Restart tx or rx then. May be repeated."),
    ] = None,
    data_kbps: Annotated[float, Option(help="The steady data source whose delay is reported.")] = 9.6,
    score: Annotated[int, Option(metavar="TALKERS", help="Report PESQ and STOI of this many talkers.")] = 0,
    save: options.Save = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Run many talkers over few bearers."""
    if (talkers is None) == (max_freezeout is None):
        raise VadmuxError("give either --talkers or --max-freezeout")
    saved = options.saved_talkers(save)
    from vadmux.lab.corpus import load_recordings
    from vadmux.lab.trunk.run import run_trunk
    from vadmux.lab.trunk.search import largest_trunk
    from vadmux.lab.trunk.settings import TrunkRun, parse_restarts
    from vadmux.lab.trunk.timing import read_timing
    from vadmux.line import parse_outages
    from vadmux.media.audio import audio_files
    from vadmux.media.files import output_file
    from vadmux.media.writer import audio_writer

    run = TrunkRun(
        talkers=bearers if talkers is None else talkers,
        bearers=bearers,
        activity=activity,
        talkspurt_s=talkspurt_s,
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
        outages=parse_outages(outages),
        restarts=parse_restarts(restarts),
        data_floor_kbps=data_floor_kbps,
    )
    recordings = load_recordings(speech, warn)
    inputs = [timing, *(audio_files(speech) if speech else [])]
    search: Figures = {}
    with ExitStack() as files:
        outputs = [(talker, path, files.enter_context(output_file(path, inputs))) for talker, path in saved]
        if max_freezeout is not None:
            with progress("Searching", None):
                run, search = largest_trunk(run, recordings, max_freezeout)
        for talker, _ in saved:
            require_range("the talker to save", talker, 0, run.talkers - 1)
        writers = [
            (talker, files.enter_context(audio_writer(file, path, warn))) for talker, path, file in outputs
        ]

        def listen(heard: "Samples") -> None:
            for talker, writer in writers:
                writer.write(heard[:, talker])

        with progress("Running the trunk", seconds) as advance:
            result = run_trunk(run, recordings, progress=advance, listen=listen)
    report(result.figures | search, as_json, stdout_taken=any(path == "-" for _, path in saved))
