"""Two terminals on a line whose faults can change, a tick at a time as a live node drives them."""

from collections.abc import Callable

import numpy as np

from vadmux.line import Line, LineSettings
from vadmux.link.session import Arrival
from vadmux.terminal import Played, Sent, Speech, Terminal
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, TICK_FRAMES, Samples, Verdict


class LinePair:
    """`said` is [sample, channel], and goes round and round from both ends. What is not silent is speech."""

    def __init__(
        self, near: Terminal, far: Terminal, said: Samples, bearers: int = 1, delay_ms: int = 0
    ) -> None:
        self.ends = [near, far]
        self.lines = [Line(LineSettings(), side, bearers) for side in range(2)]
        self.sent: list[list[Sent]] = [[], []]
        self.played: list[list[Played]] = [[], []]
        self._said, self._ticks = said, 0
        self._under_way = [[b""] * (delay_ms // 10) for _ in range(2)]

    def set_faults(self, forth: LineSettings, back: LineSettings | None = None) -> None:
        self.lines[0].settings, self.lines[1].settings = forth, back or forth

    def run(self, seconds: float, until: Callable[[], bool] = lambda: False) -> float:
        """Returns how long it ran."""
        for tick in range(round(seconds * FRAME_RATE / TICK_FRAMES)):
            if until():
                return tick * TICK_FRAMES / FRAME_RATE
            self._tick()
        return seconds

    def _tick(self) -> None:
        size = TICK_FRAMES * FRAME_SAMPLES
        block = self._said.take(range(self._ticks * size, (self._ticks + 1) * size), axis=0, mode="wrap")
        verdicts = np.where(block.any(axis=0), Verdict.SPEECH, Verdict.BACKGROUND).astype(np.uint8)
        speech = Speech(block, np.tile(verdicts, (TICK_FRAMES, 1)), block.shape[1])
        self._ticks += 1
        for side, (sender, receiver) in enumerate((self.ends, self.ends[::-1])):
            self.sent[side].append(sent := sender.transmit(TICK_FRAMES, speech))
            self._under_way[side].append(b"".join(run.data for run in self.lines[side].carry(sent.line)))
            arrived = self._under_way[side].pop(0)
            self.played[side] += receiver.receive([Arrival(0, arrived)] if arrived else [], TICK_FRAMES)
