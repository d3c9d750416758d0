"""The measurements of a trunk run, gathered block by block in bounded memory."""

import contextlib
import math
from collections import Counter

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.codec.delay import Delay
from vadmux.errors import VadmuxError, import_extra
from vadmux.lab.quality import pesq_score, stoi_score
from vadmux.trunk.ends import TrunkHeard, TrunkSent
from vadmux.trunk.plan import BEARER_BITS, SLOT_BYTES, TrunkPlan
from vadmux.trunk.theory import freezeout_error, freezeout_theory
from vadmux.units import (
    FRAME_MS,
    FRAME_SAMPLES,
    PAYLOAD_BITS,
    SAMPLE_RATE,
    Array,
    Bytes,
    Figures,
    Flags,
    Samples,
)

# Intervals come from this many equal stretches of the run. 2.262 is Student's t for them, at 95%.
BATCHES, _T_95, _NORMAL_95 = 10, 2.262, 1.96
CLIP_EDGES_MS = (16, 32, 64, 128, 256, 512)
SEGMENT_SECONDS = 10
_LEAST_SPEECH_SHARE = 0.1


def _ratio(name: str, parts: Array, wholes: Array) -> Figures:
    """A ratio of sums, and the half-width of its interval by batch means."""
    if not wholes.sum():
        return {name: None, f"{name}_ci": None}
    ratio = float(parts.sum() / wholes.sum())
    error = np.std(parts - ratio * wholes, ddof=1) / wholes.mean() / math.sqrt(BATCHES)
    return {name: ratio, f"{name}_ci": _T_95 * float(error)}


class TrunkTally:
    def __init__(self, plan: TrunkPlan, total_frames: int, data_kbps: float) -> None:
        self._plan, self._total_frames, self._frames = plan, total_frames, 0
        self._offered_bits = data_kbps * FRAME_MS
        self._backlog = 0.0
        self._sums: dict[str, Array] = {}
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
            "unsent": (pattern & ~carried).sum(axis=1),
            "gated": speech.sum(axis=1),
            "wanted": sent.wanted.sum(axis=1).repeat(period),
            "carried": holders,
            "speech_bits": holders * BEARER_BITS - (sent.modes * carried).sum(axis=1) * FRAME_SAMPLES,
            "data_bits": intact.sum(axis=1) * (8 * SLOT_BYTES),
            "backlog": self._queue(intact.sum(axis=1) * (8 * SLOT_BYTES)),
        }
        batch = (self._frames + np.arange(len(speech))) * BATCHES // self._total_frames
        for name, values in per_frame.items():
            self._sums[name] = self._sums.get(name, 0) + np.bincount(batch, values, BATCHES)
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
        activity = float(sums["wanted"].sum() / talker_frames.sum())
        keeps_up = sums["data_bits"].sum() > self._offered_bits * self._frames
        return {
            "talkers": plan.talkers,
            "bearers": plan.bearers,
            "gain": plan.talkers / plan.bearers,
            "activity_spoken": float(sums["spoken"].sum() / talker_frames.sum()),
            "activity_gated": float(sums["gated"].sum() / talker_frames.sum()),
            **_ratio("activity", sums["wanted"], talker_frames),
            **self._freezeout_figures(activity),
            **_ratio("speech_lost", sums["unsent"], sums["spoken"]),
            **self._clip_figures(),
            **_ratio("bits_per_sample", sums["speech_bits"], sums["carried"] * FRAME_SAMPLES),
            "signalling_share": (PAYLOAD_BITS - BEARER_BITS) / PAYLOAD_BITS,
            "control_words_lost": self._lost_words,
            **_ratio("data_goodput_kbps", sums["data_bits"], sums["frames"] * FRAME_MS),
            # Little's law. A queue that only grows has no mean delay.
            **_ratio(
                "data_delay_ms", sums["backlog"] * FRAME_MS, sums["frames"] * self._offered_bits * keeps_up
            ),
        }

    def _freezeout_figures(self, activity: float) -> Figures:
        """Overloads are rare, so a run that happens to see few would claim too narrow an interval."""
        plan, wanted = self._plan, self._sums["wanted"]
        measured = _ratio("freezeout", wanted - self._sums["carried"], wanted)
        talkspurts = self._frames * max(self._onsets, 1) / max(wanted.sum(), 1)
        expected_ci = _NORMAL_95 * freezeout_error(plan.talkers, plan.capacity, activity, talkspurts)
        return {
            "freezeout": measured["freezeout"] or 0.0,
            "freezeout_ci": max(measured["freezeout_ci"] or 0.0, expected_ci),
            "freezeout_theory": freezeout_theory(plan.talkers, plan.capacity, activity),
        }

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


class QualityTally:
    """PESQ and STOI of the first few talkers, in segments. The talkers are drawn at random already."""

    def __init__(self, talkers: int) -> None:
        self._talkers = talkers
        self._blocks: list[tuple[Samples, Samples, Flags]] = []
        self._scores: dict[str, list[float]] = {"pesq": [], "stoi": []}
        if talkers:
            import_extra("pesq", "lab")
            self._student = import_extra("scipy.stats", "lab").t

    def add(self, spoken: Samples, heard: Samples, pattern: Flags) -> None:
        if self._talkers:
            first = slice(self._talkers)
            self._blocks.append((spoken[:, first].copy(), heard[:, first].copy(), pattern[:, first].copy()))
            if sum(len(block[0]) for block in self._blocks) >= SEGMENT_SECONDS * SAMPLE_RATE:
                self._score_segment()

    def _score_segment(self) -> None:
        columns = [np.ascontiguousarray(np.concatenate(parts).T) for parts in zip(*self._blocks, strict=True)]
        self._blocks = []
        for spoken, heard, pattern in zip(*columns, strict=True):
            if pattern.sum() * FRAME_SAMPLES >= _LEAST_SPEECH_SHARE * SEGMENT_SECONDS * SAMPLE_RATE:
                with contextlib.suppress(VadmuxError):  # too little speech after all
                    pesq, stoi = pesq_score(spoken, heard), stoi_score(spoken, heard)
                    self._scores["pesq"].append(pesq)
                    self._scores["stoi"].append(stoi)

    def figures(self) -> Figures:
        self._score_segment()
        count = len(self._scores["pesq"])
        figures: Figures = {"scored_segments": count}
        for name, scores in self._scores.items():
            figures[name] = float(np.mean(scores)) if count else None
            figures[f"{name}_ci"] = None
            if count > 1:
                error = np.std(scores, ddof=1) / math.sqrt(count)
                figures[f"{name}_ci"] = float(self._student.ppf(0.975, count - 1) * error)
        return figures
