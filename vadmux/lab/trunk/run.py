"""A trunk experiment: talkers, detectors, the two ends of the trunk, and the line between them."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.codec.shards import ShardedBank
from vadmux.detect.gate import Gate, check_gate
from vadmux.errors import VadmuxError, require_range
from vadmux.lab.recording import Recording
from vadmux.lab.trunk.figures import QualityTally, TrunkTally
from vadmux.lab.trunk.talkers import OnOffTalker, WholeCall, speak_together
from vadmux.line import Line, LineSettings
from vadmux.trunk.ends import TrunkReceiver, TrunkSender
from vadmux.trunk.plan import MAX_GAIN, MAX_TALKERS, SLOT_BYTES, TrunkPlan
from vadmux.units import FRAME_MS, FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Figures, Flags, Samples
from vadmux.voice import VoiceSettings

ORACLE = "oracle"
MAX_SECONDS = 86_400
# Run but not measured: detectors start by taking noise for speech, and would on all talkers at once.
WARM_UP_S = 3
_BLOCK_FRAMES = 100


@dataclass(frozen=True)
class TrunkRun:
    """The settings of a trunk of 56 kbps bearers, as `vadmux trunk` takes them.

    `activity` is a share from 0 to 1 and `ber` a chance for each bit. The other names end in their units.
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

    def __post_init__(self) -> None:
        self.plan()
        require_range("activity", self.activity, 0.01, 0.99)
        require_range("the mean talkspurt in seconds", self.talkspurt_s, 0.2, 600)
        require_range("seconds", self.seconds, 1, MAX_SECONDS)
        require_range("the number of talkers to score", self.scored_talkers, 0, MAX_TALKERS)
        require_range("the data rate in kbps", self.data_kbps, 0.001, 100_000)
        require_range("the seed", self.seed, 0, 2**63)
        self.line()
        check_gate(*self.gate_ms())
        if self.detector == ORACLE and self.detector_settings:
            raise VadmuxError("the oracle has no settings")

    def plan(self) -> TrunkPlan:
        """The sizes that both ends work out."""
        return TrunkPlan(self.talkers, self.bearers, self.bit_dropping)

    def line(self) -> LineSettings:
        """The faults of the bearers."""
        return LineSettings(ber=self.ber, seed=self.seed)

    def voice(self) -> VoiceSettings:
        """Each talker's detector and gate."""
        return VoiceSettings(self.detector, self.detector_settings, self.lookahead_ms, self.hangover_ms)

    def gate_ms(self) -> tuple[float, float]:
        """The look-ahead and the hangover in force."""
        if self.detector == ORACLE:
            return self.lookahead_ms or 0.0, self.hangover_ms or 0.0
        voice = self.voice()
        return voice.gate_ms(voice.make_detector())


@dataclass(frozen=True)
class TrunkResult:
    """`figures` has the keys of `vadmux trunk --json`, and `heard` a 12 kHz [sample] for each kept talker."""

    figures: Figures
    heard: dict[int, Samples]


class _Speakers:
    """The talkers behind their detectors. Gives audio, its true pattern and the gate's word, all aligned."""

    def __init__(self, run: TrunkRun, recordings: list[Recording]) -> None:
        self._talkers: list[WholeCall | OnOffTalker] = []
        order = np.random.default_rng(run.seed).permutation(len(recordings))
        for index in range(run.talkers):
            # Each talker has a generator of its own, so adding talkers leaves the others as they were.
            source = recordings[order[index % len(order)]], np.random.default_rng([run.seed, index + 1])
            self._talkers.append(
                WholeCall(*source) if run.whole_calls else OnOffTalker(*source, run.activity, run.talkspurt_s)
            )
        self._detectors = (
            None if run.detector == ORACLE else ShardedBank(run.voice().make_detector().bank, run.talkers)
        )
        self._gate = Gate(run.talkers, *run.gate_ms())
        self.delay_frames = self._gate.delay_frames
        self._audio = Delay(self.delay_frames * FRAME_SAMPLES, run.talkers)
        self._pattern = Delay(self.delay_frames, run.talkers, np.bool_)

    def speak(self, frames: int) -> tuple[Samples, Flags, Flags]:
        samples, pattern = speak_together(self._talkers, frames)
        speech = self._gate.process(self._detectors.process(samples) if self._detectors else pattern)
        return self._audio.process(samples), self._pattern.process(pattern), speech


