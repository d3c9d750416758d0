"""The settings of a simulated trunk."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields

from vadmux.detect.gate import check_gate
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.lab.echo import Echo
from vadmux.lab.idle import idle_in_voice, idle_on_line
from vadmux.lab.trunk.modems import Mix
from vadmux.line import LineSettings
from vadmux.media.files import FileName
from vadmux.signalling.admission import check_limit
from vadmux.traffic.calls import CALL_S, Traffic
from vadmux.traffic.noise import Noise, noise_source
from vadmux.traffic.timing import Timing
from vadmux.trunk.plan import MAX_TALKERS, TrunkPlan
from vadmux.trunk.policy import BUILT_IN, FIFO, Sharing
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.units import Samples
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
    `policy` and `max_wait_ms` are as in Sharing. `duplex` puts as many talkers, and data, at the far end.
    `noise` is "white", "hoth", an audio file or 12 kHz samples, and is added `snr` dB below the speech.
    `modem_share` is the share of the `talkers` who send faxes all the time, and do not speak.
    `fec` turns on error correction at both ends.
    With `duplex`, what each end plays comes back `echo_loss_db` fainter and `echo_delay_ms` later.
    With `erlangs`, calls that last `call_s` on average come and go, and `talkers` is the number of channels.
    `admit_freezeout` refuses a call that would take freeze-out past that share.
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
    policy: str = FIFO
    max_wait_ms: float = 0.0
    duplex: bool = False
    noise: FileName | Samples | None = None
    snr: float | None = None
    loss: float = 0.0
    reorder_ms: float = 0.0
    modem_share: float = 0.0
    fec: bool = False
    echo_loss_db: float | None = None
    echo_delay_ms: float = Echo.echo_delay_ms
    echo_cancel: bool = False
    erlangs: float | None = None
    call_s: float = CALL_S
    admit_freezeout: float | None = None

    def __post_init__(self) -> None:
        self.plan()
        require_range("activity", self.activity, 0.01, 0.99)
        require_range("the mean talkspurt in seconds", self.talkspurt_s, 0.2, 600)
        require_range("seconds", self.seconds, 1, MAX_SECONDS)
        require_range("the number of talkers to score", self.scored_talkers, 0, MAX_TALKERS)
        require_range("the data rate in kbps", self.data_kbps, 0.001, 100_000)
        require_range("the share of modems", self.modem_share, 0, 1)
        require_range("the seed", self.seed, 0, 2**63)
        self.line()
        floor_bits(self.data_floor_kbps)
        if self.fec:
            from vadmux.trunk.coded_plan import CodedPlan

            CodedPlan.of(self.plan())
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
        self.sharing()
        self.echo()
        Traffic(1 if self.erlangs is None else self.erlangs, self.call_s)
        check_limit(self.admit_freezeout or 0)
        if (self.noise is None) != (self.snr is None):
            example = f"{setting('noise', 'white')} {setting('snr', 10)}"
            raise VadmuxError(f"{setting('noise')} and {setting('snr')} go together, as in {example}")
        require_range("the SNR in dB", self.snr or 0, -40, 100)

    def plan(self) -> TrunkPlan:
        """The sizes that both ends work out."""
        return TrunkPlan(self.talkers, self.bearers, self.bit_dropping)

    def mix(self, talkers: int | None = None) -> Mix:
        """Its speakers and modems, or those of a trunk with so many `talkers`."""
        return Mix.of(TrunkPlan(talkers or self.talkers, self.bearers, self.bit_dropping), self.modem_share)

    def line(self) -> LineSettings:
        """The faults of the bearers."""
        return LineSettings(**{each.name: getattr(self, each.name) for each in fields(LineSettings)})

    def sharing(self) -> Sharing:
        """Who goes without a bearer, and how long a talkspurt may wait."""
        return Sharing(self.policy, self.max_wait_ms)

    def echo(self) -> Echo:
        """What comes back at each end, and whether it is cancelled. It takes talkers at both."""
        echo = Echo(self.echo_loss_db, self.echo_delay_ms, self.echo_cancel)
        return echo if self.duplex else Echo()

    def traffic(self) -> Traffic | None:
        """The calls that are offered, if they come and go."""
        return None if self.erlangs is None else Traffic(self.erlangs, self.call_s)

    def added_noise(self) -> Noise | None:
        """The noise that the talkers are in. A file is read now."""
        if self.noise is None or self.snr is None:
            return None
        is_name = isinstance(self.noise, str | os.PathLike)
        return Noise(noise_source(self.noise) if is_name else self.noise, self.snr, self.seed)  # type: ignore[arg-type]

    @property
    def follows_formula(self) -> bool:
        """The binomial law needs a trunk where nobody waits, and no bearer is idle while anyone wants one."""
        waits = self.sharing().max_wait_periods and not self.mix().has_room
        # Parity takes room that the formulas know nothing of.
        return self.policy in BUILT_IN and not waits and not (self.fec and self.ber)

    def voice(self) -> VoiceSettings:
        """Each talker's detector and gate."""
        return VoiceSettings(self.detector, self.detector_settings, self.lookahead_ms, self.hangover_ms)

    def gate_ms(self) -> tuple[float, float]:
        """The look-ahead and the hangover in force."""
        if self.detector == ORACLE:
            return self.lookahead_ms or 0.0, self.hangover_ms or 0.0
        voice = self.voice()
        return voice.gate_ms(voice.make_detector())

    def without_effect(self, searching: bool = False) -> dict[str, str]:
        """Each setting that can change no figure of this run, whatever its value, and why.

        "speech" stands for the recordings. When `searching`, a limit will decide the number of talkers.
        """
        plan, mix, floor = self.plan(), self.mix(), floor_bits(self.data_floor_kbps)
        roomy = not searching and mix.has_room
        unheard = (
            self.detector in (ORACLE, "always") and not self.scored_talkers and (self.policy == FIFO or roomy)
        )
        deaf = f"the detector {self.detector!r} does not listen, and no talker is scored"
        own_timing = "whole calls have their own" if self.whole_calls else "the timing file has the"
        cases = [
            (
                ("activity", "talkspurt_s"),
                self.whole_calls or self.timing is not None,
                f"{own_timing} talkspurts and pauses",
            ),
            (("admit_freezeout",), roomy, "all the talkers fit at once"),
            (
                ("call_s", "admit_freezeout"),
                self.erlangs is None,
                f"no calls come and go without {setting('erlangs')}",
            ),
            (("talkers",), searching, "the search finds the number of talkers"),
            (("policy", "max_wait_ms"), roomy and self.policy in BUILT_IN, "all the talkers fit at once"),
            (
                ("max_wait_ms",),
                self.max_wait_ms and not self.sharing().max_wait_periods,
                "waits are whole periods of 10 ms",
            ),
            (("bit_dropping",), roomy and self.talkers <= self.bearers, "every talker has a bearer"),
            (
                ("data_floor_kbps",),
                roomy
                and floor
                and not self.fec
                and RateModeSelector(plan).costs(self.talkers, 0, mix.admitted)[1] >= plan.floor_slots(floor),
                "data gets more than that even when everyone talks",
            ),
            (("modem_share",), self.modem_share and not (searching or mix.modems), "it comes to no modem"),
            (("noise", "snr", "echo_loss_db", "echo_delay_ms"), unheard, deaf),
            (("speech",), unheard and not self.whole_calls, deaf),
            (
                ("restarts",),
                self.restarts and all(at_s >= self.seconds for _, at_s in self.restarts),
                "none falls within the run",
            ),
        ]
        idle = {name: reason for names, applies, reason in cases if applies for name in names}
        if self.detector != ORACLE:
            idle |= idle_in_voice(self.voice(), has_data=True)
        idle |= self.echo().without_effect(None if self.duplex else "duplex")
        return idle | idle_on_line(self.line(), self.seconds)
