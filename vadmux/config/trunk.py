"""Options of a trunk, live or simulated, and of its synthetic talkers and calls."""

from collections.abc import Sequence

from vadmux.config.audio import NoiseOptions
from vadmux.config.line import LineOptions
from vadmux.config.option import FileName, Need, Options, option, option_group, variant
from vadmux.config.texts import parse_rate_changes, parse_restarts, parse_saved_talkers
from vadmux.config.voice import (
    A_LISTENER,
    DETECTORS,
    ORACLE,
    DetectorOptions,
    EchoOptions,
    MultiplexOptions,
    sound_matters,
)
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.limits import CALL_S, MAX_CALL_S, MAX_ERLANGS, MAX_TALKERS, MAX_WAIT_MS
from vadmux.plugins import NameOrPlugin
from vadmux.units import MAX_BEARERS

ACTIVITY, TALKSPURT_S = 0.4, 1.0
MAX_RUN_S = 86_400
LOWEST_KBPS, HIGHEST_KBPS = 9.6, 8192
# A circuit may narrow until it carries no talker at all.
LOWEST_CIRCUIT_KBPS = 1
_MAX_RATE_CHANGES = 10_000


class NotGiven(float):
    """A default that can be told from the same number when a user gives it."""


def is_trunk(talkers: int | None, bearers: int | None, line_kbps: float | None) -> bool:
    return talkers is not None or bearers is not None or line_kbps is not None


def _speech_matters(
    whole_calls: bool,
    detector: str,
    scored_talkers: int,
    policy: str,
    everyone_fits: bool,
    saves_audio: bool,
    line_kbps: float | None,
) -> bool:
    return whole_calls or sound_matters(
        detector, scored_talkers, policy, everyone_fits, saves_audio, line_kbps
    )


A_TRUNK = Need(is_trunk, "needs `talkers` and `bearers`, or `talkers` and `line_kbps`")
FORMAT_3 = Need(lambda line_kbps: line_kbps is not None, "needs `line_kbps`")
_ALL_FIT = "all the talkers fit at once"
# A user's own policy may refuse a talker even when there is room.
_CONTENTION = Need(lambda everyone_fits, policy: not everyone_fits or ":" in policy, _ALL_FIT)
_CALLS = Need(lambda has_calls: has_calls, "no calls come and go without `erlangs`")
_RANDOM_TALKSPURTS = [
    Need(lambda whole_calls: not whole_calls, "whole calls have their own talkspurts and pauses"),
    Need(lambda timing: timing is None, "the timing file has the talkspurts and pauses"),
]


@option_group
class TrunkOptions(Options):
    """The size of a trunk, and how its talkers share it."""

    section = "The trunk"

    talkers: int | None = option(
        None,
        "The trunk's voice channels, each with one talker.",
        range=(1, MAX_TALKERS),
        needs=[Need(lambda searching: not searching, "the search finds the number of talkers")],
    )
    bearers: int | None = option(None, "The lines of 56 kbps that the talkers share.", range=(1, MAX_BEARERS))
    line_kbps: float | None = option(
        None,
        "In place of `bearers`, share one line of this rate (trunk format 3). It is the ceiling on all that "
        "an end sends, with headers, tags and parity.",
        range=(LOWEST_KBPS, HIGHEST_KBPS),
        requires=[
            Need(lambda bearers: bearers is None, "takes the place of `bearers`: give one or the other")
        ],
    )
    codec: NameOrPlugin = option(
        "adpcm",
        "The speech codec on that line: adpcm, opus, or your own module:Class. Both ends need the same.",
        metavar="NAME",
        examples=("adpcm", "opus"),
        requires=[FORMAT_3],
    )
    period_ms: int | None = option(
        None,
        "The speech in each packet on that line. A longer period spends less on headers, and adds delay.",
        choices=(20, 40, 60, 80, 100, 120),
        if_omitted="one that suits the rate",
        requires=[FORMAT_3],
    )
    bit_dropping: bool = option(
        False,
        "When active talkers outnumber the bearers, lower their bit rate before freezing anyone out.",
        requires=[A_TRUNK],
        needs=[
            Need(
                lambda line_kbps: line_kbps is None,
                "the line is set by `line_kbps`, whose bits are always shared",
            ),
            Need(
                lambda everyone_fits, talkers, bearers: not everyone_fits or talkers > bearers,
                "every talker has a bearer",
            ),
        ],
    )
    policy: NameOrPlugin = option(
        "fifo",
        "Who is frozen out when the trunk is full: the latest to start (fifo), the faintest, or as your own "
        "module:Class decides.",
        metavar="NAME",
        examples=("fifo", "faintest"),
        requires=[A_TRUNK],
        needs=[_CONTENTION],
    )
    max_wait_ms: float = option(
        0.0,
        "A talkspurt may wait this long for a bearer before it is clipped.",
        range=(0, MAX_WAIT_MS),
        requires=[A_TRUNK],
        needs=[
            Need(lambda max_wait_ms: not 0 < max_wait_ms < 10, "the wait is under one period of 10 ms"),
            Need(
                lambda max_wait_ms, period_ms: not 0 < max_wait_ms < (period_ms or 0),
                "the wait is under one period of `period_ms`",
            ),
            _CONTENTION,
        ],
    )


