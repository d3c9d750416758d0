"""The settings of a simulated trunk."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from vadmux.codec.samples import one_channel
from vadmux.config.effect import without_effect
from vadmux.config.option import build, positional, values_for
from vadmux.config.trunk import (
    ACTIVITY,
    MAX_RUN_S,
    TALKSPURT_S,
    NotGiven,
    SpeechOptions,
    TrunkOptions,
    TrunkRunOptions,
)
from vadmux.config.voice import ORACLE as ORACLE, DetectorOptions
from vadmux.detect.gate import check_gate
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.lab.echo import Echo
from vadmux.lab.trunk.modems import Mix
from vadmux.limits import CALL_S
from vadmux.line import LineSettings
from vadmux.media.files import FileName
from vadmux.packet_trunk.choice import choose_plan
from vadmux.packet_trunk.link.medium import UDP, Medium
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.traffic.calls import Traffic
from vadmux.traffic.noise import Noise, noise_source
from vadmux.traffic.timing import Timing
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.policy import BUILT_IN, Sharing
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.units import FRAME_MS, Samples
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
    """The settings of a simulated trunk, as `vadmux trunk` takes them.

    It has `bearers` of 56 kbps, or in format 3 one line of `line_kbps`. That line has a `codec`, which may be
    a Codec or its class, and a `transport`. Each of its `rate_changes` is a time in seconds and a rate in
    kbps. It carries data only if `data_kbps` or `data_floor_kbps` is given.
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
    bearers: int | None = None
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
        if self.line_kbps is not None:
            self._check_format_3()
        elif self.fec:
            from vadmux.trunk.coded_plan import CodedPlan

            CodedPlan.of(TrunkPlan(self.talkers, self.plan().bearers, self.bit_dropping))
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
        if not isinstance(self.noise, str | os.PathLike | None):
            one_channel(self.noise)
        if (self.noise is None) != (self.snr is None):
            example = f"{setting('noise', 'white')} {setting('snr', 10)}"
            raise VadmuxError(f"{setting('noise')} and {setting('snr')} go together, as in {example}")

    def _check_format_3(self) -> None:
        if self.reorder_ms and self.transport != UDP:
            raise VadmuxError(
                f"{setting('reorder_ms')} needs {setting('transport', UDP)}: a stream keeps its order"
            )
        if self.duplex and self.return_kbps is not None:
            require_range(setting("data_floor_kbps"), self.data_floor_kbps, 0, self.return_kbps)

    def plan(self) -> TrunkPlan | PacketPlan:
        """The sizes that both ends work out. In format 3, they are those of the direction from tx."""
        return self._plans(self.talkers)[0]

    def packet_plans(self) -> list[PacketPlan]:
        """The plans of tx and of rx in format 3."""
        return [plan for plan in self._plans(self.talkers) if isinstance(plan, PacketPlan)]

    def _plans(self, talkers: int) -> Sequence[TrunkPlan | PacketPlan]:
        """Both directions have one period in the lab, which by default suits the narrower."""
        options = build(TrunkOptions, self, talkers=talkers)
        plan = choose_plan(options, Medium(self.transport), self.keyed)
        if isinstance(plan, TrunkPlan) or self.return_kbps is None:
            return plan, plan
        back = replace(plan, line_kbps=self.return_kbps, period_ms=self.period_ms or 0)
        return [replace(each, period_ms=max(plan.period_ms, back.period_ms)) for each in (plan, back)]

    def mix(self, talkers: int | None = None, far: bool | None = None) -> Mix:
        """Its channels of speech and of voice-band data, or those of a trunk with so many `talkers`.

        Unless `far` chooses a direction, it is the narrower of those that have talkers.
        """
        if far is None:
            mixes = [self.mix(talkers, each) for each in (False, True)[: 1 + self.duplex]]
            return min(mixes, key=lambda mix: (mix.admitted, mix.room))
        plan = self._plans(talkers or self.talkers)[far]
        mix = Mix.of(plan, self.modem_share)
        if isinstance(plan, PacketPlan):
            return mix._replace(room=plan.room_beside(mix.admitted, self.data_floor_kbps))
        return mix

    @property
    def steady_kbps(self) -> float | None:
        """The rate of the steady source of data, if one was asked for."""
        return None if isinstance(self.data_kbps, NotGiven) else self.data_kbps

    @property
    def reports_data_delay(self) -> bool:
        """Whether the run measures the delay of data. If so, None means that the line cannot keep up."""
        return self.line_kbps is None or self.steady_kbps is not None

    @property
    def sends_data(self) -> bool:
        """In format 3, data that waits lowers the rate of speech, so none is sent unless it is asked for."""
        return self.reports_data_delay or self.data_floor_kbps > 0

    @property
    def sends_parity(self) -> bool:
        """Whether FEC has any fault to answer."""
        faults = self.ber, self.burst_rate, self.slip_rate, self.loss, self.outages, self.rate_changes
        return self.fec and any(faults)

    @property
    def room_varies(self) -> bool:
        """Whether parity or a narrowed circuit may leave a line in format 3 less room than its plan has."""
        return self.line_kbps is not None and (self.sends_parity or bool(self.rate_changes))

    def line_in_words(self) -> str:
        """Its bearers or its rates, for a title."""
        if self.bearers is not None:
            return f"{self.bearers:,} bearer{'s' * (self.bearers > 1)}"
        back = "" if self.return_kbps is None else f" ({self.return_kbps:,g} back)"
        return f"a line of {self.line_kbps:,g} kbit/s{back}"

    def line(self) -> LineSettings:
        """The faults of the line."""
        return build(LineSettings, self)

    def sharing(self) -> Sharing:
        """Who goes without a bearer, and how long a talkspurt may wait."""
        sharing = Sharing(self.policy, self.max_wait_ms)
        if self.line_kbps is None:
            return sharing
        period_ms = self.packet_plans()[0].period_ms
        return replace(sharing, max_wait_ms=sharing.periods_of_wait(period_ms) * period_ms)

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
        return self.policy in BUILT_IN and not waits and not (self.fec and self.ber) and not self.room_varies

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
        plan, mix = self.plan(), self.mix()
        everyone_fits = not searching and mix.has_room and not self.room_varies
        floor_is_met = False
        if isinstance(plan, TrunkPlan) and everyone_fits and self.data_floor_kbps and not self.fec:
            floor = floor_bits(int(self.data_floor_kbps))
            data_slots = RateModeSelector(plan).costs(self.talkers, 0, mix.admitted)[1]
            floor_is_met = data_slots >= plan.floor_slots(floor)
        return {
            "everyone_fits": everyone_fits,
            "floor_is_met": floor_is_met,
            "has_calls": self.erlangs is not None,
            "modems": mix.modems,
            "period_ms": plan.period_frames * FRAME_MS,
            "run_seconds": self.seconds,
            "saves_audio": saves_audio,
            "searching": searching,
        }
