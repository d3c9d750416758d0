"""The measurements of a trunk run, gathered block by block in bounded memory.

A figure's interval is the widest that three views give: the spread over stretches of the run; the spread over
its talkers; and the binomial law at both ends of the activity's interval. The last matters because overloads
are rare, and a run that happens to see few would otherwise claim too much.
"""

import math
from collections import Counter

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.codec.delay import Delay
from vadmux.lab import intervals
from vadmux.trunk.allocate import Ladder
from vadmux.trunk.clips import Clips
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.sender import TrunkSent
from vadmux.trunk.theory import binomial_chances, busy_wait_theory, freezeout_theory
from vadmux.units import FRAME_MS, FRAME_SAMPLES, PAYLOAD_BITS, Array, Figures, Flags, Ints

BATCHES = 10
_DAY_MS = 86_400_000
CLIP_EDGES_MS = (16, 32, 64, 128, 256, 512)


def _ratio(name: str, parts: Array, wholes: Array, *bounds: float, at_least: float = 0.0) -> Figures:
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
    def __init__(self, plan: TrunkPlan, total_periods: int, data_kbps: float, floor: int = 0) -> None:
        self._plan, self._total_periods, self._frames = plan, total_periods, 0
        self._offered_bits, self._floor = data_kbps * FRAME_MS, floor
        self._backlog = self._bits_delivered = self._slots_arrived = 0.0
        self._sums: dict[str, Array] = {}
        self._by_talker = {name: np.zeros(plan.talkers) for name in ("spoken", "missed", "wanted")}
        self._freezeouts = Clips(plan.talkers)
        self._clips: Counter[int] = Counter()
        self._lost_words = self._onsets = 0
        self._wanted = Delay(1, plan.talkers, np.bool_)

    def add(
        self, pattern: Flags, speech: Flags, sent: TrunkSent, modes: Ints, trusted: Flags, delivered: Array
    ) -> None:
        """For each frame: the true speech, the gate's word on it, and the modes heard. For each period:
        whether its control word arrived, and the user bytes that did."""
        periods, slots = len(trusted), sent.shares.slots * trusted
        self._bits_delivered += 8 * delivered.sum()
        self._slots_arrived += slots.sum()
        served = (slots * self._bits_delivered / max(self._slots_arrived, 1) / PERIOD_FRAMES).repeat(
            PERIOD_FRAMES
        )
        per_frame = {
            "spoken": pattern,
            "unheard": pattern & (modes >= SILENT),
            "gated": speech,
            "backlog": self._queue(served),
        }
        per_period = {
            **{name: values.reshape(periods, -1).sum(axis=1) for name, values in per_frame.items()},
            "frames": np.full(periods, PERIOD_FRAMES),
            "wanted": sent.wanted.sum(axis=1) * PERIOD_FRAMES,
            "carried": sent.granted.sum(axis=1) * PERIOD_FRAMES,
            "speech_bits": sent.shares.speech_bits,
            "slots": sent.shares.slots,
            "data_bits": 8 * delivered,
        }
        batch = (self._frames // PERIOD_FRAMES + np.arange(periods)) * BATCHES // self._total_periods
        for name, values in per_period.items():
            self._sums[name] = self._sums.get(name, 0) + np.bincount(batch, values, BATCHES)
        self._by_talker["spoken"] += pattern.sum(axis=0)
        self._by_talker["missed"] += (pattern & ~speech).sum(axis=0)
        self._by_talker["wanted"] += sent.wanted.sum(axis=0) * PERIOD_FRAMES
        self._frames += len(speech)
        self._lost_words += periods - int(trusted.sum())
        self._onsets += int((sent.wanted & ~self._wanted.process(sent.wanted)).sum())
        self._clips.update(self._freezeouts.process(sent.wanted, sent.granted))

    def _queue(self, served: Array) -> Array:
        """The bits of a steady source that wait after each frame, by Lindley's recursion."""
        walk = self._backlog + np.cumsum(self._offered_bits - served)
        backlog = walk - np.minimum(np.minimum.accumulate(walk), 0)
        self._backlog = float(backlog[-1])
        return backlog

    def figures(self) -> Figures:
        plan, sums = self._plan, self._sums
        talker_frames = sums["frames"] * plan.talkers
        by_talker = intervals.of_mean(self._by_talker["wanted"] / self._frames)
        activity = _ratio("activity", sums["wanted"], talker_frames, at_least=by_talker)
        mean, spread = (value or 0.0 for value in activity.values())
        ends = [max(mean - spread, 0.0), min(mean + spread, 1.0)]
        return {
            "talkers": plan.talkers,
            "bearers": plan.bearers,
            "gain": plan.talkers / plan.bearers,
            "activity_spoken": float(sums["spoken"].sum() / talker_frames.sum()),
            "activity_gated": float(sums["gated"].sum() / talker_frames.sum()),
            **activity,
            **self._loss_figures(mean, ends),
            **self._clip_figures(),
            **self._bit_figures(ends),
        }

    def _loss_figures(self, activity: float, ends: list[float]) -> Figures:
        plan, sums, spoken = self._plan, self._sums, self._by_talker["spoken"]
        theory, *bounds = (freezeout_theory(plan.talkers, plan.capacity, each) for each in (activity, *ends))
        measured = _ratio("freezeout", sums["wanted"] - sums["carried"], sums["wanted"], *bounds)
        freezeout, freezeout_ci = (value or 0.0 for value in measured.values())
        missed_ci = (
            intervals.widest(intervals.of_ratio(self._by_talker["missed"], spoken), 0) if spoken.any() else 0
        )
        return {
            "freezeout": freezeout,
            "freezeout_ci": freezeout_ci,
            "freezeout_theory": theory,
            **_ratio(
                "speech_lost", sums["unheard"], sums["spoken"], at_least=math.hypot(freezeout_ci, missed_ci)
            ),
        }

    def _bit_figures(self, ends: list[float]) -> Figures:
        plan, sums = self._plan, self._sums
        chances = [binomial_chances(plan.talkers, activity) for activity in ends]
        carried = np.minimum(np.arange(plan.talkers + 1), plan.capacity)
        ladder = Ladder(plan)
        bits, slots = (
            np.array([ladder.costs(count, self._floor) for count in carried.tolist()]).T / PERIOD_FRAMES
        )
        rates = [float(each @ bits / (each @ carried)) / FRAME_SAMPLES for each in chances if each @ carried]
        slot_bits = sums["data_bits"].sum() / sums["slots"].sum() if sums["slots"].any() else PAYLOAD_BITS
        goodputs = [float(each @ slots * slot_bits) / FRAME_MS for each in chances]
        waits = [self._data_wait_ms(*pair) for pair in zip(ends, goodputs, strict=True)]
        # Little's law. A queue that only grows has no mean delay.
        keeps_up = sums["data_bits"].sum() > self._offered_bits * self._frames
        offered = sums["frames"] * self._offered_bits * keeps_up
        return {
            **_ratio("bits_per_sample", sums["speech_bits"], sums["carried"] * FRAME_SAMPLES, *rates),
            "signalling_share": plan.control_frames / plan.line_frames,
            "control_words_lost": self._lost_words,
            **_ratio("data_goodput_kbps", sums["data_bits"], sums["frames"] * FRAME_MS, *goodputs),
            **_ratio("data_delay_ms", sums["backlog"] * FRAME_MS, offered, *waits),
        }

    def _data_wait_ms(self, activity: float, goodput_kbps: float) -> float:
        """About what data would wait in the long run at this activity, but no more than a day."""
        plan, shares = self._plan, self._by_talker["wanted"] / self._frames
        talkspurt_frames = shares.sum() * self._frames / max(self._onsets, 1)
        if plan.talkers > 1 and 0 < (mean := shares.mean()) < 1:
            # Real talkers hold the floor for many talkspurts, which shows in how their activities differ.
            talkspurt_frames = max(
                talkspurt_frames, shares.var(ddof=1) * self._frames / (2 * mean * (1 - mean) ** 2)
            )
        spare = 1 - self._offered_bits / max(goodput_kbps * FRAME_MS, 1e-9)
        wait_ms = (
            FRAME_MS * talkspurt_frames * busy_wait_theory(plan.talkers, self._fewest_to_fill(), activity)
        )
        return float(min(wait_ms / max(spare, 1e-9), _DAY_MS))

    def _fewest_to_fill(self) -> int:
        """How many holders leave too few slots for the steady source."""
        plan, ladder, needed = (
            self._plan,
            Ladder(self._plan),
            self._offered_bits * PERIOD_FRAMES / PAYLOAD_BITS,
        )
        counts = range(1, plan.capacity + 1)
        return next(
            (count for count in counts if ladder.costs(count, self._floor)[1] < needed), plan.talkers + 1
        )

    def _clip_figures(self) -> Figures:
        waiting = self._freezeouts.waiting
        clips = self._clips + Counter(waiting[waiting > 0].tolist())
        lengths = np.array(sorted(clips), np.int64)
        counts = np.array([clips[length] for length in lengths], np.int64)
        lengths *= PERIOD_FRAMES * FRAME_MS
        total = int(counts.sum())
        figures: Figures = {"clips": total, "clip_mean_ms": None, "clip_p95_ms": None, "clip_max_ms": None}
        if total:
            figures["clip_mean_ms"] = float(lengths @ counts / total)
            figures["clip_p95_ms"] = int(lengths[np.searchsorted(np.cumsum(counts), 0.95 * total)])
            figures["clip_max_ms"] = int(lengths[-1])
        return figures | {
            f"clips_over_{edge}_ms": int(counts[lengths > edge].sum()) for edge in CLIP_EDGES_MS
        }
