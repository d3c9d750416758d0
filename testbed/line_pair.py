"""Two terminals on a line whose faults can change, a tick at a time as a live node drives them."""

from collections.abc import Callable

import numpy as np

from vadmux.lab.harness.line import DelayedLine
from vadmux.lab.harness.network import NetworkedLine
from vadmux.lab.harness.pair import TerminalPair
from vadmux.line import LineSettings
from vadmux.terminal import Played, Sent, Speech, Terminal
from vadmux.units import FRAME_MS, FRAME_RATE, FRAME_SAMPLES, TICK_FRAMES, Samples, Verdict


class LinePair(TerminalPair[Terminal, DelayedLine]):
    """The lab's harness around two live terminals, which keeps all that they send and play.

    Both ends say `said`, as [sample, channel], over and over. Whatever is not silent is marked as speech.
    """

    def __init__(
        self, near: Terminal, far: Terminal, said: Samples, bearers: int = 1, delay_ms: int = 0
    ) -> None:
        lines = [
            DelayedLine(NetworkedLine(LineSettings(), side, bearers), delay_ms // FRAME_MS, lockstep=False)
            for side in range(2)
        ]
        super().__init__((near, far), lines)
        self.sent: list[list[Sent]] = [[], []]
        self.played: list[list[Played]] = [[], []]
        self._said, self._ticks = said, 0

    def set_faults(self, forth: LineSettings, back: LineSettings | None = None) -> None:
        self.lines[0].faults.settings, self.lines[1].faults.settings = forth, back or forth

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
        for side, crossing in enumerate(self.step(TICK_FRAMES, (speech, speech))):
            self.sent[side] += crossing.sent
            self.played[side] += crossing.played
