"""One direction of a trunk run: its talkers, and all that is measured of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, SILENT
from vadmux.codec.delay import Delay
from vadmux.lab.quality import rating_figures
from vadmux.lab.summaries import some_of
from vadmux.lab.trunk.figures import TrunkTally
from vadmux.lab.trunk.line import Carried
from vadmux.lab.trunk.packet_figures import PacketTally
from vadmux.lab.trunk.quality import QualityTally
from vadmux.lab.trunk.realign import FrozenSpeech, Realigner
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.trace import Table, Tracer
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_MS, PERIOD_SAMPLES, RATE_MODE_COSTS
from vadmux.trunk.sender import TrunkSent
from vadmux.trunk.terminal import SLACK_PERIODS
from vadmux.units import Array, Figures, Flags, Samples
from vadmux.wire.floor import floor_bits


@dataclass(frozen=True)
class TrunkResult:
    """The result of a simulated trunk run.

    `figures` has the JSON keys of `vadmux trunk`.

    `heard` and `said` have aligned 12 kHz float32 [sample] for each talker that was kept. A talkspurt that
    waited is put back where it was said. `trace` and `clips` have an array for each column of the files that
    the command writes. On a duplex trunk, `far` has all of these for the talkers of the far end.
    `run` has the settings, with the number of talkers that a search found.
    """

    figures: Figures
    heard: dict[int, Samples]
    said: dict[int, Samples] = field(default_factory=dict)
    trace: Table | None = None
    clips: Table | None = None
    far: "TrunkResult | None" = None
    run: TrunkRun | None = None

    def __repr__(self) -> str:
        names = "talkers", "bearers", "line_kbps", "seconds", "freezeout", "speech_lost", "pesq"
        return f"<TrunkResult: {some_of(self.figures, *names)}>"


def _speech_alone(carried: Carried, speakers: int) -> Carried:
    """The same block without the voice-band data channels, which come last."""

    def own(rows: Array) -> Array:
        return np.ascontiguousarray(rows[:, :speakers])

    sent, modes = carried.sent, own(carried.sent.shares.modes)
    bits = (np.take(RATE_MODE_COSTS, -modes, mode="clip") * (modes < SILENT)).reshape(len(sent.wanted), -1)
    if carried.use:
        bits = np.rint(own(carried.use.talker_kbps) * PERIOD_MS).astype(np.int32)
    shares = sent.shares._replace(modes=modes, speech_bits=bits.sum(axis=1, dtype=np.int32))
    sent = TrunkSent(
        sent.lines, own(sent.wanted), own(sent.granted), shares, own(sent.lags), own(sent.waiting)
    )
    return carried._replace(
        said=own(carried.said),
        speech=own(carried.speech),
        sent=sent,
        heard=own(carried.heard),
        modes=own(carried.modes),
    )


def _at_full_rate(carried: Carried) -> Flags:
    """As [frame, channel]. In format 3, only admitted voice-band data has ADPCM's full rate for sure."""
    sent = carried.sent
    if carried.use:
        return (sent.admitted & sent.granted).repeat(PERIOD_FRAMES, axis=0)
    return np.equal(sent.shares.modes, FULL_RATE)


