"""The echo at one end of the harness, whose steps need not be whole ticks."""

from collections.abc import Callable

import numpy as np

from vadmux.lab.echo import EchoPath
from vadmux.terminal import Speech
from vadmux.units import FRAME_SAMPLES, TICK_FRAMES, TICK_SAMPLES, Figures, Samples

# Gives the talkers' next frames: as many as are asked for, or fewer once the speech ends.
Talkers = Callable[[int], Speech]


class EchoProbe:
    """Feeds what one end plays through an echo path, and back into what that end sends.

    The echo ends when the talkers do. `on_said` is given the talkers alone, in step with what is sent. The
    talkers may start `head_start_frames` before the line does.
    """

    def __init__(
        self, path: EchoPath, on_said: Callable[[Samples], object] | None = None, head_start_frames: int = 0
    ) -> None:
        self.step_frames = path.step_frames
        self._path, self._on_said, self._head_start_frames = path, on_said, head_start_frames
        # The path takes whole ticks, so some speech may be ready early and some audio may wait to be heard.
        self._ready = self._played = np.zeros((0, path.channels), np.float32)
        self._verdicts = np.zeros((0, path.channels), np.uint8)
        self._frames_spoken = self._frames_heard = self._talkers = 0

    def speak(self, talkers: Talkers, frames: int) -> Speech:
        """The talkers' next frames with the echo added, and cancelled if that is asked for."""
        self._catch_up()
        self._frames_spoken += frames
        if (missing := frames - len(self._verdicts)) > 0:
            self._add_echo(talkers(missing + -missing % TICK_FRAMES))
        samples, self._ready = np.split(self._ready, [frames * FRAME_SAMPLES])
        verdicts, self._verdicts = np.split(self._verdicts, [frames])
        return Speech(samples, verdicts, self._talkers)

    def hear(self, samples: Samples) -> None:
        """Take [sample, channel] that this end played."""
        self._played = np.concatenate((self._played, samples))

    def reset(self, channel: int) -> None:
        self._catch_up()
        self._path.reset(channel)

    def figures(self) -> Figures:
        self._catch_up()
        return self._path.figures()

    def _add_echo(self, said: Speech) -> None:
        if not (count := len(said.samples)):
            return
        if padding := -count % TICK_SAMPLES:
            verdicts = said.verdicts
            if verdicts is not None:
                verdicts = np.pad(verdicts, ((0, padding // FRAME_SAMPLES), (0, 0)))
            said = Speech(np.pad(said.samples, ((0, padding), (0, 0))), verdicts, said.talkers)
        speech, own = self._path.speak(said)
        assert speech.verdicts is not None
        self._ready = np.concatenate((self._ready, speech.samples[:count]))
        self._verdicts = np.concatenate((self._verdicts, speech.verdicts[: count // FRAME_SAMPLES]))
        self._talkers = speech.talkers
        if self._on_said:
            self._on_said(own[:count])

    def _catch_up(self) -> None:
        """Let the path hear as much as has been spoken. Silence stands for what the line has yet to bring."""
        due = max(self._frames_spoken, self._head_start_frames) - self._frames_heard
        if (missing := due * FRAME_SAMPLES - len(self._played)) > 0:
            self._played = np.pad(self._played, ((missing, 0), (0, 0)))
        if ticks := due // TICK_FRAMES:
            heard, self._played = np.split(self._played, [ticks * TICK_SAMPLES])
            self._frames_heard += ticks * TICK_FRAMES
            self._path.hear(heard)