@option_group
class CircuitOptions(Options):
    """The simulated circuit under a trunk in format 3, where it differs from `line_kbps`."""

    section = LineOptions.section

    return_kbps: float | None = option(
        None,
        "The rate from rx back to tx.",
        range=(LOWEST_KBPS, HIGHEST_KBPS),
        if_omitted="as `line_kbps`",
        requires=[FORMAT_3],
        section=TrunkOptions.section,
    )
    rate_changes: tuple[tuple[float, float], ...] = option(
        (),
        "Change the circuit's rate at that time, unknown to the ends. The way back changes in proportion.",
        flag="rate-change",
        metavar="SECONDS:KBPS",
        parse=parse_rate_changes,
        requires=[FORMAT_3],
        needs=[
            Need(
                lambda rate_changes, run_seconds: (
                    not rate_changes or any(at_s < run_seconds for at_s, _ in rate_changes)
                ),
                "none falls within the run",
            )
        ],
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("the number of rate changes", len(self.rate_changes), 0, _MAX_RATE_CHANGES)
        for at_s, kbps in self.rate_changes:
            require_range(f"the time of a {setting('rate_changes')}", at_s, 0, MAX_RUN_S)
            require_range(f"the rate of a {setting('rate_changes')}", kbps, LOWEST_CIRCUIT_KBPS, HIGHEST_KBPS)
        if len({at_s for at_s, _ in self.rate_changes}) < len(self.rate_changes):
            raise VadmuxError(f"{setting('rate_changes')} names the same time twice")

    def circuit_kbps(self, line_kbps: float, at_s: float) -> tuple[float, float]:
        """The circuit's rates at a time: from tx to rx, and back."""
        past = [change for change in self.rate_changes if change[0] <= at_s]
        kbps = max(past)[1] if past else line_kbps
        return kbps, (self.return_kbps or line_kbps) * (kbps / line_kbps)


@option_group
class TalkerOptions(Options):
    """When synthetic talkers talk. Giving any of these to a live node makes it play such talkers."""

    section = "Synthetic talkers"

    activity: float | None = option(
        None,
        "The share of the time that each talker talks.",
        range=(0.01, 0.99),
        share=True,
        usual=(0.05, 0.95),
        if_omitted=f"{ACTIVITY:.0%}",
        requires=[A_TRUNK],
        needs=_RANDOM_TALKSPURTS,
    )
    talkspurt_s: float | None = option(
        None,
        "Mean length of a talkspurt.",
        range=(0.2, 600),
        if_omitted=f"{TALKSPURT_S:g}",
        requires=[A_TRUNK],
        needs=_RANDOM_TALKSPURTS,
    )
    timing: FileName | None = option(
        None,
        "Take measured talkspurts and pauses from this file, in place of random ones.",
        metavar="FILE.rttm",
        requires=[A_TRUNK],
    )
    whole_calls: bool = option(
        False, "Play the recordings as they are, with their pauses.", requires=[A_TRUNK]
    )


@option_group
class SpeechOptions(Options):
    """What synthetic talkers say."""

    section = TalkerOptions.section

    speech: FileName | None = option(
        None,
        "Play synthetic talkers, made from the recordings in this folder.",
        metavar="FOLDER",
        requires=[A_TRUNK],
        needs=[Need(_speech_matters, A_LISTENER.otherwise)],
    )


@option_group
class TrafficOptions(Options):
    """Synthetic calls that come and go, and call admission control."""

    section = "Calls and their admission"

    erlangs: float | None = option(
        None,
        "Offer this load of synthetic calls, which come and go on the trunk's channels.",
        range=(0.01, MAX_ERLANGS),
        requires=[A_TRUNK],
    )
    call_s: float | None = option(
        None, "Mean length of those calls.", range=(1, MAX_CALL_S), if_omitted=f"{CALL_S:g}", needs=[_CALLS]
    )
    admit_freezeout: float | None = option(
        None,
        "Refuse a call that would take freeze-out past this, such as 0.5%.",
        range=(0, 1),
        share=True,
        usual=(0.0001, 0.1),
        requires=[A_TRUNK],
        needs=[_CALLS, Need(lambda everyone_fits: not everyone_fits, _ALL_FIT)],
    )


@option_group
class SaveOptions(Options):
    """The talkers of a trunk whose audio is recorded."""

    section = "Output"

    save: Sequence[tuple[int, FileName]] = option(
        (),
        "Record a talker as received, counting from 0.",
        metavar="TALKER:FILE",
        parse=parse_saved_talkers,
        requires=[A_TRUNK],
    )


@option_group
class SearchOptions(Options):
    """The limits within which the lab looks for the most talkers that a trunk can carry."""

    section = TrunkOptions.section

    max_freezeout: float | None = option(
        None,
        "In place of `talkers`, find the most that keep freeze-out (speech lost for want of a bearer) within "
        "this, such as 0.5%.",
        range=(0, 0.5),
        share=True,
        usual=(0.0001, 0.1),
    )
    max_speech_lost: float | None = option(
        None,
        "In place of `talkers`, find the most that keep the speech lost from any cause within this.",
        range=(0, 0.5),
        share=True,
        usual=(0.0001, 0.15),
    )

    @property
    def searching(self) -> bool:
        return self.max_freezeout is not None or self.max_speech_lost is not None


@option_group
class LabTrunkOptions(Options):
    """What only a simulated trunk has."""

    section = "The run"

    seconds: float = option(60.0, "Length of the run.", range=(1, MAX_RUN_S))
    duplex: bool = option(False, "Put talkers and data at both ends.")
    transport: str = option(
        "sync",
        "What the line is, whose overhead is charged: a bare bit stream, UDP over IPv4, or a serial line "
        "with start and stop bits.",
        choices=("sync", "udp", "serial"),
        requires=[FORMAT_3],
        section=TrunkOptions.section,
    )
    keyed: bool = option(
        False,
        "Charge each packet for the tag that nodes with a shared key send. Encryption costs no more.",
        section=TrunkOptions.section,
    )
    scored_talkers: int = option(
        0,
        "Report the speech quality (PESQ and STOI) of this many talkers.",
        range=(0, MAX_TALKERS),
        flag="score",
        metavar="TALKERS",
    )
    modem_share: float = option(
        0.0,
        "The share of the talkers that send voice-band data (a fax) and no speech, such as 10%.",
        range=(0, 1),
        share=True,
        usual=(0, 0.5),
        section=TalkerOptions.section,
        needs=[
            Need(
                lambda modem_share, modems, searching: not modem_share or modems or searching,
                "the share is too small to make one modem",
            )
        ],
    )
    data_kbps: float = option(
        NotGiven(9.6),
        "The rate of a steady source of data, whose delay is reported. With `line_kbps`, it is sent only if "
        "you give this.",
        range=(0.001, 100_000),
        section=MultiplexOptions.section,
    )
    restarts: tuple[tuple[str, float], ...] = option(
        (),
        "Restart the end tx or rx at that time.",
        flag="restart",
        metavar="END:SECONDS",
        parse=parse_restarts,
        section=LineOptions.section,
        needs=[
            Need(
                lambda restarts, seconds: not restarts or any(at_s < seconds for _, at_s in restarts),
                "none falls within the run",
            )
        ],
    )
    detector: NameOrPlugin = variant(
        DetectorOptions,
        "detector",
        help=f"The voice activity detector: {', '.join(DETECTORS)}, module:Class, or {ORACLE} for the true "
        "talkspurts.",
    )


@option_group
class TrunkRunOptions(
    TalkerOptions,
    TrafficOptions,
    LabTrunkOptions,
    NoiseOptions,
    DetectorOptions,
    EchoOptions,
    MultiplexOptions,
    CircuitOptions,
    LineOptions,
    TrunkOptions,
):
    """The options of `TrunkRun`, and so of the trunk command and of sweeps of trunks."""
