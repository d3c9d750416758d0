"""The commands that work on files, faster than real time: simulate, encode and decode."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Annotated, BinaryIO

from typer import Argument, Context, Option

from vadmux.cli import options
from vadmux.cli.output import DATAGRAM_LABELS, FEC_LABELS, grouped, progress, report, warn
from vadmux.errors import VadmuxError
from vadmux.units import LINE_RATE, Figures, Samples

if TYPE_CHECKING:
    from vadmux.lab.link.direction import Party
    from vadmux.media.audio import AudioReader

_far_option = partial(Option, rich_help_panel="The far end")

Data = Annotated[str | None, options.data_option(metavar="FILE", help="Data to send in the silences.")]
DataOut = Annotated[
    str | None, options.data_option(metavar="FILE", help="Where to write the data that arrives.")
]


class _Files(ExitStack):
    """A command's files. The outputs appear together when it succeeds."""

    def __init__(self, inputs: list[str | None], outputs: list[str | None]) -> None:
        super().__init__()
        if inputs.count("-") > 1:
            raise VadmuxError("only one input can be standard input")
        targets = [name if name == "-" else os.path.realpath(name) for name in outputs if name is not None]
        if twice := [name for name in targets if targets.count(name) > 1 and name != os.devnull]:
            raise VadmuxError(f"two outputs cannot both be {'standard output' if '-' in twice else twice[0]}")
        self.stdout_taken = "-" in outputs
        self.readers: list[AudioReader] = []
        self.data_bytes = 0
        self._inputs = inputs

    def audio(
        self, name: str, channel: int | None, raw_rate: int | None, encoding: str | None
    ) -> "AudioReader":
        from vadmux.media.audio import AudioReader

        self.readers.append(self.enter_context(AudioReader(name, channel, raw_rate, encoding=encoding)))
        return self.readers[-1]

    def input(self, name: str) -> BinaryIO:
        from vadmux.media.files import input_file, is_seekable

        file = self.enter_context(input_file(name))
        self.data_bytes += os.fstat(file.fileno()).st_size if is_seekable(file) else 0
        return file

    def output(self, name: str) -> BinaryIO:
        from vadmux.media.files import output_file

        return self.enter_context(output_file(name, self._inputs))

    def audio_output(self, name: str) -> Callable[[Samples], None]:
        from vadmux.media.writer import audio_writer

        writer = audio_writer(self.output(name), name, warn)
        self.push(writer)
        return writer.write

    def party(
        self, speech: "AudioReader | None", output: str | None, data: str | None, data_out: str | None
    ) -> "Party":
        from vadmux.lab.link.direction import Party

        return Party(
            speech=speech or (),
            read_data=None if data is None else self.input(data).read,
            on_heard=None if output is None else self.audio_output(output),
            on_data=None if data_out is None else self.output(data_out).write,
        )

    def expected_seconds(self) -> float | None:
        """About how long the line will run, for the progress bar."""
        lengths = [reader.seconds for reader in self.readers if reader.seconds is not None]
        if not lengths:
            return None
        # A talker is silent about half the time.
        return max(*lengths, max(lengths) / 2 + 8 * self.data_bytes / LINE_RATE)

    def print_warnings(self) -> None:
        for reader in self.readers:
            for message in reader.warnings:
                warn(message)


