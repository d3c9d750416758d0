"""Made-up talkers on a live trunk. They wait for the line, and are then measured as the lab measures them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.terminal import Speech
from vadmux.traffic.calls import OfferedCalls, Traffic
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import FRAME_RATE, Flags, Samples, Verdict


class Crowd(Protocol):
    activity: float
    follows_model: bool

    def speak(self, frames: int) -> tuple[Samples, Flags]: ...
    def set_activity(self, activity: float) -> None: ...


@dataclass(frozen=True)
class LoadStats:
    talkers: int
    activity: float
    follows_model: bool
    erlangs: float | None = None


class Load:
    def __init__(self, crowd: Crowd, terminal: TrunkTerminal) -> None:
        self._crowd, self._counters = crowd, terminal.counters
        self.heard, self._frames = np.ones(terminal.channels, np.bool_), 0
        self._calls: OfferedCalls | None = None

    def follow(self, calls: OfferedCalls) -> None:
        """From now on their owner says who is `heard`."""
        self._calls, self.heard[:] = calls, False

    def stats(self) -> LoadStats:
        erlangs = self._calls.traffic.erlangs if self._calls else None
        return LoadStats(int(self.heard.sum()), self._crowd.activity, self._crowd.follows_model, erlangs)

    def change(self, talkers: float | None, activity: float | None, erlangs: float | None) -> None:
        if (talkers if self._calls else erlangs) is not None:
            raise VadmuxError(
                f"a node started with {setting('erlangs')} changes those; any other, its talkers"
            )
        traffic = self._calls and erlangs is not None and Traffic(erlangs, self._calls.traffic.call_s)
        if talkers is not None:
            require_range("the talkers in calls", talkers, 0, len(self.heard))
        if activity is not None:
            self._crowd.set_activity(activity)
        if talkers is not None:
            self.heard[:] = np.arange(len(self.heard)) < round(talkers)
        if self._calls and traffic:
            self._calls.change(traffic)
        self._counters.note_new_load()

    def speak(self, frames: int, line_up: bool) -> Speech | None:
        if not (self._frames or line_up):
            return None
        if not self._frames or 0 <= WARM_UP_S * FRAME_RATE - self._frames < frames:
            self._counters.start_measuring()
        self._frames += frames
        samples, verdicts = self._crowd.speak(frames)[0], np.zeros((frames, len(self.heard)), np.uint8)
        if (talkers := int(np.count_nonzero(self.heard))) < len(self.heard):
            np.copyto(samples, 0, where=~self.heard)
            verdicts[:] = np.where(self.heard, Verdict.DETECT.value, Verdict.BACKGROUND.value)
        return Speech(samples, verdicts, talkers)
