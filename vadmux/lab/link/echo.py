"""Echo at one end of a simulated call, whose steps are not whole ticks."""

from collections.abc import Callable

import numpy as np

from vadmux.lab.echo import Echo, EchoingEnd
from vadmux.terminal import Speech
from vadmux.units import FRAME_SAMPLES, TICK_FRAMES, TICK_SAMPLES, Samples


class CallEcho:
    """`take` gives the talker's next frames, and fewer once they end. The echo ends with them.

    The talker is ahead of the line by `lookahead_frames`, in which nothing is heard.
    """

    def __init__(
        self,
        echo: Echo,
        take: Callable[[int], Samples],
        lookahead_frames: int,
        on_said: Callable[[Samples], object] | None,
    ) -> None:
        self.end, self._take, self._on_said = EchoingEnd(echo, 1), take, on_said
        self._samples, self._verdicts = np.zeros((0, 1), np.float32), np.zeros((0, 1), np.uint8)
        self._heard = np.zeros(0, np.float32)
        self._frames_due = 0
        self.hear(self._heard, lookahead_frames)

    def speak(self, frames: int) -> Speech:
        ticks = -((len(self._verdicts) - frames) // TICK_FRAMES)
        if ticks > 0 and (count := len(said := self._take(ticks * TICK_FRAMES))):
            speech, own = self.end.speak(Speech(np.pad(said, (0, -count % TICK_SAMPLES))[:, None], None, 1))
            assert speech.verdicts is not None
            self._samples = np.concatenate((self._samples, speech.samples[:count]))
            self._verdicts = np.concatenate((self._verdicts, speech.verdicts[: count // FRAME_SAMPLES]))
            if self._on_said:
                self._on_said(own[:count, 0])
        samples, self._samples = np.split(self._samples, [frames * FRAME_SAMPLES])
        verdicts, self._verdicts = np.split(self._verdicts, [frames])
        return Speech(samples, verdicts, 1)

    def hear(self, samples: Samples, frames: int) -> None:
        """What was played while `frames` passed. Silence stands for what the line has yet to bring."""
        self._frames_due += frames
        missing = self._frames_due * FRAME_SAMPLES - len(self._heard) - len(samples)
        heard = np.concatenate((self._heard, np.zeros(max(missing, 0), np.float32), samples))
        ticks, self._frames_due = divmod(self._frames_due, TICK_FRAMES)
        heard, self._heard = np.split(heard, [ticks * TICK_SAMPLES])
        if ticks:
            self.end.hear(heard[:, None])
