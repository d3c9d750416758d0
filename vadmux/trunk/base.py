"""What a trunk terminal of any format offers to nodes, admission, synthetic traffic and the call log."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from vadmux.terminal import Sent, Terminal
from vadmux.trunk.counters import TrunkStats
from vadmux.units import Array


class TrunkSizes(Protocol):
    """The part of a trunk's plan that admission needs."""

    @property
    def talkers(self) -> int:
        """How many channels the trunk has."""

    @property
    def capacity(self) -> int:
        """The most talkers that can be carried at once."""

    def room_beside(self, vbd: int, /) -> int:
        """How many talkers can be carried at once beside so many channels of voice-band data."""


class TrunkUsage(NamedTuple):
    """How a trunk's sending direction is used.

    The frames are totals since the start, summed over the channels. They leave out admitted voice-band data.
    """

    frames_with_audio: int
    frames_wanting_the_line: int
    # How many talkers can be carried at once now, beside the channels of admitted voice-band data.
    room: int
    admitted_vbd: int


@dataclass(frozen=True)
class SpeechSent(Sent):
    """What a trunk's `transmit` returns: the line's bytes, and how each channel's speech fared."""

    @abstractmethod
    def frames_by_channel(self) -> Sequence[Array]:
        """Each channel's frames that wanted the line, and then those of them that were carried."""


class Trunk(Terminal):
    """One end of a line that many talkers share. Each trunk format's terminal is a subclass."""

    @property
    @abstractmethod
    def sizes(self) -> TrunkSizes:
        """How many talkers it has, and how many fit."""

    @abstractmethod
    def usage(self) -> TrunkUsage:
        """Admission reads this after every `transmit`, so it must be cheap."""

    @abstractmethod
    def stats(self) -> TrunkStats:
        """A snapshot of its counters."""

    @abstractmethod
    def reset_sent(self, channel: int) -> None:
        """Forget a channel's call in the sending direction only, as when a synthetic call begins or ends."""

    @abstractmethod
    def start_measuring(self) -> None:
        """Leave all that has been sent so far out of the measured activity and freeze-out."""

    @abstractmethod
    def note_new_load(self) -> None:
        """The number of talkers or their activity has been changed, so the recent figures start again."""
