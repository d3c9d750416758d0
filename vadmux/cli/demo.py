"""The demo command."""

import logging
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from vadmux.cli import live_options as live, options
from vadmux.cli.live_options import LONGEST_RUN_S, PLACE, console_option
from vadmux.cli.nodes import read_token
from vadmux.cli.output import report
from vadmux.errors import VadmuxError, require_range


def demo(
    audio: Annotated[
        str | None, Argument(metavar="[AUDIO]", help="An audio file. Default: a synthetic sample call.")
    ] = None,
    seconds: Annotated[
        float | None, Option(help="Run this long, repeating the audio. Default: play it once; a trunk, 20 s.")
    ] = None,
    output: options.Output = "out/demo.wav",
    http: Annotated[
        str | None, console_option(metavar=PLACE, help="The console. Default: a free local port.")
    ] = None,
    channel: options.Channel = None,
    raw_rate: options.RawRate = None,
    encoding: options.EncodingName = None,
    detector: options.DetectorName = "stepsize",
    data_floor_kbps: options.DataFloor = 0,
    fec: options.Fec = False,
    echo_cancel: options.EchoCancel = False,
    talkers: live.Talkers = None,
    bearers: live.Bearers = None,
    bit_dropping: options.BitDropping = False,
    policy: options.Policy = "fifo",
    max_wait_ms: options.MaxWaitMs = 0,
    admit_freezeout: options.AdmitFreezeout = None,
    speech: live.Speech = None,
    activity: options.Activity = None,
    erlangs: options.Erlangs = None,
    call_s: options.CallS = None,
    ber: options.Ber = 0,
    delay_ms: options.DelayMs = 0,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Run a live call, or a trunk, with data in its silences."""
    from vadmux.api.live import NodeOptions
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

    if seconds is not None:
        require_range("--seconds", seconds, 0.1, LONGEST_RUN_S)
    voice = options.voice_settings(detector, None, None, None, data_floor_kbps=data_floor_kbps, fec=fec)
    both: dict[str, Any] = {
        "voice": voice,
        "echo_cancel": echo_cancel,
        "talkers": talkers,
        "bearers": bearers,
        "bit_dropping": bit_dropping,
        "policy": policy,
        "max_wait_ms": max_wait_ms,
    }
    tx_only: dict[str, Any] = {"speech": speech, "activity": activity}
    tx_only |= {"erlangs": erlangs, "call_s": call_s, "admit_freezeout": admit_freezeout}
    if trunk := NodeOptions(**both, **tx_only).plan:
        if audio:
            raise VadmuxError("a trunk's talkers come from --speech FOLDER, not from one file")
        tx_only |= {"speech": speech or SAMPLE_CALL.parent, "seed": seed}
    audio = audio or str(SAMPLE_CALL)
    refuse_input_as_output(output, audio_files(tx_only["speech"]) if trunk else [audio])
    loop = seconds is not None and Path(audio).is_file()
    web = web_settings(http or ANY_PORT, read_token(None))
    assert web
    leg = None if trunk else FileLeg(audio, channel, raw_rate, loop, encoding)
    line = LineSettings(ber=ber, delay_ms=delay_ms, seed=seed)
    settings = DemoSettings(both, tx_only, leg, output, seconds, line, web)
    start_logging(as_json=False, level=logging.WARNING)
    stream = sys.stderr if as_json or output == "-" else sys.stdout
    figures = run_loop(run_demo(settings, lambda line: print(line, file=stream, flush=True)))
    if as_json:
        report(figures, as_json, stdout_taken=output == "-")
    else:
        verdict = "arrived intact" if figures["data_intact"] else "arrived, but NOT all of the data did"
        if trunk:
            print(f"Freeze-out took {figures['freezeout']:.2%} of the speech;", end=" ", file=stream)
            with_no_wait = " if nobody waits" * bool(max_wait_ms)
            print(f"the formula gives {figures['freezeout_theory']:.2%}{with_no_wait}.", file=stream)
        if erlangs is not None:
            print(f"Calls: {figures['calls_answered']:,} carried,", end=" ", file=stream)
            print(f"{figures['calls_refused']:,} refused.", file=stream)
        print(f"Speech took {figures['speech_share']:.0%} of the line.", end=" ", file=stream)
        print(f"In its silences, {figures['data_bytes']:,} bytes {verdict}.", file=stream)
        print(
            f"The {'first talker' if trunk else 'received audio'} is in {output}.",
            "For more time at the console, add --seconds 600.",
            file=stream,
        )
    if not figures["data_intact"]:
        raise Exit(1)
