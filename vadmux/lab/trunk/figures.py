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
from vadmux.trunk.allocate import speech_bits
from vadmux.trunk.ends import TrunkHeard, TrunkSent
from vadmux.trunk.plan import BEARER_BITS, RUNG_COSTS, SLOT_BYTES, TrunkPlan
from vadmux.trunk.theory import binomial_chances, busy_wait_theory, freezeout_theory
from vadmux.units import (
    FRAME_MS,
    FRAME_SAMPLES,
    PAYLOAD_BITS,
    Array,
    Bytes,
    Figures,
    Flags,
)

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
    def __init__(self, plan: TrunkPlan, total_frames: int, data_kbps: float) -> None:
        self._plan, self._total_frames, self._frames = plan, total_frames, 0
        self._offered_bits = data_kbps * FRAME_MS
        self._backlog = 0.0
        self._sums: dict[str, Array] = {}
        self._by_talker = {name: np.zeros(plan.talkers) for name in ("spoken", "missed", "wanted")}
        self._waiting = np.zeros(plan.talkers, np.int64)
        self._clips: Counter[int] = Counter()
        self._lost_words = self._onsets = 0
        self._wanted = Delay(1, plan.talkers, np.bool_)

    def add(self, pattern: Flags, speech: Flags, sent: TrunkSent, slots: Bytes, heard: TrunkHeard) -> None:
        """`pattern` is the true speech, `speech` the gate's word on it, and `slots` the data offered."""
        period = self._plan.period_frames
        carried = sent.modes < SILENT
        holders = carried.sum(axis=1)
        intact = sent.idle & heard.idle
        intact[intact] = (slots[intact] == heard.slots[intact]).all(axis=1)
        per_frame = {
            "frames": np.ones(len(speech)),
            "spoken": pattern.sum(axis=1),
            "unheard": (pattern & (heard.modes >= SILENT)).sum(axis=1),
            "gated": speech.sum(axis=1),
            "wanted": sent.wanted.sum(axis=1).repeat(period),
            "carried": holders,
            "speech_bits": (np.take(RUNG_COSTS, -sent.modes * carried) * carried).sum(axis=1),
            "idle": sent.idle.sum(axis=1),
            "data_bits": intact.sum(axis=1) * (8 * SLOT_BYTES),
            "backlog": self._queue(intact.sum(axis=1) * (8 * SLOT_BYTES)),
        }
        batch = (self._frames + np.arange(len(speech))) * BATCHES // self._total_frames
        for name, values in per_frame.items():
            self._sums[name] = self._sums.get(name, 0) + np.bincount(batch, values, BATCHES)
        self._by_talker["spoken"] += pattern.sum(axis=0)
        self._by_talker["missed"] += (pattern & ~speech).sum(axis=0)
        self._by_talker["wanted"] += sent.wanted.sum(axis=0) * period
        self._frames += len(speech)
        self._lost_words += heard.lost_words
        self._onsets += int((sent.wanted & ~self._wanted.process(sent.wanted)).sum())
        for frozen in sent.wanted & ~sent.granted:
            if frozen.any() or self._waiting.any():
                self._clips.update(self._waiting[~frozen & (self._waiting > 0)].tolist())
                self._waiting = (self._waiting + 1) * frozen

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
        bits = np.array([speech_bits(plan, count) for count in carried.tolist()])
        rates = [float(each @ bits / (each @ carried)) / FRAME_SAMPLES for each in chances if each @ carried]
        slot_bits = sums["data_bits"].sum() / sums["idle"].sum() if sums["idle"].any() else 8 * SLOT_BYTES
        goodputs = [
            float(each @ np.maximum(plan.bearers - carried, 0) * slot_bits) / FRAME_MS for each in chances
        ]
        waits = [self._data_wait_ms(*pair) for pair in zip(ends, goodputs, strict=True)]
        # Little's law. A queue that only grows has no mean delay.
        keeps_up = sums["data_bits"].sum() > self._offered_bits * self._frames
        offered = sums["frames"] * self._offered_bits * keeps_up
        return {
            **_ratio("bits_per_sample", sums["speech_bits"], sums["carried"] * FRAME_SAMPLES, *rates),
            "signalling_share": (PAYLOAD_BITS - BEARER_BITS) / PAYLOAD_BITS,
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
        wait_ms = FRAME_MS * talkspurt_frames * busy_wait_theory(plan.talkers, plan.bearers, activity)
        return float(min(wait_ms / max(spare, 1e-9), _DAY_MS))

    def _clip_figures(self) -> Figures:
        clips = self._clips + Counter(self._waiting[self._waiting > 0].tolist())
        lengths = np.array(sorted(clips), np.int64)
        counts = np.array([clips[length] for length in lengths], np.int64)
        lengths *= self._plan.period_frames * FRAME_MS
        total = int(counts.sum())
        figures: Figures = {"clips": total, "clip_mean_ms": None, "clip_p95_ms": None, "clip_max_ms": None}
        if total:
            figures["clip_mean_ms"] = float(lengths @ counts / total)
            figures["clip_p95_ms"] = int(lengths[np.searchsorted(np.cumsum(counts), 0.95 * total)])
            figures["clip_max_ms"] = int(lengths[-1])
        return figures | {
            f"clips_over_{edge}_ms": int(counts[lengths > edge].sum()) for edge in CLIP_EDGES_MS
        }
