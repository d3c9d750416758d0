"""Synthetic traffic with echo but no trunk, for a search to listen to."""

from collections.abc import Sequence

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.lab.echo import Echo, EchoPath
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.terminal import Speech
from vadmux.traffic.recording import Recording
from vadmux.trunk.plan import PERIOD_SAMPLES
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Flags


class EchoingTraffic(GatedTraffic):
    """Talkers at two ends, each of which hears all that the other sends, after a trunk's delay."""

    def __init__(self, run: TrunkRun, recordings: Sequence[Recording], talkers: int, stream: int) -> None:
        super().__init__(run, recordings, talkers, stream)
        self._far = GatedTraffic(run, recordings, talkers, stream, far=True)
        # Cancellers cost much CPU, so those of the far end are assumed to be perfect.
        self._ends = [
            EchoPath(echo, talkers) for echo in (run.echo(), Echo() if run.echo_cancel else run.echo())
        ]
        line = round((run.delay_ms + run.jitter_ms) * SAMPLE_RATE / 1000)
        self._ways = [
            Delay(line + self.delay_frames * FRAME_SAMPLES + 2 * PERIOD_SAMPLES, talkers) for _ in self._ends
        ]

    def offer(self, frames: int) -> tuple[Speech, Flags]:
        (near, pattern), (far, _) = super().offer(frames), self._far.offer(frames)
        step, parts = self._ends[0].step_frames, []
        for first in range(0, frames, step):
            sent = [
                end.speak(said.part(first, step))[0]
                for end, said in zip(self._ends, (near, far), strict=True)
            ]
            for end, way, speech in zip(self._ends[::-1], self._ways, sent, strict=True):
                end.hear(way.process(speech.samples))
            parts.append(sent[0][:2])
        samples, verdicts = (np.concatenate(each) for each in zip(*parts, strict=True))
        return Speech(samples, verdicts, near.talkers), pattern