class DirectionMeter:
    """All the measurements of one direction of a trunk.

    It measures the same `total` periods as they are sent, as they arrive, and as they are heard. They arrive
    `line_periods` after they are sent, and are all measured within `late` periods.
    """

    def __init__(
        self,
        run: TrunkRun,
        total: int,
        line_periods: int,
        filter_samples: int,
        keep: Sequence[int],
        trace: bool,
        far: bool = False,
    ) -> None:
        self._mix = mix = run.mix(far=far)
        talkers, most_lag = mix.speakers, run.sharing().max_wait_periods
        scored = min(run.scored_talkers, talkers)
        self._run, self._total, self._line_periods = run, total, line_periods
        self._listened = sorted({*range(scored), *keep})
        self._kept: dict[int, list[tuple[Samples, Samples]]] = {talker: [] for talker in keep}
        if run.line_kbps is None:
            floor = floor_bits(int(run.data_floor_kbps))
            self._tally = TrunkTally(run.plan(), total, run.data_kbps, floor, run.follows_formula, mix)
        else:
            self._tally = PacketTally(run, far, total)
        self._quality = QualityTally(scored)
        self._tracer = Tracer(talkers, total) if trace else None
        self._frozen_speech = FrozenSpeech(talkers, most_lag)
        self._realigner = (
            Realigner(talkers, self._listened, most_lag, line_periods, filter_samples) if most_lag else None
        )
        self.late = line_periods + (self._realigner.late if self._realigner else 0)
        self._said = Delay(self.late * PERIOD_SAMPLES + filter_samples, len(self._listened))
        self._pattern, self._speech = (Delay(self.late * PERIOD_FRAMES, talkers, np.bool_) for _ in range(2))
        self._slots = Delay(line_periods - SLACK_PERIODS, 1, np.int32)

    def add(self, now: int, pattern: Flags, carried: Carried, in_call: Flags | None = None) -> None:
        """Measure a block that starts at the period `now`. `pattern` marks its frames of true speech."""
        if (use := carried.use) and isinstance(self._tally, PacketTally):
            self._measure(self._tally.add_use, now, len(carried.trusted), *use)
            if self._tracer:
                self._measure(self._tracer.add_use, now, len(carried.trusted), *use)
        if self._mix.modems:
            whole = _at_full_rate(carried)[:, self._mix.speakers :]
            self._measure(self._tally.add_modems, now, len(carried.trusted), whole)
            carried = _speech_alone(carried, self._mix.speakers)
        sent, count = carried.sent, len(carried.trusted)
        bits, slots = sent.shares.speech_bits, sent.shares.slots
        self._measure(self._tally.add_sent, now, count, sent.wanted, sent.granted, sent.lags, bits, slots)
        if in_call is not None:
            self._measure(self._tally.add_calls, now, count, np.tile(in_call, (count, 1)))
        if self._tracer:
            talking = pattern.reshape(count, PERIOD_FRAMES, -1).sum(axis=1)
            speech = self._frozen_speech.process(talking, sent.wanted & ~sent.granted, sent.lags)
            rows = talking, speech, sent.wanted, sent.granted, sent.waiting, bits, slots
            self._measure(self._tracer.add_sent, now, count, *rows)
            self._measure(self._tracer.add_arrived, now - self._line_periods, count, carried.trusted)
        arrived = self._slots.process(slots[:, None])[:, 0], carried.trusted, carried.delivered
        self._measure(self._tally.add_arrived, now - self._line_periods + SLACK_PERIODS, count, *arrived)
        reached, heard = carried.modes < SILENT, carried.heard[:, self._listened]
        if self._realigner:
            reached, heard = self._realigner.process(sent, reached, heard)
        pattern, speech = self._pattern.process(pattern), self._speech.process(carried.speech)
        said = self._said.process(carried.said[:, self._listened])
        self._measure(
            self._add_heard, now - self.late + SLACK_PERIODS, count, pattern, speech, reached, said, heard
        )

    def _measure(self, add: Callable[..., None], first: int, count: int, *blocks: Array) -> None:
        """Hand on what falls within the run. A block's rows are periods, frames or samples."""
        start, end = max(-first, 0), min(self._total - first, count)
        if start < end:
            add(
                first + start,
                *(rows[start * len(rows) // count : end * len(rows) // count] for rows in blocks),
            )

    def _add_heard(
        self, first: int, pattern: Flags, speech: Flags, reached: Flags, said: Samples, heard: Samples
    ) -> None:
        self._tally.add_heard(first, pattern, speech, reached)
        self._quality.add(said, heard, pattern, reached)
        for talker, blocks in self._kept.items():
            column = self._listened.index(talker)
            blocks.append((heard[:, column].copy(), said[:, column].copy()))

    def result(self, delay_ms: float, call_chances: Array | None = None) -> TrunkResult:
        """`delay_ms` is from mouth to ear, before any wait."""
        scores = self._quality.figures()
        heard, said = (
            {talker: np.concatenate([pair[side] for pair in blocks]) for talker, blocks in self._kept.items()}
            for side in (0, 1)
        )
        trace, clips = self._tracer.tables() if self._tracer else (None, None)
        return TrunkResult(
            self._tally.figures(call_chances)
            | scores
            | rating_figures(scores, delay_ms, self._tally.waits_ms),
            heard,
            said,
            trace,
            clips,
            run=self._run,
        )
