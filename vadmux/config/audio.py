"""Options for reading audio files, and for adding noise to them."""

from vadmux.config.option import Need, Options, option, option_group
from vadmux.config.voice import A_LISTENER
from vadmux.limits import HIGHEST_RATE, LOWEST_RATE

AN_AUDIO_FILE = Need(lambda audio: audio, "there is no `audio`")


@option_group
class AudioFormatOptions(Options):
    """What an audio file does not say about itself."""

    section = "Audio files"

    channel: int | None = option(
        None, "Use only this channel of the audio, from 0.", if_omitted="mix them", needs=[AN_AUDIO_FILE]
    )
    raw_rate: int | None = option(
        None,
        "The audio is raw 16-bit little-endian mono PCM at this rate.",
        range=(LOWEST_RATE, HIGHEST_RATE),
        metavar="HZ",
        needs=[AN_AUDIO_FILE],
    )
    encoding: str | None = option(
        None,
        "The audio has no header, and is ulaw, alaw, gsm, g722, sln or sln16.",
        metavar="NAME",
        needs=[AN_AUDIO_FILE],
    )


@option_group
class NoiseOptions(Options):
    """Background noise that is mixed into the speech."""

    section = "Background noise"

    noise: str | None = option(
        None, "Mix in noise: white, hoth (room noise), or an audio file.", metavar="KIND", needs=[A_LISTENER]
    )
    snr: float | None = option(
        None,
        "Signal-to-noise ratio: how far the speech is above that noise.",
        range=(-40, 100),
        metavar="DB",
        needs=[A_LISTENER],
    )


@option_group
class NoiseSeedOptions(Options):
    """The seed of a run in which only the added noise is random."""

    section = NoiseOptions.section

    seed: int = option(
        0, "Seed of the noise.", needs=[Need(lambda noise: noise, "nothing is random without `noise`")]
    )
