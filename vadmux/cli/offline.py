"""The commands that work on files, faster than real time: simulate, encode and decode."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, BinaryIO

from vadmux.cli.output import DATAGRAM_LABELS, FEC_LABELS, LATENCY_LABELS, grouped, progress, report, warn
from vadmux.config.audio import AudioFormatOptions
from vadmux.config.commands import DecodeCommand, EncodeCommand, PauseOptions, SimulateCommand
from vadmux.config.effect import without_effect
from vadmux.config.option import build
from vadmux.config.sources import Given
from vadmux.errors import VadmuxError
from vadmux.units import LINE_RATE, Figures, Samples

if TYPE_CHECKING:
    from vadmux.lab.link.direction import Party
    from vadmux.media.audio import AudioReader
    from vadmux.voice.pauses import PauseHandling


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

    def audio(self, name: str, channel: int | None, options: AudioFormatOptions) -> "AudioReader":
        from vadmux.media.audio import AudioReader

        self.readers.append(
            self.enter_context(AudioReader(name, channel, options.raw_rate, encoding=options.encoding))
        )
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


def _pauses(options: PauseOptions) -> "PauseHandling":
    from vadmux.voice.pauses import PauseHandling

    return PauseHandling(flushing=not options.no_flushing, comfort_noise=not options.no_comfort_noise)


def simulate(given: Given[SimulateCommand]) -> None:
    """Carry speech and data over a simulated line.

    It runs faster than real time. The output is aligned with the input and as long. The line runs on in
    silence until the data is delivered.
    """
    from vadmux.lab.echo import Echo
    from vadmux.line import LineSettings
    from vadmux.voice import VoiceSettings

    options = given.options
    line = build(LineSettings, options)
    echo = build(Echo, options)
    inputs = [options.audio, options.data, options.far_audio, options.far_data]
    with _Files(
        inputs, [options.output, options.data_out, options.far_output, options.far_data_out]
    ) as files:
        speech = files.audio(options.audio, options.channel, options)
        far_speech = (
            None
            if options.far_audio is None
            else files.audio(options.far_audio, options.far_channel, options)
        )
        voice = build(VoiceSettings, options)
        near = files.party(speech, options.output, options.data, options.data_out)
        far = files.party(far_speech, options.far_output, options.far_data, options.far_data_out)

        from vadmux.lab.link.simulate import SimulatedCall

        with progress("Simulating", files.expected_seconds()) as advance:
            call = SimulatedCall(
                near, far, voice, line, None if options.far_audio is None else echo, _pauses(options)
            )
            figures = call.run(progress=lambda call: advance(call.seconds))
    files.print_warnings()
    has_data = bool(options.data or options.far_data)
    given.warn_of_no_effect(
        without_effect(options, has_data=has_data, run_seconds=figures["line_seconds"] or 0)
    )
    report(figures, options.as_json, files.stdout_taken, _call_summary(figures))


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
            **LATENCY_LABELS,
            "floor_share": "speech with bits stolen for it",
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


def encode(given: Given[EncodeCommand]) -> None:
    """Write the raw line bits for speech and data."""
    from vadmux.voice import VoiceSettings

    options = given.options
    if options.output == "-" and sys.stdout.isatty():
        raise VadmuxError("line bits are not text; send them to a file or a pipe")
    with _Files([options.audio, options.data], [options.output]) as files:
        speech = files.audio(options.audio, options.channel, options)
        voice = build(VoiceSettings, options)

        from vadmux.data.oneway import check_size
        from vadmux.lab.link.capture import CaptureWriter

        read_data = (lambda size: b"") if options.data is None else files.input(options.data).read
        check_size(files.data_bytes)
        writer = CaptureWriter(voice, read_data, options.fec_strength)
        line, written = files.output(options.output), 0
        with progress("Encoding", files.expected_seconds()) as advance:
            for piece in writer.process(speech):
                written += line.write(piece)
                line.flush()
                advance(8 * written / LINE_RATE)
    files.print_warnings()
    given.warn_of_no_effect(without_effect(options, has_data=bool(options.data)))
    report(writer.figures(), options.as_json, files.stdout_taken)


def decode(given: Given[DecodeCommand]) -> int:
    """Read speech and data from raw line bits.

    Each gap in the data is reported, and then the exit status is 1.
    """
    options = given.options
    with _Files([options.line], [options.output, options.data_out]) as files:
        file = files.input(options.line)

        from vadmux.lab.link.capture import READ_BYTES, CaptureReader
        from vadmux.media.source import read_some

        reader = CaptureReader(
            options.bands,
            None if options.data_out is None else files.output(options.data_out).write,
            options.fill_gaps,
            _pauses(options),
        )
        write = files.audio_output(options.output)
        with progress("Decoding", files.data_bytes or None) as advance:

            def pieces() -> Iterator[bytes]:
                done = 0
                while piece := read_some(file, READ_BYTES):
                    advance(done := done + len(piece))
                    yield piece

            for samples in reader.process(pieces()):
                write(samples)
    given.warn_of_no_effect(without_effect(options))
    for problem in reader.problems:
        print(f"vadmux: {problem}", file=sys.stderr)
    report(
        {**reader.figures(), **({"gaps": reader.gaps} if options.as_json else {})},
        options.as_json,
        files.stdout_taken,
    )
    return 1 if reader.problems else 0
