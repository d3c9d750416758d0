"""The demo command."""

import logging
import sys
from pathlib import Path
from typing import TextIO

from vadmux.cli.nodes import read_token, voice_keywords
from vadmux.cli.output import report
from vadmux.config.commands import DemoCommand
from vadmux.config.option import build, values_for
from vadmux.config.sources import Given
from vadmux.config.trunk import SpeechOptions, TalkerOptions, TrafficOptions, TrunkOptions
from vadmux.config.voice import EchoCancelOptions
from vadmux.errors import VadmuxError


def demo(given: Given[DemoCommand]) -> int:
    """Run a live call, or a trunk, with data in its silences."""
    from vadmux.api.node_options import NodeOptions
    from vadmux.cli.demo_run import DemoSettings, run_demo
    from vadmux.cli.logs import start_logging
    from vadmux.cli.runner import run_loop
    from vadmux.console.guard import web_settings
    from vadmux.line import LineSettings
    from vadmux.media.audio import audio_files
    from vadmux.media.files import refuse_input_as_output
    from vadmux.media.sample import SAMPLE_CALL
    from vadmux.node.legs.file import FileLeg
    from vadmux.transport.address import ANY_PORT

    options = given.options
    # Only tx has talkers and calls.
    tx_only = values_for(SpeechOptions, options) | values_for(TalkerOptions, options)
    tx_only |= values_for(TrafficOptions, options)
    both = values_for(TrunkOptions, options) | values_for(EchoCancelOptions, options)
    both |= voice_keywords(options)
    if trunk := NodeOptions(**both, **tx_only).plan:
        if options.audio:
            raise VadmuxError("a trunk's talkers come from --speech FOLDER, not from one file")
        tx_only |= {"speech": options.speech or SAMPLE_CALL.parent, "seed": options.seed}
    audio = options.audio or str(SAMPLE_CALL)
    refuse_input_as_output(options.output, audio_files(tx_only["speech"]) if trunk else [audio])
    loop = options.seconds is not None and Path(audio).is_file()
    web = web_settings(options.http or ANY_PORT, read_token(None))
    assert web
    leg = None if trunk else FileLeg(audio, options.channel, options.raw_rate, loop, options.encoding)
    line = build(LineSettings, options)
    settings = DemoSettings(both, tx_only, leg, options.output, options.seconds, line, web)
    start_logging(as_json=False, level=logging.WARNING)
    stream = sys.stderr if options.as_json or options.output == "-" else sys.stdout
    figures = run_loop(run_demo(settings, lambda line: print(line, file=stream, flush=True)))
    if options.as_json:
        report(figures, options.as_json, stdout_taken=options.output == "-")
    else:
        _summarize(figures, options, bool(trunk), stream)
    return 0 if figures["data_intact"] else 1


def _summarize(figures: dict[str, object], options: DemoCommand, trunk: bool, stream: TextIO) -> None:
    verdict = "arrived intact" if figures["data_intact"] else "arrived, but NOT all of the data did"
    if options.line_kbps:
        print(f"Freeze-out took {figures['freezeout']:.2%} of the speech.", end=" ", file=stream)
        print(
            f"With every header, tx sent {figures['wire_kbps']:.1f} of its {options.line_kbps:g} kbps.",
            file=stream,
        )
    elif trunk:
        print(f"Freeze-out took {figures['freezeout']:.2%} of the speech;", end=" ", file=stream)
        with_no_wait = " if nobody waits" * bool(options.max_wait_ms)
        print(f"the formula gives {figures['freezeout_theory']:.2%}{with_no_wait}.", file=stream)
    if options.erlangs is not None:
        print(f"Calls: {figures['calls_answered']:,} carried,", end=" ", file=stream)
        print(f"{figures['calls_refused']:,} refused.", file=stream)
    print(f"Speech took {figures['speech_share']:.0%} of the line.", end=" ", file=stream)
    print(f"In its silences, {figures['data_bytes']:,} bytes {verdict}.", file=stream)
    print(
        f"The {'first talker' if trunk else 'received audio'} is in {options.output}.",
        "For more time at the console, add --seconds 600.",
        file=stream,
    )
