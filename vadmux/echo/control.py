"""Echo control: the stage between an end's channels and its terminal, ahead of the speech detector.

It is given what the terminal plays, and what the terminal is about to send. The finder looks for echo on
every channel. A channel with no echo passes through untouched.
"""

from dataclasses import dataclass

import numpy as np

from vadmux.codec.concentrator import Concentrator
from vadmux.detect.vbd import VbdDetector
from vadmux.echo.canceller import load_aec3
from vadmux.echo.finder import SLACK_MS, EchoFinder
from vadmux.echo.history import History
from vadmux.echo.levels import EchoLevels
from vadmux.echo.treatment import Treatment
from vadmux.limits import LONGEST_ECHO_MS
from vadmux.terminal import Speech
from vadmux.units import (
    FRAME_MS,
    FRAME_SAMPLES,
    TICK_FRAMES,
    TICK_SAMPLES,
    Array,
    Bytes,
    Flags,
    Samples,
    Verdict,
)

MOST_CANCELLERS = 64

_KEPT_TICKS = (LONGEST_ECHO_MS + SLACK_MS) // (TICK_FRAMES * FRAME_MS)
_DETECT, _BACKGROUND, _SPEECH = Verdict.DETECT.value, Verdict.BACKGROUND.value, Verdict.SPEECH.value


@dataclass(frozen=True)
class EchoStats:
    """The number of channels that have echo.

    Of those, `suppressed` have only an echo suppressor, because all the cancellers are in use.
    """

    channels: int
    suppressed: int


class _EchoBank:
    """The finder and the treatment, which work on every channel that they are given."""

    def __init__(self, channels: int, most_cancellers: int) -> None:
        load_aec3()
        self._finder, self._vbd_detector = EchoFinder(channels), VbdDetector(channels)
        self._played, self._levels = (
            History(channels, _KEPT_TICKS * TICK_SAMPLES),
            EchoLevels(channels, _KEPT_TICKS),
        )
        self._treatment = Treatment(channels, self._played, most_cancellers)
        self._last_verdicts = np.full((TICK_FRAMES, channels), _DETECT, np.uint8)
        self._now = 0

    @property
    def found(self) -> Flags:
        return self._finder.found

    def stats(self) -> EchoStats:
        return EchoStats(int(self.found.sum()), int((self.found & ~self._treatment.has_canceller).sum()))

    def play(self, samples: Samples, gap_frames: int) -> None:
        if gap_ticks := gap_frames // TICK_FRAMES:
            self._played.skip(gap_ticks * TICK_SAMPLES)
        self._played.append(samples)
        for bank in self._finder, self._levels:
            bank.play(samples, gap_ticks)

    def skip(self, frames: int) -> None:
        self._now += frames // TICK_FRAMES
        self._finder.skip(frames // TICK_FRAMES)
        self._treatment.skip()

    def cancel(self, samples: Samples, verdicts: Bytes) -> None:
        """`samples` and `verdicts` are changed in place."""
        ticks = (
            each.reshape(-1, rows, len(self.found))
            for each, rows in ((samples, TICK_SAMPLES), (verdicts, TICK_FRAMES))
        )
        for tick in zip(*ticks, self._vbd_detector.process(samples), strict=True):
            self._tick(*tick)
            self._now += 1

    def reset(self, channel: int) -> None:
        for bank in self._finder, self._vbd_detector, self._played, self._levels, self._treatment:
            bank.reset(channel)

    def rearrange(self, order: Array) -> None:
        for bank in self._finder, self._vbd_detector, self._played, self._levels, self._treatment:
            bank.rearrange(order)
        self._last_verdicts = self._last_verdicts.take(order, axis=1)

    def _tick(self, samples: Samples, verdicts: Bytes, vbd: Flags) -> None:
        """Process one tick. `samples` and `verdicts` are changed in place."""
        self._treatment.listen(samples)
        self._levels.listen(samples)
        # Voice-band data would not survive the change of delay when echo is found or lost.
        if self._finder.listen(samples, ignored=vbd):
            self._treatment.share_cancellers(self.found)
        earlier, self._last_verdicts = self._last_verdicts, verdicts.copy()
        if len(channels := np.flatnonzero(self.found | self._treatment.late)):
            expected = self._levels.expect(channels, self._now, self._finder)
            dtmf = (verdicts[:, channels] == _SPEECH).any(axis=0)
            treated, only_echo = self._treatment.process(
                channels, self._now * TICK_SAMPLES, expected, vbd[channels], dtmf
            )
            samples[:, channels], verdicts[:, channels] = (
                treated.T,
                np.where(only_echo, _BACKGROUND, earlier[:, channels]),
            )


class EchoControl:
    """Finds and removes the echo on a bank of channels.

    Audio comes in whole ticks. Playing and sending each count time from the start, gaps included. If it is
    `concentrated`, only the channels that have had sound, either way, are worked on. A channel with echo
    keeps its lane until it is reset, since finding the echo again after a hold would take a second.
    """

    def __init__(
        self, channels: int, most_cancellers: int = MOST_CANCELLERS, concentrated: bool = False
    ) -> None:
        self._bank = _EchoBank(channels, most_cancellers)
        self._concentrator = Concentrator(channels, [self._bank], concentrated)

    @property
    def found(self) -> Flags:
        """The channels that have echo."""
        return self._concentrator.scatter(self._bank.found)

    def stats(self) -> EchoStats:
        return self._bank.stats()

    def play(self, samples: Samples, gap_frames: int = 0) -> None:
        """Note what the terminal played, as [sample, channel], after a gap."""
        # The concentrator's time is that of sending.
        self._concentrator.follow(0, samples)
        self._bank.play(self._concentrator.gather(samples), gap_frames)

    def skip(self, frames: int) -> None:
        """Let time pass in which nothing is sent."""
        self._concentrator.follow(frames, self.found[None])
        self._bank.skip(frames)

    def cancel(self, speech: Speech) -> Speech:
        """The speech without its echo. What it is given is not changed."""
        lanes, frames = self._concentrator, len(speech.samples) // FRAME_SAMPLES
        verdicts = np.full((frames, speech.samples.shape[1]), _DETECT, np.uint8)
        if speech.verdicts is not None:
            verdicts[:] = speech.verdicts
        lanes.follow(frames, speech.samples, verdicts != _BACKGROUND, self.found[None])
        samples, verdicts = lanes.gather(speech.samples).copy(), lanes.gather(verdicts)
        self._bank.cancel(samples, verdicts)
        return Speech(lanes.scatter(samples), lanes.scatter(verdicts, _BACKGROUND), speech.talkers)

    def reset(self, channel: int) -> None:
        """Forget a channel's call."""
        self._concentrator.reset(channel)
