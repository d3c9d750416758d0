"""A leg is what is attached to a channel for a while."""

from vadmux.units import Samples


class Leg:
    """A subclass defines `speak`, `hear` or both. The clock calls them, so they must not wait."""

    # It takes the place of the channel's other legs, where they would be mixed.
    exclusive = False
    # It watches the channel rather than being a party to the call, so it stays when the call is detached.
    lasting = False
    was_attached = False

    @property
    def live(self) -> bool:
        """Whether someone is waiting at its other end, so that its audio must move at every tick."""
        return True

    def speak(self, frames: int, line_up: bool) -> Samples | None:
        """The next frames, or None while there is nothing to say."""
        return None

    def hear(self, samples: Samples) -> None:
        """Take what the far end said."""

    def close(self) -> None:
        """It has been detached."""
