"""The commands that store speech without its silences."""

from typing import Annotated

from typer import Argument, Exit

from vadmux.cli import options
from vadmux.cli.output import progress, report, warn
from vadmux.errors import VadmuxError
from vadmux.units import SAMPLE_RATE


def compress(
    audio: options.Audio,
    output: options.Output,
    detector: options.DetectorName = "stepsize",
    settings: options.DetectorSettings = None,
    lookahead_ms: options.LookaheadMs = None,
    hangover_ms: options.HangoverMs = None,
    bands: options.Bands = 2,
    channel: options.Channel = None,
    raw_rate: options.RawRate = None,
    encoding: options.EncodingName = None,
    as_json: options.Json = False,
) -> None:
    """Store audio without its silences, as .vmx."""
    from vadmux.media.audio import AudioReader
    from vadmux.media.files import output_file
    from vadmux.media.storage import Compressor
    from vadmux.media.vmx import MAX_HOURS

    voice = options.voice_settings(detector, settings, lookahead_ms, hangover_ms, bands)
    with (
        AudioReader(audio, channel, raw_rate, encoding=encoding) as reader,
        output_file(output, [audio]) as file,
    ):
        if (reader.seconds or 0) > MAX_HOURS * 3600:
            raise VadmuxError(f"a .vmx file holds at most {MAX_HOURS} hours")
        compressor, samples = Compressor(file, voice), 0
        with progress("Compressing", reader.seconds) as advance:
            for block in reader:
                compressor.write(block)
                samples += len(block)
                advance(samples / SAMPLE_RATE)
        figures = compressor.finish()
    for message in reader.warnings:
        warn(message)
    report(figures, as_json, stdout_taken=output == "-")


def expand(
    source: Annotated[str, Argument(metavar="FILE.vmx", help="A compressed file; - is standard input.")],
    output: options.Output,
    as_json: options.Json = False,
) -> None:
    """Turn a .vmx file back into audio.

    A damaged file gives what is intact, names what is not, and exits with status 1.
    """
    from vadmux.media.files import input_file, output_file
    from vadmux.media.storage import Expander
    from vadmux.media.writer import audio_writer

    with input_file(source) as vmx, output_file(output, [source]) as file:
        expander = Expander(vmx, source)
        with audio_writer(file, output, warn) as writer, progress("Expanding", None):
            for block in expander:
                writer.write(block)
    for damage in expander.damage:
        warn(f"{source}: {damage}")
    if expander.has_extra_bytes:
        warn(f"{source} also holds bytes that are not part of this recording")
    figures = {"seconds": writer.samples_written / SAMPLE_RATE, "intact": not expander.damage}
    spans = {"damage": [[damage.start_s, damage.end_s] for damage in expander.damage]} if as_json else {}
    report(figures | spans, as_json, stdout_taken=output == "-")
    if expander.damage:
        raise Exit(1)