def simulate(
    context: Context,
    audio: options.Audio,
    output: options.Output,
    data: Data = None,
    data_out: DataOut = None,
    far_audio: Annotated[
        str | None, _far_option(metavar="FILE", help="What the far end says meanwhile.")
    ] = None,
    far_output: Annotated[
        str | None, _far_option(metavar="FILE", help="Where to write that, as heard here.")
    ] = None,
    far_data: Annotated[str | None, _far_option(metavar="FILE", help="Data that the far end sends.")] = None,
    far_data_out: Annotated[str | None, _far_option(metavar="FILE", help="Where to write that data.")] = None,
    channel: options.Channel = None,
    far_channel: Annotated[int | None, _far_option(help="Like --channel, for --far-audio.")] = None,
    raw_rate: options.RawRate = None,
    encoding: options.EncodingName = None,
    detector: options.DetectorName = "stepsize",
    settings: options.DetectorSettings = None,
    lookahead_ms: options.LookaheadMs = None,
    hangover_ms: options.HangoverMs = None,
    bands: options.Bands = 2,
    echo_loss_db: options.EchoLossDb = None,
    echo_delay_ms: options.EchoDelayMs = 100,
    echo_cancel: options.EchoCancel = False,
    data_floor_kbps: options.DataFloor = 0,
    fec: options.Fec = False,
    ber: options.Ber = 0,
    burst_rate: options.BurstRate = 0,
    burst_ms: options.BurstMs = 10,
    slip_rate: options.SlipRate = 0,
    delay_ms: options.DelayMs = 0,
    jitter_ms: options.JitterMs = 0,
    outages: options.Outages = None,
    loss: options.Loss = 0,
    reorder_ms: options.ReorderMs = 0,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Carry speech and data over a simulated line.

    It runs faster than real time. The output is aligned with the input and as long. The line runs on in
    silence until the data is delivered.
    """
    from vadmux.lab.echo import Echo
    from vadmux.lab.idle import idle_in_voice, idle_on_line
    from vadmux.line import LineSettings, parse_outages

    line = LineSettings(
        ber,
        burst_rate,
        burst_ms,
        slip_rate,
        delay_ms,
        jitter_ms,
        parse_outages(outages),
        seed,
        loss,
        reorder_ms,
    )
    echo = Echo(echo_loss_db, echo_delay_ms, echo_cancel)
    for given, needed, message in (
        (data_out, data, "--data-out needs --data"),
        (far_data_out, far_data, "--far-data-out needs --far-data"),
        (far_output, far_audio, "--far-output needs --far-audio"),
        (far_channel, far_audio, "--far-channel needs --far-audio"),
    ):
        if given is not None and needed is None:
            raise VadmuxError(message)
    with _Files([audio, data, far_audio, far_data], [output, data_out, far_output, far_data_out]) as files:
        speech = files.audio(audio, channel, raw_rate, encoding)
        far_speech = None if far_audio is None else files.audio(far_audio, far_channel, raw_rate, encoding)
        voice = options.voice_settings(
            detector, settings, lookahead_ms, hangover_ms, bands, data_floor_kbps, fec
        )
        near = files.party(speech, output, data, data_out)
        far = files.party(far_speech, far_output, far_data, far_data_out)

        from vadmux.lab.link.simulate import SimulatedCall

        with progress("Simulating", files.expected_seconds()) as advance:
            call = SimulatedCall(near, far, voice, line, None if far_audio is None else echo)
            figures = call.run(progress=lambda call: advance(call.seconds))
    files.print_warnings()
    idle = idle_in_voice(voice, has_data=bool(data or far_data))
    idle |= echo.without_effect("far_audio" if far_audio is None else None)
    options.warn_of_idle(context, idle | idle_on_line(line, figures["line_seconds"] or 0))
    report(figures, as_json, files.stdout_taken, _call_summary(figures))


def _call_summary(figures: Figures) -> str:
    groups = {
        "Speech": {"seconds": "length", "speech_share": "sent as speech", "delay_ms": "delay"},
        "Echo": {"echo_channels": "found"},
        "Data": {
            "data_bytes": "delivered",
            "data_seconds": "in",
            "goodput_bps": "goodput",
            "call_goodput_bps": "goodput during the call",
            "data_efficiency": "efficiency of its slots",
            "data_longest_wait_s": "longest wait",
            "floor_share": "speech that lent it bits",
        },
        "Faults": {
            "bit_errors": "bit errors",
            "slips": "slips",
            **DATAGRAM_LABELS,
            "sync_losses": "losses of sync",
            "lost_frames": "frames concealed",
            "misplayed_frames": "frames misplayed",
            "crc_failures": "damaged packets",
            "retransmissions": "packets sent again",
        },
        "Error correction": FEC_LABELS,
    }
    happened = {name for name in figures if figures[name] or figures.get(f"far_{name}")} | set(
        groups["Speech"]
    )
    return grouped(
        figures,
        {
            title: {name: labels[name] for name in labels if name in happened}
            for title, labels in groups.items()
        },
    )


def encode(
    context: Context,
    audio: options.Audio,
    output: options.Output,
    data: Data = None,
    channel: options.Channel = None,
    raw_rate: options.RawRate = None,
    encoding: options.EncodingName = None,
    detector: options.DetectorName = "stepsize",
    settings: options.DetectorSettings = None,
    lookahead_ms: options.LookaheadMs = None,
    hangover_ms: options.HangoverMs = None,
    bands: options.Bands = 2,
    data_floor_kbps: options.DataFloor = 0,
    fec: Annotated[
        bool, options.data_option("--fec", help="Add parity, so that errors can be corrected.")
    ] = False,
    fec_strength: Annotated[
        int | None,
        options.data_option(help="How much: 1 to 5, for BER 1e-3, 3e-3, 6e-3, 1e-2 or 2e-2. Default: 4."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write the raw line bits for speech and data."""
    if output == "-" and sys.stdout.isatty():
        raise VadmuxError("line bits are not text; send them to a file or a pipe")
    with _Files([audio, data], [output]) as files:
        speech = files.audio(audio, channel, raw_rate, encoding)
        voice = options.voice_settings(
            detector, settings, lookahead_ms, hangover_ms, bands, data_floor_kbps, fec
        )

        from vadmux.lab.idle import idle_in_voice
        from vadmux.lab.link.capture import CaptureWriter

        writer = CaptureWriter(
            voice, (lambda size: b"") if data is None else files.input(data).read, fec_strength
        )
        line, written = files.output(output), 0
        with progress("Encoding", files.expected_seconds()) as advance:
            for piece in writer.process(speech):
                written += line.write(piece)
                line.flush()
                advance(8 * written / LINE_RATE)
    files.print_warnings()
    options.warn_of_idle(context, idle_in_voice(voice, has_data=bool(data)))
    report(writer.figures(), as_json, files.stdout_taken)


def decode(
    line: Annotated[
        str, Argument(metavar="LINE.bin", help="Line bits, from any bit offset; - is standard input.")
    ],
    output: options.Output,
    data_out: DataOut = None,
    fill_gaps: Annotated[
        bool, Option("--fill-gaps", help="Write zeros for missing data. Default: stop at the first gap.")
    ] = False,
    bands: options.Bands = 2,
    as_json: options.Json = False,
) -> int:
    """Read speech and data from raw line bits.

    Each gap in the data is reported, and then the exit status is 1.
    """
    with _Files([line], [output, data_out]) as files:
        file = files.input(line)

        from vadmux.lab.link.capture import READ_BYTES, CaptureReader
        from vadmux.media.source import read_some

        reader = CaptureReader(bands, None if data_out is None else files.output(data_out).write, fill_gaps)
        write = files.audio_output(output)
        with progress("Decoding", files.data_bytes or None) as advance:

            def pieces() -> Iterator[bytes]:
                done = 0
                while piece := read_some(file, READ_BYTES):
                    advance(done := done + len(piece))
                    yield piece

            for samples in reader.process(pieces()):
                write(samples)
    if fill_gaps and data_out is None:
        warn("--fill-gaps has no effect: there is no --data-out")
    for problem in reader.problems:
        print(f"vadmux: {problem}", file=sys.stderr)
    report({**reader.figures(), **({"gaps": reader.gaps} if as_json else {})}, as_json, files.stdout_taken)
    return 1 if reader.problems else 0
