"""The settings of a simulated trunk."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields

from vadmux.detect.gate import check_gate
from vadmux.errors import VadmuxError, require_range
from vadmux.lab.trunk.timing import Timing
from vadmux.line import LineSettings
from vadmux.media.files import FileName
from vadmux.trunk.plan import MAX_TALKERS, TrunkPlan
from vadmux.voice import VoiceSettings
from vadmux.wire.floor import floor_bits

ORACLE = "oracle"
MAX_SECONDS = 86_400
MAX_RESTARTS = 10_000


def parse_restarts(texts: Iterable[str] | None) -> tuple[tuple[str, float], ...]:
    """Read restarts written as END:SECONDS."""
    restarts = []
    for text in texts or ():
        end, _, seconds = text.partition(":")
        try:
            restarts.append((end.strip().lower(), float(seconds)))
        except ValueError:
            raise VadmuxError(f"a restart is END:SECONDS, such as rx:2.5, not {text!r}") from None
    return tuple(restarts)


@dataclass(frozen=True)
class TrunkRun:
    """The settings of a trunk of 56 kbps bearers, as `vadmux trunk` takes them.

    `activity` is a share from 0 to 1 and `ber` a chance for each bit. The other names end in their units.
    `timing` names an RTTM file, whose talkspurts then take the place of `activity` and `talkspurt_s`.
    The line's faults are as in LineSettings. Each restart is an end, "tx" or "rx", and a time in seconds.
    """

    talkers: int
    bearers: int
    activity: float = 0.4
    talkspurt_s: float = 1.0
    seconds: float = 60.0
    bit_dropping: bool = False
    detector: str = "stepsize"
    lookahead_ms: float | None = None
    hangover_ms: float | None = None
    ber: float = 0.0
    seed: int = 0
    whole_calls: bool = False
    scored_talkers: int = 0
    data_kbps: float = 9.6
    detector_settings: Mapping[str, object] = field(default_factory=dict)
    timing: FileName | Timing | None = None
    burst_rate: float = 0.0
    burst_ms: float = 10.0
    slip_rate: float = 0.0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    outages: tuple[tuple[float, float], ...] = ()
    restarts: tuple[tuple[str, float], ...] = ()
    data_floor_kbps: int = 0

    def __post_init__(self) -> None:
        self.plan()
        require_range("activity", self.activity, 0.01, 0.99)
        require_range("the mean talkspurt in seconds", self.talkspurt_s, 0.2, 600)
        require_range("seconds", self.seconds, 1, MAX_SECONDS)
        require_range("the number of talkers to score", self.scored_talkers, 0, MAX_TALKERS)
        require_range("the data rate in kbps", self.data_kbps, 0.001, 100_000)
        require_range("the seed", self.seed, 0, 2**63)
        self.line()
        floor_bits(self.data_floor_kbps)
        require_range("the number of restarts", len(self.restarts), 0, MAX_RESTARTS)
        for end, at_s in self.restarts:
            if end not in ("tx", "rx"):
                raise VadmuxError(f"the end that restarts is tx or rx, not {end!r}")
            require_range("a restart's time", at_s, 0, MAX_SECONDS)
        check_gate(*self.gate_ms())
        if self.detector == ORACLE and self.detector_settings:
            raise VadmuxError("the oracle has no settings")
        if self.timing is not None and self.whole_calls:
            raise VadmuxError("whole calls have their own timing; give one or the other")

    def plan(self) -> TrunkPlan:
        """The sizes that both ends work out."""
        return TrunkPlan(self.talkers, self.bearers, self.bit_dropping)

    def line(self) -> LineSettings:
        """The faults of the bearers."""
        return LineSettings(**{each.name: getattr(self, each.name) for each in fields(LineSettings)})

    def voice(self) -> VoiceSettings:
        """Each talker's detector and gate."""
        return VoiceSettings(self.detector, self.detector_settings, self.lookahead_ms, self.hangover_ms)

    def gate_ms(self) -> tuple[float, float]:
        """The look-ahead and the hangover in force."""
        if self.detector == ORACLE:
            return self.lookahead_ms or 0.0, self.hangover_ms or 0.0
        voice = self.voice()
        return voice.gate_ms(voice.make_detector())
