"""The commands that store speech without its silences."""

from vadmux.cli.output import progress, report, warn
from vadmux.config.commands import CompressCommand, ExpandCommand
from vadmux.config.option import build
from vadmux.config.sources import Given
from vadmux.errors import VadmuxError
from vadmux.units import SAMPLE_RATE


def compress(given: Given[CompressCommand]) -> None:
    """Store audio without its silences, as .vmx."""
    from vadmux.media.audio import AudioReader
    from vadmux.media.files import output_file
    from vadmux.media.storage import Compressor
    from vadmux.media.vmx import MAX_HOURS
    from vadmux.voice import VoiceSettings

    options = given.options
    voice = build(VoiceSettings, options)
    with (
        AudioReader(options.audio, options.channel, options.raw_rate, encoding=options.encoding) as reader,
        output_file(options.output, [options.audio]) as file,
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
    report(figures, options.as_json, stdout_taken=options.output == "-")


def expand(given: Given[ExpandCommand]) -> int:
    """Turn a .vmx file back into audio.

    A damaged file gives what is intact, names what is not, and exits with status 1.
    """
    from vadmux.media.files import input_file, output_file
    from vadmux.media.storage import Expander
    from vadmux.media.writer import audio_writer

    options = given.options
    with input_file(options.source) as vmx, output_file(options.output, [options.source]) as file:
        expander = Expander(vmx, options.source)
        with audio_writer(file, options.output, warn) as writer, progress("Expanding", None):
            for block in expander:
                writer.write(block)
    for damage in expander.damage:
        warn(f"{options.source}: {damage}")
    if expander.has_extra_bytes:
        warn(f"{options.source} also holds bytes that are not part of this recording")
    figures = {"seconds": writer.samples_written / SAMPLE_RATE, "intact": not expander.damage}
    spans = (
        {"damage": [[damage.start_s, damage.end_s] for damage in expander.damage]} if options.as_json else {}
    )
    report(figures | spans, options.as_json, stdout_taken=options.output == "-")
    return 1 if expander.damage else 0
