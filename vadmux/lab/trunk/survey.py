"""Talkers that a search listens to, behind their detectors but on no trunk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vadmux.codec.comfort import describe_noises
from vadmux.lab import intervals
from vadmux.lab.trunk.echo import EchoingTraffic
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.traffic import GatedTraffic
from vadmux.traffic.recording import Recording
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.levels import LevelMeter, Levels
from vadmux.trunk.plan import PERIOD_FRAMES
from vadmux.trunk.policy import FIFO
from vadmux.units import FRAME_RATE, Array, Flags, Samples
from vadmux.voice.background import Background

_BLOCK_FRAMES = 250


class Tracks(NamedTuple):
    """What the surveyed talkers did in each period.

    Each is [talker, period]. `speech` counts the frames of true speech. The `fifo` policy has no `levels`.
    """

    wanted: Flags
    speech: Array
    levels: list[Samples]


class Survey:
    """Measures the activity of talkers who are independent of the run's own.

    With `recorded`, it also keeps their tracks.
    """

    def __init__(self, run: TrunkRun, recordings: Sequence[Recording], talkers: int, recorded: bool) -> None:
        self._traffic = (GatedTraffic if run.echo().echo_loss_db is None else EchoingTraffic)(
            run, recordings, talkers, stream=1
        )
        self._recorded, self.seconds, self._period_frames = recorded, 0, run.plan().period_frames
        self._meter = (
            LevelMeter(talkers, self._traffic.delay_frames) if recorded and run.policy != FIFO else None
        )
        self._background = Background(talkers)
        self._blocks: list[list[Array]] = []
        self._last = self._hear(WARM_UP_S * FRAME_RATE)[1][-1:]
        self._blocks.clear()
        self._added, self._onsets = np.zeros((2, talkers))

    def listen(self, seconds: int) -> None:
        for _ in range(seconds * FRAME_RATE // _BLOCK_FRAMES):
            pattern, speech = self._hear(_BLOCK_FRAMES)
            onsets = speech & ~np.concatenate((self._last, speech[:-1]))
            self._onsets += onsets.sum(axis=0)
            self._added += speech.sum(axis=0) - pattern.sum(axis=0)
            self._last = speech[-1:]
        self.seconds += seconds

    def activity(self, side: int = 0, period_frames: int | None = None) -> float:
        """The share of the time that a talker wants a bearer, or with `side` ±1 an end of its interval.

        The true activity is known, so only what the gate and whole periods add to it is measured.
        The periods are the run's own, unless `period_frames` is given.
        """
        rounding = self._onsets * ((period_frames or self._period_frames) - 1)
        extra = (self._added + rounding) / (self.seconds * FRAME_RATE)
        return min(
            max(self._traffic.activity + float(extra.mean()) + side * intervals.of_mean(extra), 1e-6), 1
        )

    def tracks(self) -> Tracks:
        wanted, speech, *levels = (np.concatenate(blocks).T for blocks in zip(*self._blocks, strict=True))
        # In format 3, a talker wants the line for the whole of a longer period.
        rows, length = self._period_frames // PERIOD_FRAMES, wanted.shape[1]
        wanted = np.logical_or.reduceat(wanted, np.arange(0, length, rows), axis=1).repeat(rows, axis=1)
        return Tracks(wanted[:, :length], speech, levels)

    def _hear(self, frames: int) -> tuple[Flags, Flags]:
        offered, pattern = self._traffic.offer(frames)
        audio, speech = self._traffic.gated.process(offered.samples, offered.verdicts)
        if self._recorded:
            periods = frames // PERIOD_FRAMES, PERIOD_FRAMES, -1
            wanted = np.logical_or.reduce(speech.reshape(periods), axis=1)
            levels = self._levels(offered.samples, audio, speech, wanted) or ()
            self._blocks.append([wanted, pattern.reshape(periods).sum(axis=1, dtype=np.uint8), *levels])
        return pattern, speech

    def _levels(self, early: Samples, audio: Samples, speech: Flags, wanted: Flags) -> Levels | None:
        if not self._meter:
            return None
        _, *noise = self._background.process(audio, speech)
        noises = describe_noises(*(each[PERIOD_FRAMES - 1 :: PERIOD_FRAMES] for each in noise))
        return self._meter.process(early, wanted, noises)
