"""The settings of a simulated trunk."""

import os
from dataclasses import KW_ONLY, dataclass, field

from vadmux.config.effect import without_effect
from vadmux.config.option import build, positional, values_for
from vadmux.config.trunk import ACTIVITY, MAX_RUN_S, TALKSPURT_S, SpeechOptions, TrunkRunOptions
from vadmux.config.voice import ORACLE as ORACLE, DetectorOptions
from vadmux.detect.gate import check_gate
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.lab.echo import Echo
from vadmux.lab.trunk.modems import Mix
from vadmux.limits import CALL_S
from vadmux.line import LineSettings
from vadmux.media.files import FileName
from vadmux.traffic.calls import Traffic
from vadmux.traffic.noise import Noise, noise_source
from vadmux.traffic.timing import Timing
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.policy import BUILT_IN, Sharing
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.units import Samples
from vadmux.voice import VoiceSettings
from vadmux.wire.floor import floor_bits

MAX_RESTARTS = 10_000


@positional(
    "talkers bearers activity talkspurt_s seconds bit_dropping detector lookahead_ms hangover_ms ber seed "
    "whole_calls scored_talkers data_kbps detector_settings timing burst_rate burst_ms slip_rate delay_ms "
    "jitter_ms outages restarts data_floor_kbps policy max_wait_ms duplex noise snr loss reorder_ms "
    "modem_share fec echo_loss_db echo_delay_ms echo_cancel erlangs call_s admit_freezeout"
)
@dataclass(frozen=True)
class TrunkRun(TrunkRunOptions):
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

    # The other fields are inherited. These differ from the command's options in their type or default.
    talkers: int = field()
    bearers: int = field()
    _: KW_ONLY
    activity: float = ACTIVITY
    talkspurt_s: float = TALKSPURT_S
    call_s: float = CALL_S
    timing: FileName | Timing | None = None  # type: ignore[assignment]
    noise: FileName | Samples | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.plan()
        require_range("the seed", self.seed, 0, 2**63)
        self.line()
        if self.fec:
            from vadmux.trunk.coded_plan import CodedPlan

            CodedPlan.of(self.plan())
        require_range("the number of restarts", len(self.restarts), 0, MAX_RESTARTS)
        for end, at_s in self.restarts:
            if end not in ("tx", "rx"):
                raise VadmuxError(f"the end that restarts is tx or rx, not {end!r}")
            require_range("a restart's time", at_s, 0, MAX_RUN_S)
        check_gate(*self.gate_ms())
        if self.detector == ORACLE and self.detector_settings:
            raise VadmuxError("the oracle has no settings")
        if self.timing is not None and self.whole_calls:
            raise VadmuxError("whole calls have their own timing; give one or the other")
        self.sharing()
        self.echo()
        Traffic(1 if self.erlangs is None else self.erlangs, self.call_s)
        if (self.noise is None) != (self.snr is None):
            example = f"{setting('noise', 'white')} {setting('snr', 10)}"
            raise VadmuxError(f"{setting('noise')} and {setting('snr')} go together, as in {example}")

    def plan(self) -> TrunkPlan:
        """The sizes that both ends work out."""
        return TrunkPlan(self.talkers, self.bearers, self.bit_dropping)

    def mix(self, talkers: int | None = None) -> Mix:
        """Its channels of speech and of voice-band data, or those of a trunk with so many `talkers`."""
        return Mix.of(TrunkPlan(talkers or self.talkers, self.bearers, self.bit_dropping), self.modem_share)

    def line(self) -> LineSettings:
        """The faults of the bearers."""
        return build(LineSettings, self)

    def sharing(self) -> Sharing:
        """Who goes without a bearer, and how long a talkspurt may wait."""
        return Sharing(self.policy, self.max_wait_ms)

    def echo(self) -> Echo:
        """What comes back at each end, and whether it is cancelled. It takes talkers at both."""
        echo = build(Echo, self)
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
        return VoiceSettings(**values_for(DetectorOptions, self))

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
        # The recordings are an argument of the run, but their option has needs like any other.
        return without_effect(self, SpeechOptions(), **self.facts(searching))

    def facts(self, searching: bool = False, saves_audio: bool = False) -> dict[str, object]:
        """What the needs of its options ask about this run, beyond the values of the options."""
        plan, mix, floor = self.plan(), self.mix(), floor_bits(self.data_floor_kbps)
        everyone_fits = not searching and mix.has_room
        floor_is_met = False
        if everyone_fits and floor and not self.fec:
            data_slots = RateModeSelector(plan).costs(self.talkers, 0, mix.admitted)[1]
            floor_is_met = data_slots >= plan.floor_slots(floor)
        return {
            "everyone_fits": everyone_fits,
            "floor_is_met": floor_is_met,
            "has_calls": self.erlangs is not None,
            "modems": mix.modems,
            "run_seconds": self.seconds,
            "saves_audio": saves_audio,
            "searching": searching,
        }
