"""The measurements of a trunk run, gathered block by block in bounded memory.

A figure's confidence interval is the widest of three: from the spread over stretches of the run, from the
spread over its talkers, and from the binomial formula at both ends of the activity's interval. The last
matters because overloads are rare, so a run that happens to see few would give too narrow an interval. The
formula does not cover waiting or custom policies. For those, it only scales the measured interval.

When calls come and go, one run meets only a few of the possible numbers of calls. So the formula is averaged
over their long-run distribution, and the interval reaches from the run's own figure to that average.
"""

import math
from collections import Counter
from functools import cached_property

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.lab import intervals
from vadmux.lab.trunk.modems import Mix
from vadmux.lab.trunk.occupancy import Occupancy
from vadmux.trunk.clips import Clips
from vadmux.trunk.plan import BASIC, EXTENDED, FULL_RATE_BITS, PERIOD_FRAMES, PERIOD_MS, TrunkPlan, TrunkSizes
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.trunk.theory import busy_wait_theory
from vadmux.units import FRAME_MS, FRAME_SAMPLES, PAYLOAD_BITS, Array, Figures, Flags, Ints

BATCHES = 10
# An interval that reaches this far has no upper end.
NO_BOUND_MS = 86_400_000
CLIP_EDGES_MS = (16, 32, 64, 128, 256, 512)


