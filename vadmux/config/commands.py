"""What each command takes: the groups that it shares with others, and the options that are its own."""

from collections.abc import Sequence
from typing import ClassVar

from vadmux.config.audio import AudioFormatOptions, NoiseOptions, NoiseSeedOptions
from vadmux.config.line import LineOptions
from vadmux.config.node import LONGEST_RUN_S, ConsoleOptions, GatewayOptions, LinkOptions, LiveNodeOptions
from vadmux.config.option import (
    REQUIRED,
    AddressLike,
    FileName,
    Need,
    Option,
    Options,
    declared,
    option,
    option_group,
    variant,
)
from vadmux.config.planning import PlanOptions
from vadmux.config.streams import HIGHEST_BAUD, LOWEST_BAUD, implied_line_kbps, parse_stream
from vadmux.config.trunk import (
    CircuitOptions,
    SaveOptions,
    SearchOptions,
    SpeechOptions,
    TalkerOptions,
    TrafficOptions,
    TrunkOptions,
    TrunkRunOptions,
)
from vadmux.config.voice import (
    BandOptions,
    DetectorOptions,
    EchoCancelOptions,
    EchoOptions,
    MultiplexOptions,
    VoiceOptions,
)
from vadmux.errors import VadmuxError, setting

_OUTPUT, _DATA, _FAR_END = SaveOptions.section, MultiplexOptions.section, "The far end"
_LINK_FORMS = "HOST:PORT for UDP, tcp://HOST:PORT, or serial:DEVICE?baud=57600."
_FAR_AUDIO = Need(lambda far_audio: far_audio is not None, "needs `far_audio`")
# The order of the help. A heading that is not listed comes after these.
_SECTIONS = [
    *(LinkOptions.section, TrunkOptions.section, "The run", AudioFormatOptions.section, _FAR_END),
    *("Phones, over RTP", GatewayOptions.section, "TCP connections", TalkerOptions.section),
    *(TrafficOptions.section, NoiseOptions.section, DetectorOptions.section, EchoOptions.section, _DATA),
    *(LineOptions.section, ConsoleOptions.section, _OUTPUT),
]


def help_order(option: Option) -> tuple[int, bool]:
    rank = _SECTIONS.index(option.section) if option.section in _SECTIONS else len(_SECTIONS)
    return rank, option.is_guest


@option_group
class Command(Options):
    """The options of one command."""

    # Options of its groups that the command does not offer. They stay at their defaults.
    omits: ClassVar[Sequence[str]] = ()

    as_json: bool = option(False, "Print the figures as one JSON object.", flag="json", section=_OUTPUT)

    @classmethod
    def offered(cls) -> list[Option]:
        """The options that a user may give, in the order of the help."""
        return sorted((each for each in declared(cls).values() if each.name not in cls.omits), key=help_order)


@option_group
class _WritesFile(Command):
    output: str = option(
        REQUIRED, "Where to write; - is standard output.", short_flag="o", metavar="FILE", section=_OUTPUT
    )


@option_group
class _ConvertsAudio(AudioFormatOptions, _WritesFile):
    audio: str = option(REQUIRED, "An audio file; - is standard input.", argument=True, metavar="AUDIO")


@option_group
class PauseOptions(Options):
    """Switches that take away what the receiver does in a pause, so that its effect can be heard."""

    section = DetectorOptions.section

    no_flushing: bool = option(
        False,
        "Do not flush the decoder in a pause. Talkspurts then start with a click, which may be very loud.",
        needs=[
            Need(lambda detector: detector != "always", "the detector is 'always', which finds no pauses")
        ],
    )
    no_comfort_noise: bool = option(False, "Play digital silence in a pause, in place of comfort noise.")


@option_group
class SimulateCommand(_ConvertsAudio, VoiceOptions, PauseOptions, EchoOptions, LineOptions):
    """The options of `vadmux simulate`."""

    section = _FAR_END

    data: str | None = option(None, "Data to send in the silences.", metavar="FILE", section=_DATA)
    data_out: str | None = option(
        None,
        "Where to write the data that arrives.",
        metavar="FILE",
        section=_DATA,
        requires=[Need(lambda data: data is not None, "needs `data`")],
    )
    far_audio: str | None = option(None, "What the far end says meanwhile.", metavar="FILE")
    far_output: str | None = option(
        None, "Where to write that speech, as it is heard here.", metavar="FILE", requires=[_FAR_AUDIO]
    )
    far_channel: int | None = option(None, "Like `channel`, for `far_audio`.", requires=[_FAR_AUDIO])
    far_data: str | None = option(None, "Data that the far end sends.", metavar="FILE")
    far_data_out: str | None = option(
        None,
        "Where to write that data.",
        metavar="FILE",
        requires=[Need(lambda far_data: far_data is not None, "needs `far_data`")],
    )


