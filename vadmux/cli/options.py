"""Options that several commands share."""

import os
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from vadmux.errors import VadmuxError

if TYPE_CHECKING:
    from vadmux.voice import VoiceSettings

Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Output = Annotated[
    str, Option("--output", "-o", metavar="FILE", help="Where to write; - is standard output.")
]

Audio = Annotated[str, Argument(metavar="AUDIO", help="An audio file; - is standard input.")]
Channel = Annotated[int | None, Option(help="Use only this channel of the audio, from 0. Default: mix them.")]
RawRate = Annotated[
    int | None, Option(metavar="HZ", help="The audio is raw 16-bit little-endian mono PCM at this rate.")
]
EncodingName = Annotated[
    str | None,
    Option(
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
    Option(
        "--detector", metavar="NAME", help=f"{DETECTORS}, or module:Class.", autocompletion=complete_detector
    ),
]
DetectorSettings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a detector setting. May be repeated.")
]
LookaheadMs = Annotated[float | None, Option(help="Speech sent before each onset. Default: the detector's.")]
HangoverMs = Annotated[float | None, Option(help="Speech sent after each end. Default: the detector's.")]
Bands = Annotated[int, Option(help="The coder: 2 or 5 bands, the same at both ends.")]
DataFloor = Annotated[int, Option(help="What speech lends to data that waits: 0, 6 or 12 kbps.")]

Ber = Annotated[float, Option(help="Chance that a bit is flipped.")]
BurstRate = Annotated[float, Option(help="Error bursts a second.")]
BurstMs = Annotated[float, Option(help="Mean length of a burst.")]
SlipRate = Annotated[float, Option(help="Slips a second; each inserts or deletes bits.")]
DelayMs = Annotated[float, Option(help="One-way delay.")]
JitterMs = Annotated[float, Option(help="Most extra delay, which varies.")]
Outages = Annotated[
    list[str] | None, Option("--outage", metavar="START:SECONDS", help="Cut the line. May be repeated.")
]
Seed = Annotated[int, Option(help="Seed of everything random.")]

BitDropping = Annotated[bool, Option("--bit-dropping", help="Drop bits before freezing anyone out.")]
Timing = Annotated[
    str | None, Option(metavar="FILE.rttm", help="Measured talkspurts and pauses, in place of those two.")
]
WholeCalls = Annotated[bool, Option("--whole-calls", help="Play the recordings as they are.")]
Save = Annotated[
    list[str] | None,
    Option(metavar="TALKER:FILE", help="Save a talker's received audio, counting from 0. May be repeated."),
]


# Settings whose option has another name.
_OPTIONS = {"key": "--key-file or VADMUX_KEY", "http_names": "--http-name"}


def as_option(name: str, value: object) -> str:
    option = _OPTIONS.get(name, "--" + name.replace("_", "-"))
    return option if value is None else f"{option} {value}"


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
) -> "VoiceSettings":
    from vadmux.voice import VoiceSettings

    return VoiceSettings(detector, key_values(settings), lookahead_ms, hangover_ms, bands, data_floor_kbps)