def run_trunk(
    run: TrunkRun,
    recordings: list[Recording],
    keep: Iterable[int] = (),
    progress: Callable[[float], None] | None = None,
    listen: Callable[[Samples], None] | None = None,
) -> TrunkResult:
    """The received audio of the talkers in `keep` is returned. `listen` is handed everyone's, block by block.

    `progress` is told the seconds done. The run is rounded up to whole superframes.
    """
    kept: dict[int, list[Samples]] = {talker: [] for talker in keep}
    for talker in kept:
        require_range("a talker's number", talker, 0, run.talkers - 1)
    plan = run.plan()
    superframe = plan.superframe_frames
    warm_up, total = (
        math.ceil(seconds * FRAME_RATE / superframe) * superframe for seconds in (WARM_UP_S, run.seconds)
    )
    quality = QualityTally(min(run.scored_talkers, run.talkers))
    tally = TrunkTally(plan, total, run.data_kbps)
    speakers, sender, receiver = _Speakers(run, recordings), TrunkSender(plan), TrunkReceiver(plan)
    line, data = Line(run.line()), np.random.default_rng([run.seed, 0, 1])
    reference = Delay(receiver.delay_samples, run.talkers)
    done = -warm_up
    while done < total:
        frames = min(math.ceil(_BLOCK_FRAMES / superframe) * superframe, (total if done >= 0 else 0) - done)
        samples, pattern, speech = speakers.speak(frames)
        slots = (
            np.frombuffer(data.bytes(frames * plan.bearers * SLOT_BYTES), np.uint8)
            .reshape(frames, plan.bearers, -1)
            .copy()
        )
        sent = sender.process(samples, speech, slots)
        arrived = b"".join(piece.data for piece in line.carry(sent.bearers.tobytes()))
        heard = receiver.process(np.frombuffer(arrived, np.uint8).reshape(sent.bearers.shape))
        if run.scored_talkers:
            samples = reference.process(samples)
        if done >= 0:
            tally.add(pattern, speech, sent, slots, heard)
            quality.add(samples, heard.samples, pattern)
            for talker, blocks in kept.items():
                blocks.append(heard.samples[:, talker].copy())
            if listen:
                listen(heard.samples)
        done += frames
        if progress:
            progress(max(done, 0) / FRAME_RATE)
    # A superframe is gathered before it is sent, and again before its control word can be checked.
    delay_ms = (
        speakers.delay_frames + 2 * superframe
    ) * FRAME_MS + 1000 * receiver.delay_samples / SAMPLE_RATE
    figures = tally.figures() | quality.figures() | {"delay_ms": delay_ms, "seconds": total / FRAME_RATE}
    return TrunkResult(figures, {talker: np.concatenate(blocks) for talker, blocks in kept.items()})


def largest_trunk(run: TrunkRun, recordings: list[Recording], max_freezeout: float) -> TrunkRun:
    """The run with the most talkers whose measured freeze-out is within the limit, found by bisection."""
    require_range("the freeze-out limit", max_freezeout, 0, 0.5)

    def fits(talkers: int) -> bool:
        trial = dataclasses.replace(run, talkers=talkers, scored_talkers=0)
        return (run_trunk(trial, recordings).figures["freezeout"] or 0) <= max_freezeout

    most = min(MAX_TALKERS, MAX_GAIN * run.bearers)
    good = min(run.plan().capacity, most)
    bad = most + 1
    while good + 1 < bad:
        talkers = min(2 * good, most) if bad > most else (good + bad) // 2
        good, bad = (talkers, bad) if fits(talkers) else (good, talkers)
    return dataclasses.replace(run, talkers=good)


def most_talkers(
    run: TrunkRun, recordings: list[Recording], max_freezeout: float, keep: Iterable[int] = ()
) -> TrunkResult:
    """The result of the largest trunk within a freeze-out limit."""
    return run_trunk(largest_trunk(run, recordings, max_freezeout), recordings, keep)
