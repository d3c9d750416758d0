"""A simulated trunk's synthetic traffic: talkers and faxes behind their detectors."""

from collections.abc import Sequence

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.lab.trunk.modems import Faxes
from vadmux.lab.trunk.settings import ORACLE, TrunkRun
from vadmux.terminal import Speech
from vadmux.traffic.recording import Recording
from vadmux.traffic.talkers import SyntheticTalkers
from vadmux.trunk.gating import GatedTalkers
from vadmux.units import FRAME_SAMPLES, Flags, Samples, Verdict


class GatedTraffic:
    """The synthetic talkers at one end of a trunk, with their detectors and gates.

    The last `modems` of the talkers send faxes, and have no true pattern.
    """

    def __init__(
        self,
        run: TrunkRun,
        recordings: Sequence[Recording],
        talkers: int,
        stream: int = 0,
        far: bool = False,
        modems: int = 0,
    ) -> None:
        self._talkers = SyntheticTalkers(run, recordings, talkers - modems, stream, far)
        self._faxes = Faxes(modems, np.random.default_rng([run.seed, 0, 5, far])) if modems else None
        self._is_oracle = run.detector == ORACLE
        self.gated = GatedTalkers(
            talkers, None if self._is_oracle else run.voice().make_detector(), run.gate_ms()
        )
        self.activity, self.delay_frames = self._talkers.activity, self.gated.delay_frames
        self._pattern = Delay(self.delay_frames, talkers - modems, np.bool_)
        # Which speakers have a call, if not all.
        self.in_call: Flags | None = None

    def reset(self, speaker: int) -> None:
        """What was still within the gate's look-ahead is dropped with its call."""
        self._pattern.reset(speaker)

    def offer(self, frames: int) -> tuple[Speech, Flags]:
        """The speech for a terminal, and the true pattern of what will leave its gate, as [frame, talker]."""
        samples, pattern = self._talkers.speak(frames)
        idle = [] if self.in_call is None else np.flatnonzero(~self.in_call).tolist()
        samples[:, idle], pattern[:, idle] = 0, False
        sounding = pattern
        if self._faxes:
            faxes = self._faxes.send(len(samples))
            samples = np.hstack((samples, faxes))
            sounding = np.hstack((pattern, faxes.reshape(frames, FRAME_SAMPLES, -1).any(axis=1)))
        verdicts = sounding * np.uint8(Verdict.SPEECH) if self._is_oracle else None
        if idle:
            verdicts = np.zeros(sounding.shape, np.uint8) if verdicts is None else verdicts
            verdicts[:, idle] = Verdict.BACKGROUND
        return Speech(samples, verdicts, samples.shape[1] - len(idle)), self._pattern.process(pattern)

    def speak(self, frames: int) -> tuple[Samples, Flags, Flags]:
        """With no terminal: the audio as [sample, talker], then its true pattern and the gate's flags."""
        speech, pattern = self.offer(frames)
        audio, flags = self.gated.process(speech.samples, speech.verdicts)
        return audio, pattern, flags
