"""The settings that shape synthetic talkers."""

from typing import Protocol

from vadmux.media.files import FileName
from vadmux.traffic.noise import Noise
from vadmux.traffic.timing import Timing


class TalkerSettings(Protocol):
    """What synthetic talkers need to know of a run. `TrunkRun` has all of it, and says what each means."""

    @property
    def seed(self) -> int: ...
    @property
    def activity(self) -> float: ...
    @property
    def talkspurt_s(self) -> float: ...
    @property
    def timing(self) -> FileName | Timing | None: ...
    @property
    def whole_calls(self) -> bool: ...
    @property
    def duplex(self) -> bool: ...
    def added_noise(self) -> Noise | None: ...
