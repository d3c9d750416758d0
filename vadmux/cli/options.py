"""Options that several commands share."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, CallbackParam, Context, Option

from vadmux.cli import help as sections
from vadmux.cli.output import warn
from vadmux.errors import VadmuxError
from vadmux.lab.shares import parse_share

if TYPE_CHECKING:
    from vadmux.voice import VoiceSettings

# Each makes an option in one section of the help.
trunk_option = partial(Option, rich_help_panel=sections.TRUNK)
talkers_option = partial(Option, rich_help_panel=sections.TALKERS)
audio_option = partial(Option, rich_help_panel=sections.AUDIO)
speech_option = partial(Option, rich_help_panel=sections.SPEECH)
data_option = partial(Option, rich_help_panel=sections.DATA)
line_option = partial(Option, rich_help_panel=sections.LINE)
output_option = partial(Option, rich_help_panel=sections.OUTPUT)


def _read_share(param: CallbackParam, value: str | None) -> float | None:
    return None if value is None else parse_share(param.name or "", value, warn)


def share(option: Callable[..., Any], meaning: str) -> Any:
    """An option of type float that takes 0.5% as well as 0.005."""
    return option(parser=str, callback=_read_share, metavar="SHARE", help=meaning)


Json = Annotated[bool, output_option("--json", help="Print one JSON object.")]
Output = Annotated[
    str, output_option("--output", "-o", metavar="FILE", help="Where to write; - is standard output.")
]

Audio = Annotated[str, Argument(metavar="AUDIO", help="An audio file; - is standard input.")]
Channel = Annotated[
    int | None, audio_option(help="Use only this channel of the audio, from 0. Default: mix them.")
]
RawRate = Annotated[
    int | None,
    audio_option(metavar="HZ", help="The audio is raw 16-bit little-endian mono PCM at this rate."),
]
EncodingName = Annotated[
    str | None,
    audio_option(
        "--encoding",
        metavar="NAME",
        help="The audio has no header: ulaw, alaw, gsm, g722, sln or sln16.",
    ),
]

# Spelt out, because the table of detectors needs NumPy and the help must start quickly.
DETECTORS = (
    "stepsize, robust, always, stepsize-classic, stepsize-5band, lynch, un-kim, np, led, aled, led2, dled, "
    "webrtc, silero"
)


def complete_detector(incomplete: str) -> list[str]:
    return [name for name in DETECTORS.split(", ") if name.startswith(incomplete)]


DetectorName = Annotated[
    str,
    speech_option(
        "--detector", metavar="NAME", help=f"{DETECTORS}, or module:Class.", autocompletion=complete_detector
    ),
]
DetectorSettings = Annotated[
    list[str] | None,
    speech_option("--set", metavar="KEY=VALUE", help="Change a detector setting. May be repeated."),
]
LookaheadMs = Annotated[
    float | None, speech_option(help="Speech sent before each onset. Default: the detector's.")
]
HangoverMs = Annotated[
    float | None, speech_option(help="Speech sent after each end. Default: the detector's.")
]
Bands = Annotated[int, speech_option(help="The coder: 2 or 5 bands, the same at both ends.")]
EchoCancel = Annotated[
    bool, speech_option("--echo-cancel", help="Take out what comes back of each channel's own output.")
]
EchoLossDb = Annotated[
    float | None, speech_option(help="Add echo: what each end plays comes back this much fainter.")
]
EchoDelayMs = Annotated[float, speech_option(help="How late that echo is.")]
DataFloor = Annotated[int, data_option(help="What speech lends to data that waits: 0, 6 or 12 kbps.")]
Fec = Annotated[
    bool,
    data_option("--fec", help="Correct errors in speech and data, with as much parity as the line needs."),
]

Ber = Annotated[float, share(line_option, "Chance that a bit is flipped.")]
BurstRate = Annotated[float, line_option(help="Error bursts a second.")]
BurstMs = Annotated[float, line_option(help="Mean length of a burst.")]
SlipRate = Annotated[float, line_option(help="Slips a second; each inserts or deletes bits.")]
DelayMs = Annotated[float, line_option(help="One-way delay.")]
JitterMs = Annotated[float, line_option(help="Most extra delay, which varies. Order is kept.")]
Outages = Annotated[
    list[str] | None, line_option("--outage", metavar="START:SECONDS", help="Cut the line. May be repeated.")
]
Loss = Annotated[float, share(line_option, "Chance that a whole datagram is lost.")]
ReorderMs = Annotated[float, line_option(help="Most delay of each datagram, which others may overtake.")]
Seed = Annotated[int, Option(help="Seed of everything random.")]

BitDropping = Annotated[bool, trunk_option("--bit-dropping", help="Drop bits before freezing anyone out.")]
Policy = Annotated[
    str,
    trunk_option(metavar="NAME", help="Who goes without a bearer: fifo, faintest or module:Class."),
]
MaxWaitMs = Annotated[
    float, trunk_option(help="A talkspurt may wait this long for a bearer before it is clipped.")
]
Activity = Annotated[
    float | None, share(talkers_option, "Share of the time that each talker talks. Default: 40%.")
]
TalkspurtS = Annotated[float | None, talkers_option(help="Mean length of a talkspurt. Default: 1.")]
Timing = Annotated[
    str | None,
    talkers_option(metavar="FILE.rttm", help="Measured talkspurts and pauses, in place of random ones."),
]
WholeCalls = Annotated[bool, talkers_option("--whole-calls", help="Play the recordings as they are.")]
Erlangs = Annotated[
    float | None, talkers_option(help="Offer this load of calls, which come and go on the talkers' channels.")
]
CallS = Annotated[float | None, talkers_option(help="Mean length of those calls. Default: 180.")]
AdmitFreezeout = Annotated[
    float | None, share(trunk_option, "Refuse a call that would take freeze-out past this, such as 0.5%.")
]
Save = Annotated[
    list[str] | None,
    output_option(
        metavar="TALKER:FILE", help="Save a talker's received audio, counting from 0. May be repeated."
    ),
]


# Settings whose option has another name.
_OPTIONS = {
    "key": "--key-file or VADMUX_KEY",
    "http_names": "--http-name",
    "outages": "--outage",
    "restarts": "--restart",
}


def as_option(name: str, value: object) -> str:
    option = _OPTIONS.get(name, "--" + name.replace("_", "-"))
    return option if value is None else f"{option} {value}"


def warn_of_idle(context: Context, reasons: dict[str, str]) -> None:
    """Name each of these options that was typed, even with its default value."""
    for name, reason in reasons.items():
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            warn(f"{as_option(name, None)} has no effect: {reason}")


def saved_talkers(pairs: list[str] | None) -> list[tuple[int, str]]:
    saved = []
    for pair in pairs or ():
        talker, _, path = pair.partition(":")
        if not (talker.isdecimal() and path):
            raise VadmuxError(f"--save takes TALKER:FILE, such as 0:first.wav, not {pair!r}")
        saved.append((int(talker), path))
    if len({os.path.realpath(path) for _, path in saved}) < len(saved):
        raise VadmuxError("--save names the same file twice")
    return saved


def key_values(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair:
            raise VadmuxError(f"--set takes KEY=VALUE, not {pair!r}")
    return {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs or ())}


def voice_settings(
    detector: str,
    settings: list[str] | None,
    lookahead_ms: float | None,
    hangover_ms: float | None,
    bands: int = 2,
    data_floor_kbps: int = 0,
    fec: bool = False,
) -> "VoiceSettings":
    from vadmux.voice import VoiceSettings

    return VoiceSettings(
        detector, key_values(settings), lookahead_ms, hangover_ms, bands, data_floor_kbps, fec
    )
