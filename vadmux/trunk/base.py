"""What a trunk terminal of any format offers to nodes, admission, synthetic traffic and the call log."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vadmux.terminal import Sent, Terminal
from vadmux.trunk.counters import TrunkCounters, TrunkStats, TrunkUsage
from vadmux.trunk.plan import TrunkSizes
from vadmux.trunk.policy import Sharing
from vadmux.units import Array


@dataclass(frozen=True)
class SpeechSent(Sent):
    """What a trunk's `transmit` returns: the line's bytes, and how each channel's speech fared.

    In format 3, `vbd_failures` has each channel whose voice-band data is denied the full rate, and why.
    """

    vbd_failures: Mapping[int, str] = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def frames_by_channel(self) -> Sequence[Array]:
        """Each channel's frames that wanted the line, and then those of them that were carried."""


class Trunk(Terminal):
    """One end of a line that many talkers share. Each trunk format's terminal is a subclass."""

    counters: TrunkCounters
    # The delay of speech that does not wait: that of the look-ahead and of filling a period, and the codec's.
    least_delay_frames: int
    delay_samples: int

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
    def share_by(self, sharing: Sharing) -> None:
        """Take up another policy and longest wait. Speech that is waiting is dropped."""

    @abstractmethod
    def reset_sent(self, channel: int) -> None:
        """Forget a channel's call in the sending direction only, as when a synthetic call begins or ends."""

    @abstractmethod
    def start_measuring(self) -> None:
        """Leave all that has been sent so far out of the measured activity and freeze-out."""

    @abstractmethod
    def note_new_load(self) -> None:
        """The number of talkers or their activity has been changed, so the recent figures start again."""
