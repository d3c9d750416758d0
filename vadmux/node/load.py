"""Made-up talkers on a live trunk. They wait for the line, and are then measured as the lab measures them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vadmux.errors import require_range
from vadmux.terminal import Speech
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


class Load:
    def __init__(self, crowd: Crowd, terminal: TrunkTerminal) -> None:
        self._crowd, self._counters = crowd, terminal.counters
        # Only the first `_talkers` of them are heard.
        self._channels = self._talkers = terminal.channels
        self._frames = 0

    def stats(self) -> LoadStats:
        return LoadStats(self._talkers, self._crowd.activity, self._crowd.follows_model)

    def change(self, talkers: float | None, activity: float | None) -> None:
        if talkers is not None:
            require_range("the talkers in calls", talkers, 0, self._channels)
        if activity is not None:
            self._crowd.set_activity(activity)
        self._talkers = self._talkers if talkers is None else round(talkers)
        self._counters.note_new_load()

    def speak(self, frames: int, line_up: bool) -> Speech | None:
        if not (self._frames or line_up):
            return None
        if not self._frames or 0 <= WARM_UP_S * FRAME_RATE - self._frames < frames:
            self._counters.start_measuring()
        self._frames += frames
        samples, verdicts = self._crowd.speak(frames)[0], np.zeros((frames, self._channels), np.uint8)
        samples[:, self._talkers :], verdicts[:, self._talkers :] = 0, Verdict.BACKGROUND
        return Speech(samples, verdicts, self._talkers)