@option_group
class EncodeCommand(_ConvertsAudio, VoiceOptions):
    """The options of `vadmux encode`."""

    section = _DATA

    data: str | None = variant(SimulateCommand, "data")
    fec: bool = variant(MultiplexOptions, "fec", help="Add parity, for forward error correction (FEC).")
    fec_strength: int | None = option(
        None,
        "Add parity at this FEC level: 1 to 5, for a bit error rate of 1e-3, 3e-3, 6e-3, 1e-2 or 2e-2.",
        if_omitted="4, with `fec`",
    )


@option_group
class DecodeCommand(BandOptions, PauseOptions, _WritesFile):
    """The options of `vadmux decode`."""

    line: str = option(
        REQUIRED, "Line bits, from any bit offset; - is standard input.", argument=True, metavar="LINE.bin"
    )
    data_out: str | None = variant(SimulateCommand, "data_out", requires=())
    fill_gaps: bool = option(
        False,
        "Write zeros for missing data. Without this, the data stops at the first gap.",
        needs=[Need(lambda data_out: data_out is not None, "there is no `data_out`")],
    )


@option_group
class InspectCommand(Command):
    """The options of `vadmux inspect`."""

    section = _OUTPUT

    line: str = variant(DecodeCommand, "line", metavar="CAPTURE")
    start_s: float = option(
        0.0, "List the frames from this time on the line.", flag="start", metavar="SECONDS"
    )
    seconds: float = option(1.0, "List this long a stretch, up to 120 s. A second has 500 frames.")


@option_group
class DetectCommand(_ConvertsAudio, DetectorOptions):
    """The options of `vadmux detect`."""

    section = _OUTPUT

    plot: str | None = option(
        None, "Draw the waveform, step sizes, statistic, thresholds and decisions.", metavar="FILE"
    )


@option_group
class EvaluateCommand(AudioFormatOptions, DetectorOptions, NoiseOptions, NoiseSeedOptions, Command):
    """The options of `vadmux evaluate`."""

    omits = ("detector", "raw_rate", "encoding")

    folder: str = option(
        REQUIRED,
        "Audio files, each with labels: Audacity, RTTM, CSV or TextGrid.",
        argument=True,
        metavar="FOLDER",
    )
    detectors: Sequence[str] = variant(DetectorOptions, "detector", default=(), if_omitted="all")
    plot: str | None = option(
        None,
        "Draw each detector's curve of speech clipped against silence reclaimed.",
        metavar="FILE",
        section=_OUTPUT,
    )


@option_group
class CompressCommand(_ConvertsAudio, DetectorOptions, BandOptions):
    """The options of `vadmux compress`."""


@option_group
class ExpandCommand(_WritesFile):
    """The options of `vadmux expand`."""

    source: str = option(
        REQUIRED, "A compressed file; - is standard input.", argument=True, metavar="FILE.vmx"
    )


@option_group
class TrunkCommand(TrunkRunOptions, SearchOptions, SaveOptions, Command):
    """The options of `vadmux trunk`."""

    section = _OUTPUT

    speech: str | None = variant(
        SpeechOptions,
        "speech",
        help="The recordings that talkers are made from.",
        if_omitted="the sample call",
    )
    trace: str | None = option(None, "Write a row for each period of 10 ms.", metavar="FILE.csv")
    clips: str | None = option(
        None, "Write a row for each stretch of speech that was clipped.", metavar="FILE.csv"
    )
    plot: str | None = option(
        None, "Draw the talkers against the bearers: .png, .svg or .pdf.", metavar="FILE"
    )


@option_group
class PlanCommand(PlanOptions, Command):
    """The options of `vadmux plan`."""

    omits = ("outages",)
    section = _OUTPUT

    speech: str | None = variant(TrunkCommand, "speech", requires=(), needs=())
    plot: str | None = option(None, "Draw calls against the line's rate: .png, .svg or .pdf.", metavar="FILE")


@option_group
class SweepCommand(Command):
    """The options of `vadmux sweep`."""

    experiment: str = option(REQUIRED, "The grid and its settings.", argument=True, metavar="EXPERIMENT.toml")
    output: str = variant(_WritesFile, "output", help="Where to write the results.", metavar="FOLDER")
    scheduler: str | None = option(None, "A Dask scheduler.", metavar="ADDRESS", if_omitted="local processes")
    processes: int | None = option(
        None, "How many local processes; 0 runs in this one.", if_omitted="one for each core"
    )


@option_group
class LiveCommand(Command):
    """The options of a command that runs as a service. It also reads them from variables and from a file."""

    config: str | None = option(
        None,
        "Read options from this TOML file, whose keys are the flags. SIGHUP reads it again.",
        metavar="FILE",
    )
    seconds: float | None = option(
        None, "Stop after this long.", range=(0, LONGEST_RUN_S), if_omitted="at SIGINT or SIGTERM"
    )
    key_file: FileName | None = option(
        None, "The link's shared key.", secret="VADMUX_KEY", section=LinkOptions.section
    )
    token_file: FileName | None = option(
        None, "The console's access token.", secret="VADMUX_TOKEN", section=ConsoleOptions.section
    )
    log_json: bool = option(False, "Log one JSON object a line.", section=_OUTPUT)