def _by_period(per_frame: Array) -> Array:
    return per_frame.reshape(len(per_frame) // PERIOD_FRAMES, -1).sum(axis=1)


def _spread(counts: Counter[int]) -> tuple[Array, Array, int]:
    """From counts of lengths in periods: each length in ms, its count, and the 95th percentile."""
    lengths = np.array(sorted(counts), np.int64)
    numbers = np.array([counts[length] for length in lengths], np.int64)
    lengths *= PERIOD_MS
    most = lengths[np.searchsorted(np.cumsum(numbers), 0.95 * numbers.sum())] if counts else 0
    return lengths, numbers, int(most)


def ratio_figure(name: str, parts: Array, wholes: Array, *bounds: float, at_least: float = 0.0) -> Figures:
    """A ratio of sums over the batches, with an interval that also reaches each of the `bounds`."""
    if not wholes.sum():
        return {name: None, f"{name}_ci": None}
    ratio = float(parts.sum() / wholes.sum())
    reaches = (abs(bound - ratio) for bound in bounds)
    return {
        name: ratio,
        f"{name}_ci": intervals.widest(intervals.of_ratio(parts, wholes), at_least, *reaches),
    }


class TrunkTally:
    """The running totals from which one direction's figures and their intervals are computed.

    Speech is sent, arrives and is heard at different times. So each `add` is told its `first` period.
    """

    def __init__(
        self,
        plan: TrunkSizes,
        total_periods: int,
        data_kbps: float,
        floor: int = 0,
        follows_formula: bool = True,
        mix: Mix | None = None,
    ) -> None:
        self._plan, self._total_periods, self._frames = plan, total_periods, total_periods * PERIOD_FRAMES
        self._mix = mix = mix or Mix.of(plan, 0)
        self._offered_bits, self._floor = data_kbps * FRAME_MS, floor
        # Voice-band data that is queued wants a bearer all the time, which the formula does not allow for.
        self._follows_formula = follows_formula and mix.admitted == mix.modems
        self._backlog = self._bits_delivered = self._slots_arrived = 0.0
        self._sums: dict[str, Array] = {}
        self._by_talker = {name: np.zeros(mix.speakers) for name in ("spoken", "missed", "wanted", "in_call")}
        # The periods with 0, 1, ... calls, if they come and go.
        self._by_calls = np.zeros(mix.speakers + 1)
        self._own = self._long_run = Occupancy(mix)
        self._freezeouts = Clips(mix.speakers)
        self._clips: Counter[int] = Counter()
        self._waits: Counter[int] = Counter()
        self._lost_messages = 0
        self._wanted = Delay(1, mix.speakers, np.bool_)

    def add_sent(
        self, first: int, wanted: Flags, granted: Flags, lags: Ints, speech_bits: Ints, slots: Ints
    ) -> None:
        onsets = wanted & ~self._wanted.process(wanted)
        self._add_up(
            first,
            frames=np.full(len(wanted), PERIOD_FRAMES),
            wanted=wanted.sum(axis=1) * PERIOD_FRAMES,
            carried=granted.sum(axis=1) * PERIOD_FRAMES,
            talkspurts=onsets.sum(axis=1),
            waited_ms=(lags * onsets).sum(axis=1) * PERIOD_MS,
            speech_bits=speech_bits,
            slots=slots,
        )
        self._by_talker["wanted"] += wanted.sum(axis=0) * PERIOD_FRAMES
        self._clips.update(self._freezeouts.process(wanted, granted))
        self._waits.update(lags[onsets].tolist())

    def add_calls(self, first: int, in_call: Flags) -> None:
        self._add_up(first, in_call=(calls := in_call.sum(axis=1)) * PERIOD_FRAMES)
        self._by_talker["in_call"] += in_call.sum(axis=0) * PERIOD_FRAMES
        np.add.at(self._by_calls, calls, 1)

    def add_modems(self, first: int, whole: Flags) -> None:
        """For each [frame, modem]: whether it was sent with all its bits."""
        self._add_up(first, whole=_by_period(whole))

    def add_arrived(self, first: int, slots: Ints, trusted: Flags, delivered: Array) -> None:
        """For each period: its data slots, whether its assignment message arrived, and the user bytes."""
        slots = slots * trusted
        self._bits_delivered += 8 * delivered.sum()
        self._slots_arrived += slots.sum()
        served = slots * self._bits_delivered / max(self._slots_arrived, 1) / PERIOD_FRAMES
        backlog = self._queue(served.repeat(PERIOD_FRAMES))
        self._add_up(first, backlog=_by_period(backlog), data_bits=8 * delivered)
        self._lost_messages += len(trusted) - int(trusted.sum())

    def add_heard(self, first: int, pattern: Flags, speech: Flags, reached: Flags) -> None:
        """For each frame: the true speech, the gate's decision, and whether the listener got it."""
        self._add_up(
            first,
            spoken=_by_period(pattern),
            unheard=_by_period(pattern & ~reached),
            gated=_by_period(speech),
        )
        self._by_talker["spoken"] += pattern.sum(axis=0)
        self._by_talker["missed"] += (pattern & ~speech).sum(axis=0)

    @property
    def waits_ms(self) -> dict[float, int]:
        """How many talkspurts had each wait."""
        return {periods * PERIOD_MS: count for periods, count in self._waits.items()}

    def _add_up(self, first: int, **per_period: Array) -> None:
        batch = (first + np.arange(len(next(iter(per_period.values()))))) * BATCHES // self._total_periods
        for name, values in per_period.items():
            self._sums[name] = self._sums.get(name, 0) + np.bincount(batch, values, BATCHES)

    def _queue(self, served: Array) -> Array:
        """The bits of a steady source that wait after each frame, by Lindley's recursion."""
        walk = self._backlog + np.cumsum(self._offered_bits - served)
        backlog = walk - np.minimum(np.minimum.accumulate(walk), 0)
        self._backlog = float(backlog[-1])
        return backlog

    def figures(self, call_chances: Array | None = None) -> Figures:
        """`call_chances` has the long-run probabilities that 0, 1, ... calls are under way."""
        mix, sums = self._mix, self._sums
        talker_frames = sums["frames"] * mix.speakers
        by_talker = intervals.of_mean(self._by_talker["wanted"] / self._frames)
        if call_chances is not None:
            self._own, self._long_run = Occupancy(mix, self._by_calls), Occupancy(mix, call_chances)
            talker_frames, frames = sums["in_call"], self._by_talker["in_call"]
            wanted = self._by_talker["wanted"][frames > 0]
            by_talker = intervals.of_ratio(wanted, frames[frames > 0]) if frames.any() else 0
        activity = ratio_figure("activity", sums["wanted"], talker_frames, at_least=by_talker)
        mean, spread = (value or 0.0 for value in activity.values())
        ends = [max(mean - spread, 0.0), min(mean + spread, 1.0) if talker_frames.any() else 1.0]
        in_calls = max(talker_frames.sum(), 1)
        return {
            **self._size_figures(),
            "modems": mix.modems,
            "modem_full_rate_share": float(sums["whole"].sum() / self._frames / mix.modems)
            if mix.modems
            else None,
            "activity_spoken": float(sums["spoken"].sum() / in_calls),
            "activity_gated": float(sums["gated"].sum() / in_calls),
            **activity,
            **self._loss_figures(mean, ends),
            **self._clip_figures(),
            **self._wait_figures(mean, ends),
            **self._bit_figures(ends),
        }

    def _size_figures(self) -> Figures:
        plan = self._plan
        return {"talkers": plan.talkers, "bearers": plan.bearers, "gain": plan.talkers / plan.bearers}

    @cached_property
    def _bearer_plan(self) -> TrunkPlan:
        """The formulas of bits and data hold only on bearers."""
        assert isinstance(self._plan, TrunkPlan)
        return self._plan

    @cached_property
    def _mode_selector(self) -> RateModeSelector:
        return RateModeSelector(self._bearer_plan)

    def _loss_figures(self, activity: float, ends: list[float]) -> Figures:
        sums, spoken = self._sums, self._by_talker["spoken"]
        theory, *bounds = map(self._long_run.freezeout, (activity, *ends))
        lost = sums["wanted"] - sums["carried"]
        if not self._follows_formula and np.count_nonzero(lost) > BATCHES // 2:
            bounds = [lost.sum() / sums["wanted"].sum() * each for each in self._growths(activity, ends)]
        # With few losses to go by, what a trunk with no waiting would lose stays as the bound.
        measured = ratio_figure("freezeout", lost, sums["wanted"], *bounds)
        freezeout, freezeout_ci = (value or 0.0 for value in measured.values())
        missed_ci = (
            intervals.widest(intervals.of_ratio(self._by_talker["missed"], spoken), 0) if spoken.any() else 0
        )
        return {
            "freezeout": freezeout,
            "freezeout_ci": freezeout_ci,
            "freezeout_theory": theory if self._follows_formula else None,
            **ratio_figure(
                "speech_lost", sums["unheard"], sums["spoken"], at_least=math.hypot(freezeout_ci, missed_ci)
            ),
        }

    def _growths(self, activity: float, ends: list[float]) -> list[float]:
        """By what factors overload may grow from this run to the long run, at the ends of the activity."""
        now, tried = self._own.freezeout(activity), ends[1:] if self._own is self._long_run else ends
        return [self._long_run.freezeout(each) / now if now else 1.0 for each in tried]

    def _wait_figures(self, activity: float, ends: list[float]) -> Figures:
        sums, (lengths, counts, most) = self._sums, _spread(self._waits)
        talkspurts = max(int(counts.sum()), 1)
        bounds = [sums["waited_ms"].sum() / talkspurts * each for each in self._growths(activity, ends)]
        return {
            "waited_share": int(counts[lengths > 0].sum()) / talkspurts,
            **ratio_figure("wait_mean_ms", sums["waited_ms"], sums["talkspurts"], *bounds),
            "wait_p95_ms": most,
            "wait_max_ms": int(lengths.max(initial=0)),
        }

    def _bit_figures(self, ends: list[float]) -> Figures:
        plan, mix, sums = self._bearer_plan, self._mix, self._sums
        chances = [self._long_run.talking(activity) for activity in ends]
        if not (steady := self._own is self._long_run):
            chances += [self._own.talking(activity) for activity in ends]
        carried = np.minimum(np.arange(mix.speakers + 1), mix.room)
        bits, slots = np.array([self._costs(count) for count in carried.tolist()]).T / PERIOD_FRAMES
        rates = [float(each @ bits / (each @ carried)) / FRAME_SAMPLES for each in chances if each @ carried]
        slot_bits = sums["data_bits"].sum() / sums["slots"].sum() if sums["slots"].any() else PAYLOAD_BITS
        goodputs = [float(each @ slots * slot_bits) / FRAME_MS for each in chances]
        waits = [self._data_wait_ms(*pair) for pair in zip(ends, goodputs, strict=True)] if steady else []
        # Little's law. A queue that only grows has no mean delay.
        keeps_up = sums["data_bits"].sum() > self._offered_bits * self._frames
        offered = sums["frames"] * self._offered_bits * keeps_up
        delay = ratio_figure("data_delay_ms", sums["backlog"] * FRAME_MS, offered, *waits)

        def bounded(name: str, parts: Array, wholes: Array, bounds: list[float]) -> Figures:
            if self._follows_formula or not bounds:
                return ratio_figure(name, parts, wholes, *bounds)
            return ratio_figure(name, parts, wholes, at_least=(max(bounds) - min(bounds)) / (1 + steady))

        return {
            **bounded("bits_per_sample", sums["speech_bits"], sums["carried"] * FRAME_SAMPLES, rates),
            "signalling_share": plan.word_frames[EXTENDED if mix.admitted else BASIC] / plan.line_frames,
            "control_words_lost": self._lost_messages,
            **bounded("data_goodput_kbps", sums["data_bits"], sums["frames"] * FRAME_MS, goodputs),
            # Its mean comes from rare, long queues, which only the formula foresees.
            **(delay if self._follows_formula and steady else delay | {"data_delay_ms_ci": None}),
        }

    def _data_wait_ms(self, activity: float, goodput_kbps: float) -> float:
        """About what data would wait in the long run at this activity, but no more than a day."""
        mix, shares = self._mix, self._by_talker["wanted"] / self._frames
        talkspurt_frames = shares.sum() * self._frames / max(self._waits.total(), 1)
        if mix.speakers > 1 and 0 < (mean := shares.mean()) < 1:
            # Real talkers hold the floor for many talkspurts, which shows in how their activities differ.
            talkspurt_frames = max(
                talkspurt_frames, shares.var(ddof=1) * self._frames / (2 * mean * (1 - mean) ** 2)
            )
        spare = 1 - self._offered_bits / max(goodput_kbps * FRAME_MS, 1e-9)
        wait_ms = (
            FRAME_MS * talkspurt_frames * busy_wait_theory(mix.speakers, self._fewest_to_fill(), activity)
        )
        return float(min(wait_ms / max(spare, 1e-9), NO_BOUND_MS))

    def _fewest_to_fill(self) -> int:
        """How many talkers with a bearer leave too few slots for the steady source."""
        mix, needed = self._mix, self._offered_bits * PERIOD_FRAMES / PAYLOAD_BITS
        counts = range(1, mix.room + 1)
        return next((count for count in counts if self._costs(count)[1] < needed), mix.speakers + 1)

    def _costs(self, speakers: int) -> tuple[int, int]:
        """The bits that so many speakers take in a period, and the slots left by them and voice-band data."""
        admitted = self._mix.admitted
        bits, slots = self._mode_selector.costs(speakers + admitted, self._floor, admitted)
        return bits - admitted * FULL_RATE_BITS, slots

    def _clip_figures(self) -> Figures:
        waiting = self._freezeouts.waiting
        lengths, counts, most = _spread(self._clips + Counter(waiting[waiting > 0].tolist()))
        total = int(counts.sum())
        figures: Figures = {"clips": total, "clip_mean_ms": None, "clip_p95_ms": None, "clip_max_ms": None}
        if total:
            figures["clip_mean_ms"] = float(lengths @ counts / total)
            figures["clip_p95_ms"] = most
            figures["clip_max_ms"] = int(lengths[-1])
        return figures | {
            f"clips_over_{edge}_ms": int(counts[lengths > edge].sum()) for edge in CLIP_EDGES_MS
        }
