"""Legs: the sources and sinks of audio that a node's switch joins to its channels.

A `Leg` serves one channel. Legs that come by the hundred, such as phones and synthetic talkers, are served
by a `LegBank`, in one call for all channels.
"""

from collections.abc import Sequence
from typing import NamedTuple

from vadmux.units import Bytes, Flags, Samples


class BankAudio(NamedTuple):
    """What all the legs of a bank say. The switch may write to `samples` and `verdicts`."""

    samples: Samples  # [sample, channel]
    verdicts: Bytes  # [frame, channel]
    has_audio: Flags  # [channel]


class LegBank:
    """The legs of one kind on all channels. A subclass defines what it needs, and none of it may wait."""

    # Its audio is sent only on channels that have no other audio and are not reserved.
    gives_way = False
    # The part of the node that is reported as failing if it raises an error.
    part = "audio"

    def speak(self, frames: int, line_up: bool) -> BankAudio | None:
        """The next frames, or None while there is nothing to say."""
        return None

    def hear(self, samples: Samples, gap_frames: int) -> None:
        """Take what the far end said, as [sample, channel]. It follows `gap_frames` that were given up."""

    def skip(self, frames: int) -> None:
        """Let time pass that the node had to give up."""

    def detach(self, channel: int) -> None:
        """The channel's call has ended."""


class Leg:
    """One party to a channel's call, or a listener to it, such as a file, a phone or a browser.

    A subclass defines `speak`, `hear` or both, unless a bank moves its audio. The clock calls them, so they
    must not wait. A leg that raises an error is detached, and the node goes on.
    """

    # It takes the place of the channel's other legs, where they would be mixed.
    exclusive = False
    # It watches the channel rather than being a party to the call, so it stays when the call is detached.
    lasting = False
    # A node that is stopping first lets the last of its audio through the look-ahead and onto the line.
    flushes = False
    # Why it has stopped working, if it has and the call goes on without it.
    failure: str | None = None
    was_attached = False

    @property
    def live(self) -> bool:
        """Whether someone is waiting at its other end, so that its audio must move at every tick."""
        return True

    def join(self, channel: int, banks: Sequence[LegBank]) -> None:
        """It is about to be attached, on a node with these banks. It may refuse, with a VadmuxError."""

    def replaces(self, earlier: "Leg") -> bool:
        """Whether a leg that the channel already has must leave when this one is attached."""
        return False

    def speak(self, frames: int, line_up: bool) -> Samples | None:
        """The next frames, or None while there is nothing to say."""
        return None

    def hear(self, samples: Samples) -> None:
        """Take what the far end said."""

    def close(self) -> None:
        """It has been detached."""