@option_group
class NodeCommand(LiveNodeOptions, VoiceOptions, LiveCommand):
    """The options that tx and rx share."""

    sip_password_file: FileName | None = option(
        None,
        "The password of this node's account at `sip_peer`.",
        secret="VADMUX_SIP_PASSWORD",
        section=GatewayOptions.section,
    )

    def _take_rate_of(self, link: AddressLike, flag: str) -> None:
        stream = parse_stream(link, flag)
        vars(self)["line_kbps"] = implied_line_kbps(stream, self.talkers, self.bearers, self.line_kbps)


@option_group
class TxCommand(NodeCommand):
    """The options of `vadmux tx`."""

    section = LinkOptions.section

    link: AddressLike = option(
        REQUIRED, f"The rx node to dial, or a simulated line in front of it. {_LINK_FORMS}", metavar="ADDRESS"
    )

    def __post_init__(self) -> None:
        self._take_rate_of(self.link, setting("link"))
        super().__post_init__()


@option_group
class RxCommand(NodeCommand):
    """The options of `vadmux rx`."""

    section = LinkOptions.section

    link_listen: AddressLike = option(REQUIRED, f"Where to answer. {_LINK_FORMS}", metavar="ADDRESS")

    def __post_init__(self) -> None:
        self._take_rate_of(self.link_listen, setting("link_listen"))
        super().__post_init__()


@option_group
class LinkCommand(LinkOptions, CircuitOptions, LineOptions, ConsoleOptions, LiveCommand):
    """The options of `vadmux link`."""

    section = LinkOptions.section

    listen: AddressLike = option(
        REQUIRED,
        "Where tx dials, on UDP. With `baud`, pty:PATH: where to put its serial port.",
        metavar="ADDRESS",
    )
    forward: AddressLike = option(
        REQUIRED, "Where rx answers. With `baud`, pty:PATH: where to put its serial port.", metavar="ADDRESS"
    )
    bearers: int = variant(
        TrunkOptions, "bearers", default=1, help="For a trunk: how many lines of 56 kbps.", section=section
    )
    line_kbps: float | None = variant(
        TrunkOptions,
        "line_kbps",
        help="For a trunk in format 3: a circuit of this rate, with a queue. It counts IP and UDP headers.",
        requires=[Need(lambda bearers: bearers == 1, "takes the place of `bearers`: give one or the other")],
        section=section,
    )
    baud: int | None = option(
        None,
        "Be a serial line of this baud rate, at 8N1, between two pseudo-terminals.",
        range=(LOWEST_BAUD, HIGHEST_BAUD),
    )
    clock_ppm: float = option(
        0.0,
        "The error of that line's clock, in parts per million: -3000 is 0.3% slow.",
        range=(-100_000, 100_000),
        requires=[Need(lambda baud: baud is not None, "needs `baud`")],
    )

    def __post_init__(self) -> None:
        if self.baud is not None:
            declared(LinkCommand)["baud"].check(self.baud)
            if self.bearers != 1 or self.line_kbps not in (None, self.baud / 1000):
                other = setting("bearers" if self.bearers != 1 else "line_kbps")
                raise VadmuxError(f"{setting('baud')} takes the place of {other}: give one or the other")
            vars(self)["line_kbps"] = self.baud / 1000
        super().__post_init__()


@option_group
class DemoCommand(
    AudioFormatOptions,
    TrunkOptions,
    SpeechOptions,
    TalkerOptions,
    TrafficOptions,
    VoiceOptions,
    EchoCancelOptions,
    LineOptions,
    Command,
):
    """The options of `vadmux demo`. It leaves out the finer ones, to keep a newcomer's first help short."""

    omits = (
        *(
            "detector_settings",
            "lookahead_ms",
            "hangover_ms",
            "bands",
            "talkspurt_s",
            "timing",
            "whole_calls",
        ),
        *("burst_rate", "burst_ms", "slip_rate", "jitter_ms", "outages", "loss", "reorder_ms"),
    )

    audio: str | None = option(
        None, "An audio file.", argument=True, metavar="[AUDIO]", if_omitted="a synthetic sample call"
    )
    seconds: float | None = option(
        None,
        "Run this long, repeating the audio.",
        range=(0.1, LONGEST_RUN_S),
        if_omitted="play it once, or run a trunk for 20 s",
    )
    output: str = variant(_WritesFile, "output", default="out/demo.wav")
    http: AddressLike | None = variant(ConsoleOptions, "http", if_omitted="a free local port")


COMMANDS: dict[str, type[Command]] = {
    "demo": DemoCommand,
    "simulate": SimulateCommand,
    "encode": EncodeCommand,
    "decode": DecodeCommand,
    "inspect": InspectCommand,
    "tx": TxCommand,
    "rx": RxCommand,
    "link": LinkCommand,
    "detect": DetectCommand,
    "evaluate": EvaluateCommand,
    "compress": CompressCommand,
    "expand": ExpandCommand,
    "trunk": TrunkCommand,
    "plan": PlanCommand,
    "sweep": SweepCommand,
}
