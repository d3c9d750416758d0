"""A trunk's load: its talkers behind their detectors."""

from collections.abc import Sequence

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.codec.shards import ShardedBank
from vadmux.detect.gate import Gate
from vadmux.errors import VadmuxError
from vadmux.lab.recording import Recording
from vadmux.lab.trunk.settings import ORACLE, TrunkRun
from vadmux.lab.trunk.talkers import (
    PatternTalker,
    TrunkTalker,
    WholeCalls,
    geometric_pattern,
    measured_pattern,
    speak_together,
)
from vadmux.lab.trunk.timing import Timing, read_timing
from vadmux.units import FRAME_SAMPLES, Flags, Samples

# Run but not measured, while the detectors learn the noise.
WARM_UP_S = 3


class Load:
    """Loads with another `stream` are independent of the run itself, whose stream is 0.

    `activity` is the share of the time that a talker truly talks, in the long run.
    """

    def __init__(self, run: TrunkRun, recordings: Sequence[Recording], talkers: int, stream: int = 0) -> None:
        if not recordings:
            raise VadmuxError("a trunk needs at least one recording")
        timing = (
            run.timing if run.timing is None or isinstance(run.timing, Timing) else read_timing(run.timing)
        )
        self.activity = timing.activity if timing else run.activity
        if run.whole_calls:
            self.activity = float(np.concatenate([recording.speech for recording in recordings]).mean())
        self._talkers: list[TrunkTalker] = []
        order = np.random.default_rng([run.seed, 0, 2, stream]).permutation(len(recordings))
        for index in range(talkers):
            # Each talker has generators of its own, so adding talkers leaves the others as they were.
            voice, turns = np.random.default_rng([run.seed, index + 1, stream]).spawn(2)
            if run.whole_calls:
                self._talkers.append(WholeCalls(recordings, voice))
                continue
            pattern = (
                measured_pattern(turns, timing)
                if timing
                else geometric_pattern(turns, run.activity, run.talkspurt_s)
            )
            self._talkers.append(
                PatternTalker(recordings[order[index % len(order)]], recordings, voice, pattern)
            )
        self._detectors = (
            None if run.detector == ORACLE else ShardedBank(run.voice().make_detector().bank, talkers)
        )
        self._gate = Gate(talkers, *run.gate_ms())
        self.delay_frames = self._gate.delay_frames
        self._audio = Delay(self.delay_frames * FRAME_SAMPLES, talkers)
        self._pattern = Delay(self.delay_frames, talkers, np.bool_)

    def speak(self, frames: int) -> tuple[Samples, Flags, Flags]:
        """The audio as [sample, talker], then its true pattern and the gate's word as [frame, talker]."""
        samples, pattern = speak_together(self._talkers, frames)
        speech = self._gate.process(self._detectors.process(samples) if self._detectors else pattern)
        return self._audio.process(samples), self._pattern.process(pattern), speech
